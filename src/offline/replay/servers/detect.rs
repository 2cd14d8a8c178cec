//! Tells which server wrote a line.

use serde_json::{Map, Value};

use super::builder::RecordBuilder;
use super::cloudfront::{self, Columns};
use super::combined::{self, TimeCache};
use super::{alb, caddy, envoy, haproxy, traefik};
use crate::offline::replay::record::{Record, Skip};
use crate::policy::Policy;

const UNKNOWN_JSON: Skip = Skip::Unreadable(
    "it is JSON with none of headgate's `time`, `method` and `path` in their right form, Caddy's \
     `request`, Traefik's `RequestMethod` or CloudFront's `cs-method`",
);
const UNKNOWN_SHAPE: Skip = Skip::Unreadable(
    "it is not JSON, and has no `[time]` before a quoted request, no ALB type such as `https` at \
     its start, and no `#Fields:` line above it",
);

/// Reads lines in any of the formats, which may be mixed.
pub struct ServerLogs<'p> {
    pub builder: RecordBuilder<'p>,
    columns: Columns,
    times: TimeCache,
}

impl<'p> ServerLogs<'p> {
    pub fn new(policy: &'p Policy) -> Self {
        Self {
            builder: RecordBuilder::new(policy),
            columns: Columns::default(),
            times: TimeCache::default(),
        }
    }

    pub fn read(&mut self, line: &str, record: &mut Record) -> Result<(), Skip> {
        if line.starts_with('{') {
            return self.read_json(None, line, record);
        }
        if let Some(directive) = line.strip_prefix('#') {
            self.columns.read_directive(directive);
            return Err(Skip::NotARequest);
        }
        let entry = if alb::is_its(line) {
            alb::read(line)
        } else if cloudfront::is_its(line) {
            self.columns.read(line)
        } else if let Some((time, json)) = caddy::split_console_line(line) {
            return self.read_json(Some(time), json, record);
        } else if let Some((before, time, after)) = split_at_time(line) {
            match (after.starts_with('"'), envoy::is_its(before, time)) {
                (true, true) => envoy::read(time, after),
                (true, false) => combined::read(before, self.times.parse(time)?, after),
                (false, _) => haproxy::read(before, time, after),
            }
        } else {
            Err(UNKNOWN_SHAPE)
        };
        self.builder.build(&entry?, record)
    }

    fn read_json(
        &mut self,
        time: Option<&str>,
        json: &str,
        record: &mut Record,
    ) -> Result<(), Skip> {
        let members: Map<String, Value> = serde_json::from_str(json)
            .map_err(|_| Skip::Unreadable("it is not one whole JSON object"))?;
        let entry = if members.get("request").is_some_and(Value::is_object) {
            caddy::read(time, &members)
        } else if members.contains_key("RequestMethod") {
            traefik::read(&members)
        } else if members.contains_key("cs-method") {
            cloudfront::read(|name| members.get(name)?.as_str())
        } else {
            Err(UNKNOWN_JSON)
        };
        self.builder.build(&entry?, record)
    }
}

/// Splits a line round its `[time]`. Other brackets may come first, as in syslog's `haproxy[811]:`.
fn split_at_time(line: &str) -> Option<(&str, &str, &str)> {
    const SHORTEST_TIME: usize = "2026-01-31T12:00:00".len();
    memchr::memchr_iter(b'[', line.as_bytes()).take(8).find_map(|start| {
        let (time, after) = line[start + 1..].split_once(']')?;
        let is_time = time.len() >= SHORTEST_TIME
            && matches!(time.as_bytes(), [_, _, b'/', ..] | [_, _, _, _, b'-', ..]);
        is_time.then(|| (&line[..start], time, after.trim_ascii_start()))
    })
}
