//! The part of a request that is known before its body.

use std::net::IpAddr;

use http::Method;

use crate::http::Fields;

/// A request's head.
#[derive(Clone, Copy, Debug)]
pub struct Request<'r> {
    pub method: &'r Method,
    /// The path and query.
    pub target: &'r str,
    pub headers: &'r Fields,
    /// The caller's, after `trusted_proxies`.
    pub address: IpAddr,
}

impl<'r> Request<'r> {
    pub fn path(&self) -> &'r str {
        let end = self.target.bytes().position(|byte| byte == b'?');
        end.map_or(self.target, |end| &self.target[..end])
    }

    pub fn query(&self) -> &'r str {
        self.target.split_once('?').map_or("", |(_, query)| query)
    }
}

/// An owned copy of a [`Request`], for a log entry that is written after the headers have been
/// rewritten for the origin.
pub struct SavedRequest {
    method: Method,
    target: String,
    headers: Fields,
    address: IpAddr,
}

impl SavedRequest {
    pub fn of(request: Request<'_>) -> Self {
        let Request { method, target, headers, address } = request;
        Self { method: method.clone(), target: target.into(), headers: headers.clone(), address }
    }

    pub fn request(&self) -> Request<'_> {
        let Self { method, target, headers, address } = self;
        Request { method, target, headers, address: *address }
    }
}
