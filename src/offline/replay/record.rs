//! One logged request, whichever log it came from.

use std::hint::black_box;
use std::net::{IpAddr, Ipv6Addr};

use bytes::Bytes;
use http::{Method, StatusCode};

use crate::events::Pseudonym;
use crate::gate::ForwardFailure;
use crate::http::Fields;
use crate::policy::{Cause, KeyMode};
use crate::time::Moment;

/// One request. Records are reused, so that reading a line allocates nothing.
#[derive(Debug, Default)]
pub struct Record {
    pub format: LogKind,
    /// Bounds the memory that this record holds.
    pub line_length: usize,
    pub time: Moment,
    pub address: LoggedAddress,
    pub method: Method,
    /// The path and query.
    pub target: String,
    pub headers: Fields,
    /// The header and cookie selectors that the line gives, as a value or as absent.
    pub values: Fields,
    /// By the names that the access log gives them.
    pub costs: Fields,
    pub body: Option<Bytes>,
    pub caller: LoggedCaller,
    /// An account's name followed by its key's id, or else a key's hash.
    pub names: String,
    /// The plan that the caller was on, or empty.
    pub plan: String,
    pub mode: Option<KeyMode>,
    /// Whether headgate admitted it at the time.
    pub was_admitted: Option<bool>,
    pub cause: Option<Cause>,
    /// Why its key was refused, where a limit gave the `cause`.
    pub key_cause: Option<Cause>,
    pub status: Option<StatusCode>,
    /// It was admitted, but never sent to the origin.
    pub is_unsent: bool,
}

/// What came of forwarding a logged request.
pub enum Forwarding {
    Answered(StatusCode),
    Failed(ForwardFailure),
    /// The caller hung up before it was sent.
    Abandoned,
    /// The log has no status from the origin, so the charges stand.
    Unknown,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum LogKind {
    #[default]
    Headgate,
    /// Another server's log, which says nothing of keys or verdicts.
    Server { has_fine_time: bool },
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum LoggedAddress {
    #[default]
    Unknown,
    Real(IpAddr),
    Hashed(Pseudonym),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum LoggedCaller {
    #[default]
    Unknown,
    NoKey,
    Key,
    /// With the length of its name.
    Account(usize),
}

/// Why a line gave no record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Skip {
    /// With what is wrong, as a clause about the line.
    Unreadable(&'static str),
    /// An audit entry about something else, or a preflight, which meets no limit.
    NotARequest,
    Newer(u64),
}

impl LoggedAddress {
    /// An address that gets a counter of its own, as the real one did.
    pub fn synthetic_ip(self) -> IpAddr {
        match self {
            Self::Unknown => Ipv6Addr::UNSPECIFIED.into(),
            Self::Real(address) => address,
            Self::Hashed(Pseudonym(hash)) => Ipv6Addr::from_bits(u128::from(hash) << 64).into(),
        }
    }
}

impl Record {
    pub fn clear(&mut self, format: LogKind) {
        self.target.clear();
        self.names.clear();
        self.plan.clear();
        for fields in [&mut self.headers, &mut self.values, &mut self.costs] {
            fields.clear();
        }
        (self.format, self.address, self.caller) =
            (format, LoggedAddress::Unknown, LoggedCaller::Unknown);
        (self.body, self.mode, self.was_admitted) = (None, None, None);
        (self.cause, self.key_cause, self.status, self.is_unsent) = (None, None, None, false);
    }

    /// Takes the value of `header.NAME` or `cookie.NAME`, or `None` if the request had none.
    pub fn add_value(&mut self, selector: &str, value: Option<&str>) {
        self.values.add(selector, value.unwrap_or_default());
        match (selector.split_once('.'), value) {
            (Some(("header", name)), Some(value)) => self.headers.add(name, value),
            (Some(("cookie", name)), Some(value)) => self.headers.add_with("cookie", |out| {
                [name, "=", value].iter().for_each(|part| out.extend_from_slice(part.as_bytes()));
            }),
            _ => {}
        }
    }

    /// Reads a little of each part. In a loop over many records, the waits for memory overlap.
    #[inline]
    pub fn prefetch(&self) {
        let first = |text: &str| text.bytes().next();
        let lengths = [&self.headers, &self.values, &self.costs].map(Fields::len);
        black_box((first(&self.target), first(&self.names), lengths, self.time, self.status));
    }

    pub fn path(&self) -> &str {
        self.target.split_once('?').map_or(&self.target, |(path, _)| path)
    }

    pub fn query(&self) -> &str {
        self.target.split_once('?').map_or("", |(_, query)| query)
    }

    /// Whether headgate's log says that the request got no response from the origin.
    pub fn was_unanswered(&self) -> bool {
        self.was_admitted.is_some() && (self.cause.is_some() || self.status.is_none())
    }

    /// What came of forwarding the request at the time.
    pub fn forwarding(&self) -> Forwarding {
        match (self.was_admitted, self.cause, self.status) {
            (Some(false), ..) | (_, Some(Cause::StoreUnavailable), _) => Forwarding::Unknown,
            // A log without `sent` still shows it for these two causes.
            (_, Some(cause), _)
                if self.is_unsent || matches!(cause, Cause::OriginUnavailable | Cause::Busy) =>
            {
                Forwarding::Failed(ForwardFailure::NotSent(cause))
            }
            (_, Some(cause), _) => Forwarding::Failed(ForwardFailure::NoResponse(cause)),
            (_, None, Some(status)) => Forwarding::Answered(status),
            (_, None, None) if self.is_unsent => Forwarding::Abandoned,
            (_, None, None) => Forwarding::Unknown,
        }
    }
}
