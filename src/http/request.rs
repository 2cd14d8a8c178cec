//! A request's line and headers.

use std::mem::MaybeUninit;

use http::{Method, Version};

use super::fields::Fields;
use super::framing::{Length, Parsed, keeps_alive};
use super::malformed::Malformed;

/// Up to this many headers are parsed on the stack.
const STACK_FIELDS: usize = 128;

/// A request's method, target and headers, in any version of HTTP.
#[derive(Clone, Debug, Default)]
pub struct RequestHead {
    pub method: Method,
    /// The path and query, as they were sent.
    pub target: String,
    pub version: Version,
    pub fields: Fields,
}

/// The most that a request's head may hold: bytes, fields, and bytes of its target.
#[derive(Clone, Copy, Debug)]
pub struct HeadLimits {
    pub size: usize,
    pub fields: usize,
    pub uri: usize,
}

impl RequestHead {
    /// Parses the head at the start of `input` into `self`. `None` if it is incomplete.
    pub fn parse(&mut self, input: &[u8], limits: HeadLimits) -> Result<Option<Parsed>, Malformed> {
        let mut usual = [const { MaybeUninit::uninit() }; STACK_FIELDS];
        let mut many =
            vec![MaybeUninit::uninit(); limits.fields * usize::from(limits.fields > STACK_FIELDS)];
        let room = usual.get_mut(..limits.fields).unwrap_or(&mut many);
        let mut request = httparse::Request::new(&mut []);
        let allowed = &input[..input.len().min(limits.size)];
        let size = match request.parse_with_uninit_headers(allowed, room) {
            Ok(httparse::Status::Complete(size)) => size,
            Ok(httparse::Status::Partial) if input.len() < limits.size => return Ok(None),
            Ok(httparse::Status::Partial) if request.path.is_none() => {
                return Err(Malformed::UriTooLong);
            }
            Ok(httparse::Status::Partial) => return Err(Malformed::HeadTooLarge),
            Err(httparse::Error::Version) if names_a_version(allowed) => {
                return Err(Malformed::Version);
            }
            Err(error) => return Err(error.into()),
        };
        let method = request.method.unwrap_or_default();
        self.method = Method::from_bytes(method.as_bytes()).map_err(|_| Malformed::Syntax)?;
        let is_http_10 = request.version == Some(0);
        self.version = if is_http_10 { Version::HTTP_10 } else { Version::HTTP_11 };
        self.fields.set_parsed(&input[..size], request.headers);
        self.set_target(request.path.unwrap_or_default(), limits)?;
        let length = Length::stated_in(&self.fields)?;
        // RFC 9112, 6.1: a recipient of HTTP/1.0 may not have known the coding.
        if is_http_10 && length == Length::Chunked {
            return Err(Malformed::AmbiguousLength);
        }
        Ok(Some(Parsed { size, length, keeps_alive: keeps_alive(is_http_10, &self.fields) }))
    }

    /// Takes a target in any form that RFC 9112, 3.2 allows, once the rest of the head is set.
    pub fn set_target(&mut self, target: &str, limits: HeadLimits) -> Result<(), Malformed> {
        self.target.clear();
        if self.method == Method::CONNECT {
            return Err(Malformed::Connect);
        } else if target.len() > limits.uri {
            return Err(Malformed::UriTooLong);
        } else if target.bytes().any(|byte| byte <= b' ' || byte == b'#') {
            // An origin would end the path there, and so find a route that no limit matched.
            return Err(Malformed::Target);
        } else if target.starts_with('/') || (target == "*" && self.method == Method::OPTIONS) {
            self.target.push_str(target);
        } else {
            let is_http = |scheme: &str| ["http", "https"].contains(&&*scheme.to_ascii_lowercase());
            let (_, rest) = (target.split_once("://").filter(|(scheme, _)| is_http(scheme)))
                .ok_or(Malformed::Target)?;
            let (host, path) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
            self.fields.set("Host", host);
            self.target.extend([if path.starts_with('/') { "" } else { "/" }, path]);
        }
        let is_plain = |byte: &u8| !matches!(byte, 0..=b' ' | b'/' | b'\\' | b'?' | b'#' | b'@');
        let mut hosts = self.fields.all("host");
        match (hosts.next(), hosts.next()) {
            (Some(host), None) if host.iter().all(is_plain) => Ok(()),
            (None, _) if self.version != Version::HTTP_11 => Ok(()),
            _ => Err(Malformed::Host),
        }
    }

    /// Appends the head in HTTP/1.1. Its fields must state no length.
    pub fn write_to(&self, length: Length, out: &mut Vec<u8>) {
        out.extend_from_slice(self.method.as_str().as_bytes());
        out.push(b' ');
        out.extend_from_slice(self.target.as_bytes());
        out.extend_from_slice(b" HTTP/1.1\r\n");
        self.fields.write_to(out);
        length.write_to(out);
        out.extend_from_slice(b"\r\n");
    }
}

fn names_a_version(input: &[u8]) -> bool {
    input.split(|&byte| byte == b' ').nth(2).is_some_and(|word| word.starts_with(b"HTTP/"))
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMITS: HeadLimits = HeadLimits { size: 128, fields: 3, uri: 32 };

    fn rewritten(input: &str) -> Result<String, Malformed> {
        let (mut head, mut out) = (RequestHead::default(), Vec::new());
        let parsed = head.parse(input.as_bytes(), LIMITS)?.unwrap();
        head.fields.remove_hop_by_hop();
        head.write_to(parsed.length, &mut out);
        Ok(String::from_utf8(out).unwrap())
    }

    #[test]
    fn a_head_leaves_in_one_spelling() {
        assert_eq!(
            rewritten("POST HTTP://a.test?x HTTP/1.0\nHost:b\ncontent-length:  1,1 \n\n").unwrap(),
            "POST /?x HTTP/1.1\r\nHost: a.test\r\nContent-Length: 1\r\n\r\n"
        );
        assert_eq!(
            rewritten("GET / HTTP/1.0\r\nA: 1\r\nB:\t2 \r\nC: 3\n\r\n").unwrap(),
            "GET / HTTP/1.1\r\nA: 1\r\nB: 2\r\nC: 3\r\n\r\n"
        );
    }

    #[test]
    fn each_fault_has_its_own_cause() {
        let long = "x".repeat(200);
        for (input, cause) in [
            ("GET / HTTP/1.1\r\n\r\n", Malformed::Host),
            ("GET / HTTP/1.1\r\nHost: a\r\nHost: b\r\n\r\n", Malformed::Host),
            ("GET / HTTP/1.1\r\nHost: a/b\r\n\r\n", Malformed::Host),
            ("GET /a#b HTTP/1.0\r\n\r\n", Malformed::Target),
            ("GET a HTTP/1.0\r\n\r\n", Malformed::Target),
            ("CONNECT a:1 HTTP/1.0\r\n\r\n", Malformed::Connect),
            ("GET / HTTP/3.0\r\n\r\n", Malformed::Version),
            ("GET /a b HTTP/1.0\r\n\r\n", Malformed::Syntax),
            ("GET / HTTP/1.0\r\nContent-Length : 1\r\n\r\n", Malformed::Syntax),
            ("GET / HTTP/1.0\r\nA: 1\r\n 2\r\n\r\n", Malformed::Syntax),
            ("GET / HTTP/1.0\r\nTransfer-Encoding: chunked\r\n\r\n", Malformed::AmbiguousLength),
            ("GET / HTTP/1.0\r\nA:\r\nB:\r\nC:\r\nD:\r\n\r\n", Malformed::TooManyFields),
            (&format!("GET /{} HTTP/1.0\r\n\r\n", &long[..40]), Malformed::UriTooLong),
            (&format!("GET /{long}"), Malformed::UriTooLong),
            (&format!("GET / HTTP/1.0\r\nA: {long}"), Malformed::HeadTooLarge),
        ] {
            assert_eq!(rewritten(input), Err(cause), "{input:?}");
        }
    }
}
