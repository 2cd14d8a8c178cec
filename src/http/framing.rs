//! Where a body ends (RFC 9112, 6).

use super::chunked::{self, Chunks};
use super::fields::Fields;
use super::frame::{Frame, take};
use super::malformed::Malformed;

/// What a head says of its body's length.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Length {
    /// There is no body, and no length is stated.
    None,
    /// There is no body, though a length is stated: the answer to a HEAD, or a 304.
    Described(u64),
    Known(u64),
    Chunked,
    UntilClose,
}

impl Length {
    /// From the headers alone. Anything that two parsers could read differently is an error.
    pub fn stated_in(fields: &Fields) -> Result<Self, Malformed> {
        let mut length = Self::None;
        for line in fields.all("content-length") {
            for digits in line.split(|&byte| byte == b',') {
                let stated = Self::Known(decimal(digits.trim_ascii())?);
                if length != Self::None && length != stated {
                    return Err(Malformed::AmbiguousLength);
                }
                length = stated;
            }
        }
        let mut codings = fields.all("transfer-encoding");
        match (codings.next(), codings.next(), length) {
            (None, ..) => Ok(length),
            (Some(coding), None, Self::None) if coding.eq_ignore_ascii_case(b"chunked") => {
                Ok(Self::Chunked)
            }
            (Some(coding), None, Self::None) if coding.ends_with(b", chunked") => {
                Err(Malformed::TransferCoding)
            }
            _ => Err(Malformed::AmbiguousLength),
        }
    }

    pub fn is_empty(self) -> bool {
        matches!(self, Self::None | Self::Described(_) | Self::Known(0))
    }

    /// The value of Content-Length.
    pub fn stated(self) -> Option<u64> {
        match self {
            Self::Known(bytes) | Self::Described(bytes) => Some(bytes),
            Self::None | Self::Chunked | Self::UntilClose => None,
        }
    }

    pub(super) fn write_to(self, out: &mut Vec<u8>) {
        if let Some(bytes) = self.stated() {
            out.extend_from_slice(b"Content-Length: ");
            out.extend_from_slice(itoa::Buffer::new().format(bytes).as_bytes());
            out.extend_from_slice(b"\r\n");
        } else if self == Self::Chunked {
            out.extend_from_slice(b"Transfer-Encoding: chunked\r\n");
        }
    }
}

fn decimal(digits: &[u8]) -> Result<u64, Malformed> {
    if !(1..=18).contains(&digits.len()) || !digits.iter().all(u8::is_ascii_digit) {
        return Err(Malformed::AmbiguousLength);
    }
    Ok(digits.iter().fold(0, |number, digit| number * 10 + u64::from(digit - b'0')))
}

/// A head that was parsed: how many bytes it took, and what follows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Parsed {
    pub size: usize,
    pub length: Length,
    /// Whether the sender will use the connection again.
    pub keeps_alive: bool,
}

/// RFC 9112, 9.3.
pub(super) fn keeps_alive(is_http_10: bool, fields: &Fields) -> bool {
    !fields.has_token("connection", "close")
        && (!is_http_10 || fields.has_token("connection", "keep-alive"))
}

/// Takes one body out of the bytes of a connection.
#[derive(Debug, Default)]
pub enum Decoder {
    #[default]
    Finished,
    Counting(u64),
    Chunked(Chunks),
    UntilClose,
}

impl Decoder {
    pub fn new(length: Length) -> Self {
        match length {
            Length::None | Length::Described(_) | Length::Known(0) => Self::Finished,
            Length::Known(bytes) => Self::Counting(bytes),
            Length::Chunked => Self::Chunked(Chunks::default()),
            Length::UntilClose => Self::UntilClose,
        }
    }

    pub fn is_finished(&self) -> bool {
        matches!(self, Self::Finished)
    }

    /// The next frame in `input`, if it holds one, and how many of its bytes are used up.
    pub fn decode<'a>(&mut self, input: &'a [u8]) -> Result<(usize, Option<Frame<'a>>), Malformed> {
        let (used, frame) = match self {
            Self::Counting(0) => (0, Some(Frame::End(None))),
            _ if input.is_empty() => (0, None),
            Self::Finished => (0, None),
            Self::Counting(left) => {
                let data = take(left, input);
                (data.len(), Some(Frame::Data(data)))
            }
            Self::Chunked(chunks) => chunks.decode(input)?,
            Self::UntilClose => (input.len(), Some(Frame::Data(input))),
        };
        if let Some(Frame::End(_)) = frame {
            *self = Self::Finished;
        }
        Ok((used, frame))
    }

    /// The sender closed the connection. Says whether that is how this body ends.
    pub fn close(&mut self) -> bool {
        let ends_so = matches!(self, Self::UntilClose);
        if ends_so {
            *self = Self::Counting(0);
        }
        ends_so
    }
}

/// Puts one body into the bytes of a connection.
#[derive(Clone, Copy, Debug, Default)]
pub struct Encoder {
    is_chunked: bool,
    /// The most that may yet be sent. Any more would be read as the next message.
    room: u64,
}

impl Encoder {
    pub fn new(length: Length) -> Self {
        let room = match length {
            Length::None | Length::Described(_) => 0,
            Length::Known(bytes) => bytes,
            Length::Chunked | Length::UntilClose => u64::MAX,
        };
        Self { is_chunked: length == Length::Chunked, room }
    }

    /// How many more bytes may be sent as they are, for a sender that counts them down itself.
    /// `None` if they need framing.
    pub fn unframed_room(&mut self) -> Option<&mut u64> {
        (!self.is_chunked).then_some(&mut self.room)
    }

    pub fn encode(&mut self, frame: &Frame<'_>, out: &mut Vec<u8>) {
        match frame {
            _ if self.is_chunked => chunked::encode(frame, out),
            Frame::Data(data) => out.extend_from_slice(take(&mut self.room, data)),
            Frame::End(_) => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn stated(lines: &[(&str, &str)]) -> Result<Length, Malformed> {
        Length::stated_in(&lines.iter().copied().collect())
    }

    #[test]
    fn repeats_of_one_length_agree() {
        let lines = [("content-length", "5, 5"), ("Content-Length", "05")];
        assert_eq!(stated(&lines), Ok(Length::Known(5)));
    }

    #[test]
    fn a_length_that_could_be_read_two_ways_is_refused() {
        let (length, coding) = ("content-length", "transfer-encoding");
        for lines in [
            &[(length, "5"), (length, "6")][..],
            &[(length, "+5")],
            &[(length, "")],
            &[(length, "0x5")],
            &[(length, "99999999999999999999")],
            &[(length, "5"), (coding, "chunked")],
            &[(coding, "chunked"), (coding, "chunked")],
            &[(coding, "chunked, identity")],
            &[(coding, "xchunked")],
            &[(coding, "")],
        ] {
            assert_eq!(stated(lines), Err(Malformed::AmbiguousLength), "{lines:?}");
        }
    }

    #[test]
    fn no_more_is_sent_than_was_stated() {
        let (mut encoder, mut out) = (Encoder::new(Length::Known(2)), Vec::new());
        encoder.encode(&Frame::Data(b"abGET / HTTP/1.1"), &mut out);
        assert_eq!(out, b"ab");
    }
}
