//! A response's status and headers.

use std::mem::MaybeUninit;

use http::{Method, StatusCode};

use super::fields::Fields;
use super::framing::{Length, Parsed, keeps_alive};
use super::malformed::Malformed;

const MAX_FIELDS: usize = 256;

/// A response's status and headers, in any version of HTTP.
#[derive(Clone, Debug, Default)]
pub struct ResponseHead {
    pub status: StatusCode,
    pub fields: Fields,
}

impl ResponseHead {
    pub const MAX_SIZE: usize = 64 << 10;

    /// Parses the head at the start of `input` into `self`. `None` if it is incomplete.
    pub fn parse(&mut self, input: &[u8], method: &Method) -> Result<Option<Parsed>, Malformed> {
        let mut room = [const { MaybeUninit::uninit() }; MAX_FIELDS];
        let mut response = httparse::Response::new(&mut []);
        let mut config = httparse::ParserConfig::default();
        // RFC 9112, 5.1: a proxy removes such spaces from a response.
        config.allow_spaces_after_header_name_in_responses(true);
        let size =
            match config.parse_response_with_uninit_headers(&mut response, input, &mut room)? {
                httparse::Status::Complete(size) if size <= Self::MAX_SIZE => size,
                httparse::Status::Partial if input.len() < Self::MAX_SIZE => return Ok(None),
                _ => return Err(Malformed::HeadTooLarge),
            };
        let code = response.code.unwrap_or_default();
        self.status = StatusCode::from_u16(code).map_err(|_| Malformed::Syntax)?;
        self.fields.set_parsed(&input[..size], response.headers);
        let length = self.length(method)?;
        let keeps_alive =
            length != Length::UntilClose && keeps_alive(response.version == Some(0), &self.fields);
        Ok(Some(Parsed { size, length, keeps_alive }))
    }

    /// The length of this response to a request by `method` (RFC 9112, 6.3).
    pub fn length(&self, method: &Method) -> Result<Length, Malformed> {
        let has_body = method != Method::HEAD && self.status != StatusCode::NOT_MODIFIED;
        // Where no body can follow, no length is ambiguous.
        Ok(match (self.status.as_u16(), Length::stated_in(&self.fields)) {
            (101, _) => Length::UntilClose,
            (..200 | 204, _) => Length::None,
            (_, length) if !has_body => {
                length.ok().and_then(Length::stated).map_or(Length::None, Length::Described)
            }
            (_, Ok(Length::None)) => Length::UntilClose,
            (_, length) => length?,
        })
    }

    /// Appends the head in HTTP/1.1. Its fields must state no length.
    pub fn write_to(&self, length: Length, out: &mut Vec<u8>) {
        out.extend_from_slice(b"HTTP/1.1 ");
        out.extend_from_slice(self.status.as_str().as_bytes());
        out.push(b' ');
        out.extend_from_slice(self.status.canonical_reason().unwrap_or_default().as_bytes());
        out.extend_from_slice(b"\r\n");
        self.fields.write_to(out);
        length.write_to(out);
        out.extend_from_slice(b"\r\n");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_status_and_the_method_decide_whether_a_body_follows() {
        for (method, head, length, keeps_alive) in [
            (Method::GET, "1.1 200 OK\r\nContent-Length: 3", Length::Known(3), true),
            (Method::HEAD, "1.1 200 OK\r\nContent-Length: 3", Length::Described(3), true),
            (Method::HEAD, "1.1 200 OK\r\nTransfer-Encoding: chunked", Length::None, true),
            (Method::GET, "1.1 304\r\nContent-Length: 3", Length::Described(3), true),
            (Method::GET, "1.1 204 No Content\r\nContent-Length: 3", Length::None, true),
            (Method::GET, "1.1 200 OK", Length::UntilClose, false),
            (Method::GET, "1.0 200 OK\r\nContent-Length: 0", Length::Known(0), false),
        ] {
            let input = format!("HTTP/{head}\r\n\r\n");
            let parsed = ResponseHead::default().parse(input.as_bytes(), &method);
            assert_eq!(
                parsed,
                Ok(Some(Parsed { size: input.len(), length, keeps_alive })),
                "{head}"
            );
        }
    }
}
