//! The access log of an AWS Application Load Balancer: words in fixed places, some of them quoted.

use smallvec::SmallVec;

use super::entry::{self, Entry, LoggedClient};
use super::text::{present, split, words};
use crate::auth::parse_address;
use crate::offline::replay::record::Skip;

const RESPONSE_TIME: usize = 1;
const CLIENT: usize = 3;
const STATUS: usize = 8;
const REQUEST: usize = 12;
const USER_AGENT: usize = 13;
/// Older logs end before this.
const REQUEST_TIME: usize = 21;

pub fn is_its(line: &str) -> bool {
    matches!(split(line, b' '), Some(("http" | "https" | "h2" | "grpcs" | "ws" | "wss", rest))
        if matches!(rest.as_bytes(), [_, _, _, _, b'-', ..]))
}

pub fn read(line: &str) -> Result<Entry<'_>, Skip> {
    let words: SmallVec<[&str; REQUEST_TIME + 1]> = words(line).take(REQUEST_TIME + 1).collect();
    let request =
        words.get(REQUEST).ok_or(Skip::Unreadable("it ends before ALB's `request` field"))?;
    let mut entry = Entry::of_request_line(request)?;
    let request_time = words.get(REQUEST_TIME).and_then(|time| entry::timestamp(time).ok());
    entry.time = request_time.map_or_else(|| entry::timestamp(words[RESPONSE_TIME]), Ok)?;
    entry.has_fine_time = true;
    entry.status = entry::status(Some(words[STATUS]))?;
    let peer = words[CLIENT].rsplit_once(':').and_then(|(address, _)| parse_address(address));
    entry.client = peer.map_or(LoggedClient::Unknown, LoggedClient::Peer);
    if let Some(agent) = words.get(USER_AGENT) {
        entry.add_header("User-Agent", present(agent));
    }
    Ok(entry)
}
