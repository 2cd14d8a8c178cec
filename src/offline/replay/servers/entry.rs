//! One line of another server's log, in the terms that all the formats share.

use std::borrow::Cow;
use std::net::IpAddr;

use smallvec::SmallVec;

use super::text::split;
use crate::offline::replay::record::Skip;
use crate::time::Moment;

pub const BAD_TIME: Skip = Skip::Unreadable("its time is not in the format's default form");
const BAD_REQUEST: Skip = Skip::Unreadable("its request is not `METHOD /path HTTP/VERSION`");

#[derive(Default)]
pub struct Entry<'l> {
    /// When the request began, where the format says so.
    pub time: Moment,
    /// The time is finer than a second.
    pub has_fine_time: bool,
    pub method: &'l str,
    /// A path and query, or a whole URL.
    pub target: Cow<'l, str>,
    /// `None` if the caller hung up first.
    pub status: Option<u16>,
    pub client: LoggedClient<'l>,
    /// The request headers that the format logs, each with its value or `None` if it was not sent.
    pub headers: SmallVec<[LoggedHeader<'l>; 4]>,
    /// Headers whose values the server hid. If this is set, all the others that were sent are logged.
    pub all_headers_except: Option<Vec<&'l str>>,
}

/// What a line says about the caller's address.
#[derive(Default)]
pub enum LoggedClient<'l> {
    #[default]
    Unknown,
    /// The address that connected to the server.
    Peer(IpAddr),
    /// An `X-Forwarded-For` list, with nothing to say which of its hops can be believed.
    Hops(&'l str),
    /// Several addresses in an order that the log does not explain.
    OneOf(SmallVec<[IpAddr; 2]>),
}

impl<'l> Entry<'l> {
    /// From `METHOD TARGET VERSION`, of which the version may be missing.
    pub fn of_request_line(line: &'l str) -> Result<Self, Skip> {
        let (method, rest) = split(line, b' ').ok_or(BAD_REQUEST)?;
        let versioned = rest.rsplit_once(' ').filter(|(_, last)| last.starts_with("HTTP/"));
        let target = versioned.map_or(rest, |(target, _)| target);
        Ok(Self { method, target: target.into(), ..Self::default() })
    }

    /// The host if the target is a whole URL, and the path and query.
    pub fn split_target(&self) -> Result<(Option<&str>, &str), Skip> {
        if self.target.starts_with('/') || self.target == "*" {
            return Ok((None, &self.target));
        }
        let (_, rest) = self.target.split_once("://").ok_or(BAD_REQUEST)?;
        let (host, path) = rest.find('/').map_or((rest, "/"), |start| rest.split_at(start));
        Ok((Some(host), path))
    }

    pub fn method(&self) -> Result<http::Method, Skip> {
        http::Method::from_bytes(self.method.as_bytes()).map_err(|_| BAD_REQUEST)
    }

    pub fn add_header(&mut self, name: &'l str, value: Option<&'l str>) {
        self.headers.push((name, value.map(Cow::Borrowed)));
    }
}

/// `0`, `-1` and `-` mean that there was no response, as do nginx's 499 and ALB's 460.
pub fn status(text: Option<&str>) -> Result<Option<u16>, Skip> {
    match text.map(|text| (text, text.parse::<i32>())) {
        Some(("-", _) | (_, Ok(-1 | 0 | 460 | 499))) => Ok(None),
        Some((_, Ok(status @ 100..1000))) => Ok(Some(status as u16)),
        _ => Err(Skip::Unreadable("it has no status where its format puts one")),
    }
}

/// A time in RFC 3339.
pub fn timestamp(text: &str) -> Result<Moment, Skip> {
    text.parse::<jiff::Timestamp>().map(Moment::from).map_err(|_| BAD_TIME)
}

/// A time that names no zone, which is taken as UTC.
pub fn time_in_utc(format: &str, text: &str) -> Result<Moment, Skip> {
    let time = jiff::civil::DateTime::strptime(format, text);
    time.and_then(|time| jiff::tz::Offset::UTC.to_timestamp(time))
        .map(Moment::from)
        .map_err(|_| BAD_TIME)
}

/// A name, and its value if it was sent.
type LoggedHeader<'l> = (&'l str, Option<Cow<'l, str>>);
