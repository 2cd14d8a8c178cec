//! Envoy's default format, and Istio's, which adds fields before and after the quoted headers:
//! `[TIME] "REQUEST" STATUS ... "FORWARDED-FOR" "AGENT" "REQUEST-ID" "AUTHORITY" "UPSTREAM" ...`
//!
//! Envoy's has no peer address. Its one address is the upstream's.

use super::entry::{self, Entry, LoggedClient};
use super::text::{present, quoted};
use crate::auth::{X_FORWARDED_FOR, parse_address};
use crate::offline::replay::record::Skip;

const BETWEEN_QUOTED: &str = "\" \"";
/// Where Istio has the peer's address, among the words after the last quote.
const PEER_INDEX: usize = 3;

/// A line may have a prefix from the container runtime, but unlike nginx's it has no `- USER`.
pub fn is_its(before: &str, time: &str) -> bool {
    time.ends_with('Z') && !before.contains(" - ")
}

pub fn read<'l>(time: &str, after: &'l str) -> Result<Entry<'l>, Skip> {
    let (request, rest) =
        quoted(after).ok_or(Skip::Unreadable("its request has no closing quote"))?;
    // A TCP proxy's connections are logged in the same format.
    if request == "- - -" {
        return Err(Skip::NotARequest);
    }
    let mut entry = Entry::of_request_line(request)?;
    (entry.time, entry.has_fine_time) = (entry::timestamp(time)?, time.contains('.'));
    entry.status = entry::status(rest.split_ascii_whitespace().next())?;
    let Some(([forwarded_for, agent, request_id, authority], tail)) = headers(rest) else {
        return Ok(entry);
    };
    let peer = tail.split_ascii_whitespace().nth(PEER_INDEX).and_then(parse_address);
    entry.client = match (present(forwarded_for), peer) {
        (Some(list), _) => LoggedClient::Hops(list),
        (None, peer) => peer.map_or(LoggedClient::Unknown, LoggedClient::Peer),
    };
    let names = [X_FORWARDED_FOR, "User-Agent", "X-Request-Id", "Host"];
    for (name, value) in names.into_iter().zip([forwarded_for, agent, request_id, authority]) {
        entry.add_header(name, present(value));
    }
    Ok(entry)
}

/// The four quoted headers, and what follows the last quote. Envoy does not escape a quote in the
/// user agent, so the fields on each side of it are found from their own end of the line.
fn headers(rest: &str) -> Option<([&str; 4], &str)> {
    let (start, others) = rest.split_once(BETWEEN_QUOTED)?;
    let (others, tail) = others.rsplit_once('"')?;
    let mut from_right = others.rsplitn(4, BETWEEN_QUOTED).skip(1);
    let (authority, request_id, agent) =
        (from_right.next()?, from_right.next()?, from_right.next()?);
    Some(([start.rsplit_once('"')?.1, agent, request_id, authority], tail))
}
