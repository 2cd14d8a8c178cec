//! One logged request, whichever log it came from.

use std::hint::black_box;
use std::net::{IpAddr, Ipv6Addr};

use bytes::Bytes;
use http::{Method, StatusCode};

use crate::events::Pseudonym;
use crate::http::Fields;
use crate::policy::{Cause, KeyMode};
use crate::time::Moment;

/// Records are filled again and again, so that reading a line allocates nothing.
#[derive(Debug, Default)]
pub struct Record {
    pub format: Format,
    /// Which bounds the memory that this holds.
    pub line_length: usize,
    pub time: Moment,
    pub address: Address,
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
    /// An account's name and then its key's id, or else what stands for a key.
    pub names: String,
    pub mode: Option<KeyMode>,
    /// Whether headgate admitted it at the time.
    pub was_admitted: Option<bool>,
    pub cause: Option<Cause>,
    pub status: Option<StatusCode>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Format {
    #[default]
    Headgate,
    Combined,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Address {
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
    Unreadable,
    /// An audit entry about something else, or a preflight, which meets no limit.
    NotARequest,
    Newer(u64),
}

impl Address {
    /// One that is counted apart from the others just as the real one was.
    pub fn synthetic_ip(self) -> IpAddr {
        match self {
            Self::Unknown => Ipv6Addr::UNSPECIFIED.into(),
            Self::Real(address) => address,
            Self::Hashed(Pseudonym(hash)) => Ipv6Addr::from_bits(u128::from(hash) << 64).into(),
        }
    }
}

impl Record {
    pub fn clear(&mut self, format: Format) {
        self.target.clear();
        self.names.clear();
        for fields in [&mut self.headers, &mut self.values, &mut self.costs] {
            fields.clear();
        }
        (self.format, self.address, self.caller) =
            (format, Address::Unknown, LoggedCaller::Unknown);
        (self.body, self.mode, self.was_admitted) = (None, None, None);
        (self.cause, self.status) = (None, None);
    }

    /// Takes the value of `header.NAME` or `cookie.NAME`, or the word that there was none.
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

    /// What the origin answered, if the request got that far.
    pub fn origin_status(&self) -> Option<StatusCode> {
        self.status.filter(|_| self.was_admitted != Some(false))
    }
}
