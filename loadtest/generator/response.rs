//! Recognises a whole response, as far as counting it needs.

use std::io;

pub const MAX_BYTES: usize = 16 * 1024;

pub struct Response {
    pub status: u16,
    pub closes: bool,
}

/// `None` until all of the response is there.
pub fn parse(received: &[u8]) -> io::Result<Option<Response>> {
    let Some(end) = received.windows(4).position(|bytes| bytes == b"\r\n\r\n") else {
        return Ok(None);
    };
    let head = String::from_utf8_lossy(&received[..end]);
    let (mut length, mut closes) = (None::<usize>, false);
    for (name, value) in head.lines().filter_map(|line| line.split_once(':')) {
        if name.eq_ignore_ascii_case("content-length") {
            length = value.trim().parse().ok();
        } else if name.eq_ignore_ascii_case("connection") {
            closes = value.trim().eq_ignore_ascii_case("close");
        }
    }
    let status = head.get(9..12).and_then(|digits| digits.parse().ok());
    let status = status.ok_or_else(|| io::Error::other("an answer has no status"))?;
    let length = length.ok_or_else(|| io::Error::other("an answer has no Content-Length"))?;
    Ok((received.len() - end - 4 >= length).then_some(Response { status, closes }))
}
