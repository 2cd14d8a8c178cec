//! The chunked transfer coding (RFC 9112, 7.1), read strictly: only CRLF ends a line.

use std::io::Write;

use super::fields::Fields;
use super::frame::{Frame, take};
use super::malformed::Malformed;

/// A chunk's size and its extensions, which are dropped.
const MAX_SIZE_LINE: usize = 1024;
const MAX_TRAILERS_SIZE: usize = 16 << 10;
const MAX_TRAILERS: usize = 64;

/// A chunked body's decoder, by what it expects next.
#[derive(Debug, Default)]
pub enum Chunks {
    #[default]
    Size,
    Data(u64),
    Trailers,
}

impl Chunks {
    pub fn decode<'a>(&mut self, input: &'a [u8]) -> Result<(usize, Option<Frame<'a>>), Malformed> {
        let mut used = 0;
        loop {
            let rest = &input[used..];
            match self {
                Self::Size => {
                    let Some(end) = memchr::memchr(b'\n', &rest[..rest.len().min(MAX_SIZE_LINE)])
                    else {
                        return more(used, rest.len() < MAX_SIZE_LINE);
                    };
                    *self = match size(&rest[..end]).ok_or(Malformed::Chunk)? {
                        0 => Self::Trailers,
                        size => Self::Data(size),
                    };
                    used += end + 1;
                }
                Self::Data(0) if rest.starts_with(b"\r\n") => {
                    (*self, used) = (Self::Size, used + 2)
                }
                Self::Data(0) => return more(used, b"\r\n".starts_with(rest)),
                Self::Data(_) if rest.is_empty() => return Ok((used, None)),
                Self::Data(left) => {
                    let data = take(left, rest);
                    return Ok((used + data.len(), Some(Frame::Data(data))));
                }
                Self::Trailers if rest.starts_with(b"\r\n") => {
                    return Ok((used + 2, Some(Frame::End(None))));
                }
                Self::Trailers => {
                    let allowed = &rest[..rest.len().min(MAX_TRAILERS_SIZE)];
                    let Some(end) = memchr::memmem::find(allowed, b"\r\n\r\n") else {
                        return more(used, rest.len() < MAX_TRAILERS_SIZE);
                    };
                    let trailers = trailers(&rest[..end + 4]).ok_or(Malformed::Chunk)?;
                    return Ok((used + end + 4, Some(Frame::End(Some(Box::new(trailers))))));
                }
            }
        }
    }
}

/// Asks for more input, if more could make it valid.
fn more<'a>(used: usize, could_help: bool) -> Result<(usize, Option<Frame<'a>>), Malformed> {
    if could_help { Ok((used, None)) } else { Err(Malformed::Chunk) }
}

fn size(line: &[u8]) -> Option<u64> {
    let line = line.strip_suffix(b"\r").filter(|line| !line.contains(&b'\r'))?;
    let digits = line.split(|&byte| byte == b';').next()?.trim_ascii_end();
    let digits = std::str::from_utf8(digits).ok().filter(|digits| !digits.starts_with('+'))?;
    u64::from_str_radix(digits, 16).ok()
}

fn trailers(section: &[u8]) -> Option<Fields> {
    let mut room = [httparse::EMPTY_HEADER; MAX_TRAILERS];
    match httparse::parse_headers(section, &mut room) {
        Ok(httparse::Status::Complete((size, parsed))) if size == section.len() => {
            let mut fields = Fields::default();
            fields.extend(parsed.iter().map(|line| (line.name, line.value)));
            Some(fields)
        }
        _ => None,
    }
}

pub fn encode(frame: &Frame<'_>, out: &mut Vec<u8>) {
    match frame {
        Frame::Data([]) => return,
        Frame::Data(data) => {
            let _ = write!(out, "{:x}\r\n", data.len());
            out.extend_from_slice(data);
        }
        Frame::End(trailers) => {
            out.extend_from_slice(b"0\r\n");
            trailers.iter().for_each(|trailers| trailers.write_to(out));
        }
    }
    out.extend_from_slice(b"\r\n");
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The body and trailers, fed `step` bytes at a time, or `None` if they never end.
    fn decoded(input: &[u8], step: usize) -> Result<Option<Vec<u8>>, Malformed> {
        let (mut chunks, mut body) = (Chunks::default(), Vec::new());
        let (mut start, mut end) = (0, 0);
        loop {
            let (used, frame) = chunks.decode(&input[start..end])?;
            start += used;
            match frame {
                Some(Frame::Data(data)) => body.extend_from_slice(data),
                Some(Frame::End(trailers)) => {
                    trailers.iter().for_each(|trailers| trailers.write_to(&mut body));
                    assert_eq!(start, input.len());
                    return Ok(Some(body));
                }
                None if end == input.len() => return Ok(None),
                None => end = (end + step).min(input.len()),
            }
        }
    }

    #[test]
    fn a_body_reads_the_same_however_it_is_split() {
        let input = b"3;name=\"x\"\r\nabc\r\n0A \r\n0123456789\r\n0\r\nSum: 1\r\n\r\n";
        for step in 1..input.len() {
            assert_eq!(decoded(input, step).unwrap().unwrap(), b"abc0123456789Sum: 1\r\n");
        }
    }

    #[test]
    fn what_other_readers_might_take_differently_is_refused() {
        let long = format!("1;{}\r\n", "x".repeat(MAX_SIZE_LINE));
        for input in [
            "3\nabc\r\n0\r\n\r\n",
            "3\r\nabc\n0\r\n\r\n",
            "3\r\nabcd\r\n0\r\n\r\n",
            "+3\r\nabc\r\n0\r\n\r\n",
            " 3\r\nabc\r\n0\r\n\r\n",
            "0x3\r\nabc\r\n0\r\n\r\n",
            "\r\n\r\n",
            "3;a\rb\r\nabc\r\n0\r\n\r\n",
            "10000000000000003\r\nabc\r\n0\r\n\r\n",
            "0\r\n\nGET / HTTP/1.1\r\n\r\n",
            &long,
        ] {
            assert_eq!(decoded(input.as_bytes(), 1), Err(Malformed::Chunk), "{input:?}");
        }
    }
}
