//! Streams a log line by line, gzipped or not, in the encodings that [`super::decode`] reads.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use encoding_rs::{Decoder, WINDOWS_1252};
use flate2::read::MultiGzDecoder;

use super::encoding::sniff;

/// The rest of a longer line is skipped.
const MAX_LINE: usize = 4 << 20;
const CHUNK: usize = 64 << 10;

/// A log, read one line at a time.
pub struct Lines {
    input: BufReader<Box<dyn Read>>,
    bytes: Vec<u8>,
    recoded: String,
    number: u64,
    follows_return: bool,
}

/// One line of a log.
pub struct TextLine<'l> {
    /// Trimmed, and never empty.
    pub text: &'l str,
    /// Counted from 1, blank lines included.
    pub number: u64,
    /// False for a last line with no line break.
    pub is_ended: bool,
}

impl Lines {
    pub fn new(input: impl Read + 'static) -> io::Result<Self> {
        let (mut start, mut input) = peek(input)?;
        if start.starts_with(&[0x1f, 0x8b]) {
            (start, input) = peek(MultiGzDecoder::new(input))?;
        }
        if let (Some(encoding), _) = sniff(&start) {
            let decoder = encoding.new_decoder_without_bom_handling();
            let from = BufReader::with_capacity(CHUNK, input);
            input = Box::new(Utf16 { from, decoder, decoded: Cursor::default() });
        }
        let input = BufReader::with_capacity(CHUNK, input);
        Ok(Self {
            input,
            bytes: Vec::new(),
            recoded: String::new(),
            number: 0,
            follows_return: false,
        })
    }

    /// The next line that is not blank.
    pub fn next_line(&mut self) -> io::Result<Option<TextLine<'_>>> {
        let mut is_ended = self.read_line()?;
        while trimmed(&self.bytes).is_empty() {
            if !is_ended {
                return Ok(None);
            }
            is_ended = self.read_line()?;
        }
        let bytes = trimmed(&self.bytes);
        let text = match std::str::from_utf8(bytes) {
            Ok(text) => text,
            Err(_) => {
                self.recoded = WINDOWS_1252.decode_without_bom_handling(bytes).0.into_owned();
                &self.recoded
            }
        };
        Ok(Some(TextLine { text, number: self.number, is_ended }))
    }

    /// Returns whether the line ended in a line break.
    fn read_line(&mut self) -> io::Result<bool> {
        self.bytes.clear();
        self.number += 1;
        loop {
            let chunk = self.input.fill_buf()?;
            if std::mem::take(&mut self.follows_return) && chunk.first() == Some(&b'\n') {
                self.input.consume(1);
                continue;
            }
            let end = memchr::memchr2(b'\n', b'\r', chunk);
            let length = end.unwrap_or(chunk.len());
            self.bytes.extend_from_slice(&chunk[..length.min(MAX_LINE - self.bytes.len())]);
            self.follows_return = chunk.get(length) == Some(&b'\r');
            self.input.consume(length + usize::from(end.is_some()));
            if end.is_some() || length == 0 {
                return Ok(end.is_some());
            }
        }
    }
}

/// Any line may start with a byte-order mark, where files were joined, or with the zeros that are
/// left when a log is truncated under its writer.
fn trimmed(line: &[u8]) -> &[u8] {
    let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line);
    let zeros = line.iter().take_while(|&&byte| byte == 0).count();
    line[zeros..].trim_ascii()
}

/// The first bytes, and all of the input.
fn peek(mut input: impl Read + 'static) -> io::Result<(Vec<u8>, Box<dyn Read>)> {
    let mut start = Vec::new();
    input.by_ref().take(3).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(input))))
}

/// Reads UTF-16 as UTF-8.
struct Utf16 {
    from: BufReader<Box<dyn Read>>,
    decoder: Decoder,
    decoded: Cursor<String>,
}

impl Read for Utf16 {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        while self.decoded.fill_buf()?.is_empty() {
            let chunk = self.from.fill_buf()?;
            if chunk.is_empty() {
                break;
            }
            let mut text = String::with_capacity(2 * CHUNK);
            let (_, taken, _) = self.decoder.decode_to_string(chunk, &mut text, false);
            self.from.consume(taken);
            self.decoded = Cursor::new(text);
        }
        self.decoded.read(into)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(bytes: impl Into<Vec<u8>>) -> Vec<(u64, String)> {
        let mut lines = Lines::new(Cursor::new(bytes.into())).unwrap();
        let next = || lines.next_line().unwrap().map(|line| (line.number, line.text.to_owned()));
        std::iter::from_fn(next).collect()
    }

    #[test]
    fn a_log_reads_the_same_however_it_was_saved() {
        let clean = read("café\n\nb\n");
        assert_eq!(clean, [(1, "café".into()), (3, "b".into())]);
        assert_eq!(read("\u{feff}café \r\n\r\nb"), clean);
        assert_eq!(read("café\r\rb\r"), clean);
        assert_eq!(read(*b"caf\xe9\n\n\0\0b\n"), clean);
        for text in ["\u{feff}café\r\n\r\nb", "café\n\nb\n"] {
            for bytes_of in [u16::to_le_bytes, u16::to_be_bytes] {
                assert_eq!(read(text.encode_utf16().flat_map(bytes_of).collect::<Vec<_>>()), clean);
            }
        }
    }

    #[test]
    fn a_very_long_line_is_cut_and_the_next_is_whole() {
        let lines = read("x".repeat(MAX_LINE + CHUNK) + "\nnext");
        assert_eq!((lines[0].1.len(), &lines[1]), (MAX_LINE, &(2, "next".into())));
    }
}
