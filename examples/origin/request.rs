//! A request that has been read whole, and what the proxy says about its caller.

use std::{fmt::Display, str::FromStr};

use bytes::Bytes;
use http::{Method, request::Parts};
use jiff::Timestamp;
use serde::de::DeserializeOwned;

use crate::example::fault::Fault;

pub struct Request {
    head: Parts,
    body: Bytes,
    pub now: Timestamp,
}

/// Whose data a request sees. An account's live and test data never mix.
#[derive(Clone, PartialEq)]
pub struct Tenant {
    pub account: String,
    pub test_mode: bool,
}

impl Request {
    pub fn new(head: Parts, body: Bytes, now: Timestamp) -> Self {
        Self { head, body, now }
    }

    /// `HEAD` is answered as `GET`; hyper leaves the body off.
    pub fn method(&self) -> &str {
        if self.head.method == Method::HEAD { "GET" } else { self.head.method.as_str() }
    }

    pub fn path(&self) -> &str {
        self.head.uri.path()
    }

    pub fn segments(&self) -> Vec<&str> {
        self.path().split('/').filter(|segment| !segment.is_empty()).collect()
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.head.headers.get(name)?.to_str().ok()
    }

    pub fn cookie(&self, name: &str) -> Option<&str> {
        self.header("cookie")?
            .split(';')
            .find_map(|pair| pair.trim().strip_prefix(name)?.strip_prefix('='))
    }

    pub fn query(&self, name: &str) -> Option<String> {
        field(self.head.uri.query()?.as_bytes(), name)
    }

    /// A parameter of the query or, failing that, of a form body.
    pub fn param(&self, name: &str) -> Option<String> {
        self.query(name).or_else(|| field(&self.body, name))
    }

    pub fn parsed_query<T: FromStr<Err: Display>>(&self, name: &str) -> Result<Option<T>, Fault> {
        let parsed = self.query(name).map(|text| text.parse()).transpose();
        parsed.map_err(|error| Fault::invalid(format!("{name}: {error}")))
    }

    /// The number of records to list, from the query parameter `name`.
    pub fn page_size(&self, name: &str, default: usize, max: usize) -> Result<usize, Fault> {
        match self.parsed_query(name)?.unwrap_or(default) {
            size if (1..=max).contains(&size) => Ok(size),
            _ => Err(Fault::invalid(format!("{name} must be from 1 to {max}"))),
        }
    }

    pub fn body(&self) -> &[u8] {
        &self.body
    }

    /// No body reads as `{}`. `serde_json` refuses nesting deeper than 128.
    pub fn json<T: DeserializeOwned>(&self) -> Result<T, Fault> {
        let body: &[u8] = if self.body.is_empty() { b"{}" } else { &self.body };
        serde_json::from_slice(body).map_err(|error| Fault::invalid(format!("JSON body: {error}")))
    }

    /// Called without the proxy, everyone is the account `anonymous`, in live mode.
    pub fn tenant(&self) -> Tenant {
        Tenant {
            account: self.header("x-headgate-account").unwrap_or("anonymous").to_owned(),
            test_mode: self.header("x-headgate-mode") == Some("test"),
        }
    }

    pub fn key_id(&self) -> Option<&str> {
        self.header("x-headgate-key-id")
    }

    pub fn quota_remaining(&self) -> Option<u64> {
        self.header("x-headgate-quota-remaining")?.parse().ok()
    }

    /// The names of the limits that flagged this request.
    pub fn flags(&self) -> Vec<String> {
        let names = self.header("x-headgate-flags").unwrap_or_default().split(',');
        names.map(str::trim).filter(|name| !name.is_empty()).map(str::to_owned).collect()
    }

    pub fn score(&self) -> u32 {
        self.header("x-headgate-score").and_then(|score| score.parse().ok()).unwrap_or(0)
    }
}

fn field(form: &[u8], name: &str) -> Option<String> {
    form_urlencoded::parse(form).find_map(|(key, value)| (key == name).then(|| value.into_owned()))
}
