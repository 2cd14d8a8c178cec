//! The combined log format of nginx and Apache, and the common format that it extends:
//! `ADDRESS - USER [TIME] "METHOD TARGET VERSION" STATUS BYTES "REFERER" "AGENT" ["FORWARDED-FOR"]`

use std::net::IpAddr;

use http::{Method, StatusCode};
use jiff::Timestamp;

use super::record::{Address, Format, Record, Skip};
use crate::auth::caller_address;
use crate::policy::{Network, Policy};
use crate::time::Moment;

/// nginx's status for a caller who hung up.
const HUNG_UP: u16 = 499;
const FORWARDED_FOR: &str = "header.x-forwarded-for";
const QUOTED_HEADERS: [&str; 3] = ["header.referer", "header.user-agent", FORWARDED_FOR];

pub struct Combined<'p> {
    policy: &'p Policy,
    /// Which of [`QUOTED_HEADERS`] the policy reads. They are most of a line, so no other is kept.
    wanted: [bool; QUOTED_HEADERS.len()],
    /// Most lines have the time of the line before.
    last_time: (String, Option<Moment>),
}

impl<'p> Combined<'p> {
    pub fn new(policy: &'p Policy) -> Self {
        let is_read = |header: &str| {
            (header == FORWARDED_FOR && !policy.trusted_proxies.is_empty())
                || policy.reporting.logged_values.iter().any(|read| read.to_string() == header)
        };
        Self { policy, wanted: QUOTED_HEADERS.map(is_read), last_time: Default::default() }
    }

    pub fn read(&mut self, line: &str, record: &mut Record) -> Result<(), Skip> {
        self.parse(line, record).ok_or(Skip::Unreadable)?;
        // The headers that mark a preflight are not logged, but nearly every OPTIONS is one.
        let is_preflight = record.method == Method::OPTIONS && self.policy.cors.is_some();
        if is_preflight { Err(Skip::NotARequest) } else { Ok(()) }
    }

    fn parse(&mut self, line: &str, record: &mut Record) -> Option<()> {
        record.clear(Format::Combined);
        let (before, rest) = split(line, b'[')?;
        let (time, rest) = split(rest, b']')?;
        record.time = self.time(time)?;
        let (request, rest) = quoted(rest.trim_ascii_start())?;
        let (method, target) = split(request, b' ')?;
        record.method = Method::from_bytes(method.as_bytes()).ok()?;
        let versioned = target.rsplit_once(' ').filter(|(_, last)| last.starts_with("HTTP/"));
        unescape(origin_form(versioned.map_or(target, |(target, _)| target))?, &mut record.target);
        let status =
            StatusCode::from_bytes(rest.split_ascii_whitespace().next()?.as_bytes()).ok()?;
        record.status = Some(status).filter(|status| status.as_u16() != HUNG_UP);

        let mut rest = rest.find('"').map_or("", |start| &rest[start..]);
        for (selector, is_wanted) in QUOTED_HEADERS.into_iter().zip(self.wanted) {
            let Some((value, after)) = quoted(rest.trim_ascii_start()) else { break };
            if is_wanted {
                record.add_value(selector, Some(value).filter(|value| *value != "-"));
            }
            rest = after;
        }
        // Apache's vhost_combined puts the site first.
        let peer = before.split_ascii_whitespace().take(2).find_map(|field| field.parse().ok());
        record.address = peer.map_or(Address::Unknown, |peer| self.address(peer, record));
        Some(())
    }

    fn time(&mut self, text: &str) -> Option<Moment> {
        let (last, moment) = &mut self.last_time;
        if last != text {
            text.clone_into(last);
            let time = Timestamp::strptime("%d/%b/%Y:%H:%M:%S %z", text).or_else(|_| text.parse());
            *moment = time.ok().map(Moment::from);
        }
        *moment
    }

    /// Counting all of a balancer's callers as one would be a guess.
    fn address(&self, peer: IpAddr, record: &Record) -> Address {
        let trusted_proxies = &self.policy.trusted_proxies;
        let is_proxy = Network::any_holds(trusted_proxies, peer.to_canonical());
        if is_proxy && !record.values.has(FORWARDED_FOR) {
            return Address::Unknown;
        }
        Address::Real(caller_address(peer, &record.headers, trusted_proxies))
    }
}

/// `split_once` for an ASCII character, without the set-up of a general search.
fn split(text: &str, at: u8) -> Option<(&str, &str)> {
    memchr::memchr(at, text.as_bytes()).map(|at| (&text[..at], &text[at + 1..]))
}

/// The inside of the quoted field that `text` starts with, and what follows it.
fn quoted(text: &str) -> Option<(&str, &str)> {
    let inside = text.strip_prefix('"')?;
    let mut from = 0;
    loop {
        let at = from + memchr::memchr2(b'"', b'\\', inside.as_bytes().get(from..)?)?;
        if inside.as_bytes()[at] == b'"' {
            return Some((&inside[..at], &inside[at + 1..]));
        }
        from = at + 2;
    }
}

/// The path and query of a target, which may be a whole URL.
fn origin_form(target: &str) -> Option<&str> {
    if target.starts_with('/') || target == "*" {
        return Some(target);
    }
    let (_, after_scheme) = target.split_once("://")?;
    Some(after_scheme.find('/').map_or("/", |start| &after_scheme[start..]))
}

/// Both servers write an odd byte as `\xHH`, which in a URL is `%HH`.
fn unescape(mut text: &str, out: &mut String) {
    while let Some((before, after)) = split(text, b'\\') {
        out.push_str(before);
        let mut letters = after.chars();
        out.extend(letters.next().map(|escaped| if escaped == 'x' { '%' } else { escaped }));
        text = letters.as_str();
    }
    out.push_str(text);
}
