//! CloudFront's standard log: W3C columns that a `#Fields:` line names, or the same names in JSON.

use percent_encoding::percent_decode_str;
use smallvec::SmallVec;

use super::entry::{self, Entry, LoggedClient};
use super::text::present;
use crate::auth::{X_FORWARDED_FOR, parse_address};
use crate::offline::replay::record::Skip;
use crate::time::Moment;

/// The first columns, for lines that have lost their `#Fields:` line to `grep` or `tail`.
const DEFAULT_COLUMNS: &str = "date time x-edge-location sc-bytes c-ip cs-method cs(Host) \
    cs-uri-stem sc-status cs(Referer) cs(User-Agent) cs-uri-query cs(Cookie) x-edge-result-type \
    x-edge-request-id x-host-header cs-protocol cs-bytes time-taken x-forwarded-for";
const MAX_COLUMNS: usize = 128;
/// `cs(Host)` is the distribution's own name, whatever the caller sent.
const HEADERS: [(&str, &str); 4] = [
    ("cs(Referer)", "Referer"),
    ("cs(User-Agent)", "User-Agent"),
    ("x-host-header", "Host"),
    ("x-forwarded-for", X_FORWARDED_FOR),
];

/// The names of the columns, from the latest `#Fields:` line.
pub struct Columns(Vec<String>);

impl Default for Columns {
    fn default() -> Self {
        Self::named(DEFAULT_COLUMNS)
    }
}

/// Whether a line is columns between tabs, as opposed to text or JSON with a tab in it.
pub fn is_its(line: &str) -> bool {
    memchr::memchr_iter(b'\t', line.as_bytes()).nth(3).is_some() && !line.contains('"')
}

impl Columns {
    fn named(names: &str) -> Self {
        Self(names.split_ascii_whitespace().take(MAX_COLUMNS).map(String::from).collect())
    }

    pub fn read_directive(&mut self, directive: &str) {
        if let Some(names) = directive.strip_prefix("Fields:") {
            *self = Self::named(names);
        }
    }

    pub fn read<'l>(&self, line: &'l str) -> Result<Entry<'l>, Skip> {
        let values: SmallVec<[&str; 32]> = line.split('\t').take(self.0.len()).collect();
        read(|name| Some(values.get(self.0.iter().position(|own| own == name)?)?.trim_ascii()))
    }
}

pub fn read<'l>(field: impl Fn(&str) -> Option<&'l str>) -> Result<Entry<'l>, Skip> {
    let required = |name, lack| field(name).ok_or(Skip::Unreadable(lack));
    let millis = field("timestamp(ms)")
        .and_then(|millis| jiff::Timestamp::from_millisecond(millis.parse().ok()?).ok());
    let in_seconds = || {
        let date = required("date", "it has no `date` column")?;
        let time = required("time", "it has no `time` column")?;
        entry::time_in_utc("%Y-%m-%d %H:%M:%S", &format!("{date} {time}"))
    };
    let mut target = required("cs-uri-stem", "it has no `cs-uri-stem` column")?.to_owned();
    target
        .extend(field("cs-uri-query").and_then(present).into_iter().flat_map(|query| ["?", query]));
    let mut entry = Entry {
        time: millis.map(Moment::from).map_or_else(in_seconds, Ok)?,
        has_fine_time: millis.is_some(),
        method: required("cs-method", "it has no `cs-method` column")?,
        // CloudFront encodes each value once more, so a `%20` that was sent is logged as `%2520`.
        target: target.replace("%25", "%").into(),
        status: entry::status(field("sc-status").or(Some("-")))?,
        client: field("c-ip")
            .and_then(parse_address)
            .map_or(LoggedClient::Unknown, LoggedClient::Peer),
        ..Entry::default()
    };
    for (column, name) in HEADERS {
        let decoded =
            |value| present(value).map(|value| percent_decode_str(value).decode_utf8_lossy());
        entry.headers.extend(field(column).map(|value| (name, decoded(value))));
    }
    Ok(entry)
}
