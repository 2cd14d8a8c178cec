//! Caddy's access log, as JSON or in the console form that it writes to a terminal.

use serde_json::{Map, Value};

use super::entry::{self, BAD_TIME, Entry, LoggedClient};
use crate::auth::parse_address;
use crate::offline::replay::record::Skip;
use crate::time::{Moment, Span};

/// The time and the JSON of `TIME<tab>LEVEL<tab>LOGGER<tab>handled request<tab>{...}`.
pub fn split_console_line(line: &str) -> Option<(&str, &str)> {
    let (time, rest) = line.split_once('\t')?;
    Some((time, rest.split_once("\thandled request\t")?.1))
}

pub fn read<'l>(
    console_time: Option<&str>,
    members: &'l Map<String, Value>,
) -> Result<Entry<'l>, Skip> {
    // A request that fails is also logged by `http.log.error`.
    let logger = members.get("logger").and_then(Value::as_str);
    if logger.is_some_and(|logger| !logger.starts_with("http.log.access")) {
        return Err(Skip::NotARequest);
    }
    let text = |name: &str| members.get("request")?.get(name)?.as_str();
    let (ended, has_fine_time) = match (console_time, members.get("ts")) {
        (Some(time), _) => (entry::time_in_utc("%Y/%m/%d %H:%M:%S%.f", time)?, true),
        (_, Some(Value::String(time))) => (entry::timestamp(time)?, time.contains('.')),
        (_, Some(seconds)) => (Moment::EPOCH + span(seconds).ok_or(BAD_TIME)?, true),
        (None, None) => return Err(Skip::Unreadable("it has Caddy's `request`, but no `ts`")),
    };
    // `client_ip` is the peer, unless Caddy's own `trusted_proxies` gave another address.
    let client = ["client_ip", "remote_ip", "remote_addr"].into_iter().find_map(text);
    let mut entry = Entry {
        time: ended - members.get("duration").and_then(span).unwrap_or(Span::ZERO),
        has_fine_time,
        method: text("method").ok_or(Skip::Unreadable("it has no `request.method`"))?,
        target: text("uri").ok_or(Skip::Unreadable("it has no `request.uri`"))?.into(),
        status: members
            .get("status")
            .map_or(Ok(None), |status| entry::status(Some(&status.to_string())))?,
        client: client.and_then(parse_address).map_or(LoggedClient::Unknown, LoggedClient::Peer),
        ..Entry::default()
    };
    entry.add_header("Host", text("host"));
    if let Some(headers) =
        members.get("request").and_then(|request| request.get("headers")?.as_object())
    {
        add_headers(headers, &mut entry);
    }
    Ok(entry)
}

/// Credentials are logged as `["REDACTED"]`, or by older versions as `[]`.
fn add_headers<'l>(headers: &'l Map<String, Value>, entry: &mut Entry<'l>) {
    let mut hidden = Vec::new();
    for (name, values) in headers {
        match values.as_array().map(Vec::as_slice).unwrap_or_default() {
            [] => hidden.push(name.as_str()),
            [value] if value == "REDACTED" => hidden.push(name),
            values => values.iter().for_each(|value| entry.add_header(name, value.as_str())),
        }
    }
    entry.all_headers_except = Some(hidden);
}

/// A number of seconds. A larger one is in some other unit, which the log does not name.
fn span(seconds: &Value) -> Option<Span> {
    let seconds = seconds.as_f64().filter(|seconds| (0.0..1e10).contains(seconds))?;
    Some(Span::from_micros((seconds * 1e6).round() as i64))
}
