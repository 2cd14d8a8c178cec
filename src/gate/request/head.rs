//! The part of a request that is known before its body.

use std::borrow::Cow;
use std::net::IpAddr;

use http::Method;

use crate::http::Fields;

/// Headers by which frameworks let a request name another method.
const METHOD_OVERRIDES: [&[u8]; 3] =
    [b"x-http-method-override", b"x-http-method", b"x-method-override"];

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

    /// The other methods that the request asks the origin to assume, in a header or as `_method` in
    /// the query.
    pub fn method_overrides(&self) -> Vec<Cow<'r, [u8]>> {
        // Servers that follow CGI read `_` in a name as `-`.
        let fold = |byte: &u8| if *byte == b'_' { b'-' } else { byte.to_ascii_lowercase() };
        let is_override = |name: &[u8]| {
            METHOD_OVERRIDES.iter().any(|known| {
                known.len() == name.len() && name.iter().map(fold).eq(known.iter().copied())
            })
        };
        let mut methods = Vec::new();
        for (_, value) in self.headers.iter().filter(|(name, _)| is_override(name)) {
            methods
                .extend(value.split(|&byte| byte == b',').map(|method| method.trim_ascii().into()));
        }
        let query = self.query();
        if query.contains("_method") || query.contains('%') {
            let named =
                form_urlencoded::parse(query.as_bytes()).filter(|(name, _)| name == "_method");
            methods.extend(named.map(|(_, method)| Cow::Owned(method.trim().into())));
        }
        methods.retain(|method: &Cow<'_, [u8]>| !method.is_empty());
        methods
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
