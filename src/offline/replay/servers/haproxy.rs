//! HAProxy's `option httplog`, with or without a syslog prefix:
//! `ADDRESS:PORT [TIME] FRONTEND BACKEND/SERVER TIMERS STATUS ... {HEADERS} "REQUEST"`
//!
//! Captured headers are logged without their names, so they are not read.

use super::entry::{self, Entry, LoggedClient};
use crate::auth::parse_address;
use crate::offline::replay::record::Skip;

const STATUS_INDEX: usize = 3;

pub fn read<'l>(before: &str, time: &str, after: &'l str) -> Result<Entry<'l>, Skip> {
    let no_request =
        Skip::Unreadable("it has no quoted request; HAProxy logs one with `option httplog`");
    // A quote in a header is logged as `#22`. A long request is cut, and loses its closing quote.
    let (fields, request) = after.split_once('"').ok_or(no_request)?;
    let mut entry = Entry::of_request_line(request.split('"').next().unwrap_or_default())?;
    (entry.time, entry.has_fine_time) =
        (entry::time_in_utc("%d/%b/%Y:%H:%M:%S%.f", time)?, time.contains('.'));
    entry.status = entry::status(fields.split_ascii_whitespace().nth(STATUS_INDEX))?;
    // An IPv6 address has no brackets, so the port is cut off first.
    let peer = before.split_ascii_whitespace().next_back().and_then(|peer| peer.rsplit_once(':'));
    entry.client = peer
        .and_then(|(address, _)| parse_address(address))
        .map_or(LoggedClient::Unknown, LoggedClient::Peer);
    Ok(entry)
}
