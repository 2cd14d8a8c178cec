//! The combined format of nginx and Apache, the common format that it extends, and Traefik's default:
//! `ADDRESS - USER [TIME] "METHOD TARGET VERSION" STATUS BYTES "REFERER" "AGENT" ["FORWARDED-FOR"]`

use std::net::IpAddr;

use jiff::Timestamp;
use smallvec::SmallVec;

use super::entry::{self, BAD_TIME, Entry, LoggedClient};
use super::text::{present, quoted, unescape};
use crate::auth::X_FORWARDED_FOR;
use crate::offline::replay::record::Skip;
use crate::time::Moment;

/// Most lines have the time of the line before.
#[derive(Default)]
pub struct TimeCache {
    text: String,
    time: Option<Moment>,
}

impl TimeCache {
    pub fn parse(&mut self, text: &str) -> Result<Moment, Skip> {
        if self.text != text {
            text.clone_into(&mut self.text);
            let time = Timestamp::strptime("%d/%b/%Y:%H:%M:%S %z", text).or_else(|_| text.parse());
            self.time = time.ok().map(Moment::from);
        }
        self.time.ok_or(BAD_TIME)
    }
}

pub fn read<'l>(before: &'l str, time: Moment, after: &'l str) -> Result<Entry<'l>, Skip> {
    let (request, rest) =
        quoted(after).ok_or(Skip::Unreadable("its request has no closing quote"))?;
    let mut entry = Entry::of_request_line(request)?;
    if request.contains('\\') {
        entry.target = unescape(&entry.target).into_owned().into();
    }
    (entry.time, entry.client) = (time, client(before));
    entry.status = entry::status(rest.split_ascii_whitespace().next())?;
    let mut rest = rest.find('"').map_or("", |start| &rest[start..]);
    for name in ["Referer", "User-Agent", X_FORWARDED_FOR] {
        let Some((value, after)) = quoted(rest.trim_ascii_start()) else { break };
        entry.add_header(name, present(value));
        rest = after;
    }
    Ok(entry)
}

/// From the fields before the time. A site's name may come first, as in Apache's vhost_combined,
/// and a forwarding list may replace the address or stand beside it.
fn client(before: &str) -> LoggedClient<'_> {
    let before = before.trim_ascii();
    // The caller chooses the user's name, which could look like an address.
    let fields = before.rsplit_once(" - ").map_or(before, |(fields, _user)| fields);
    let is_one_list = fields.split(',').all(|hop| !hop.trim_ascii().contains(' '));
    if is_one_list && fields.contains(',') {
        return LoggedClient::Hops(fields);
    }
    let words = fields.split([' ', ',']).map(|word| word.trim_matches(['"', '[', ']', '(', ')']));
    let addresses: SmallVec<[IpAddr; 2]> = words
        .filter_map(|word| word.parse().ok())
        .map(|address: IpAddr| address.to_canonical())
        .collect();
    match addresses[..] {
        [] => LoggedClient::Unknown,
        [peer] => LoggedClient::Peer(peer),
        _ => LoggedClient::OneOf(addresses),
    }
}
