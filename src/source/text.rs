//! From a file's bytes to its text.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::Position;

/// Room for a few hundred thousand keys.
const MAX_FILE_SIZE: u64 = 64 << 20;

pub fn read(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_FILE_SIZE + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE_SIZE {
        return Err(io::Error::other("it is larger than 64 MiB"));
    }
    Ok(bytes)
}

/// The kind of UTF-16 that a file is in, if any, and what follows its byte-order mark.
pub fn sniff(bytes: &[u8]) -> (Option<&'static Encoding>, &[u8]) {
    match (Encoding::for_bom(bytes), bytes) {
        (Some((encoding, mark)), _) => ((encoding != UTF_8).then_some(encoding), &bytes[mark..]),
        (None, [1..=255, 0, ..]) => (Some(UTF_16LE), bytes),
        (None, [0, 1..=255, ..]) => (Some(UTF_16BE), bytes),
        (None, _) => (None, bytes),
    }
}

/// Where [`decode`] first guesses at a code page outside a comment, and so may misread a name.
pub fn first_guess(bytes: &[u8]) -> Option<Position> {
    let (None, bytes) = sniff(bytes) else { return None };
    bytes.split(|&byte| byte == b'\n').zip(1..).find_map(|(text, line)| {
        let start = text.utf8_chunks().next().filter(|chunk| !chunk.invalid().is_empty())?.valid();
        let is_comment = start.starts_with('#') || start.contains(" #") || start.contains("\t#");
        (!is_comment).then(|| Position { line, column: start.chars().count() as u32 + 1 })
    })
}

/// Reads UTF-8 or UTF-16, with or without a byte-order mark. A line that is not UTF-8 is taken as
/// Windows-1252. Every line of the result ends in a line feed alone.
pub fn decode(bytes: &[u8]) -> String {
    let (utf16, bytes) = sniff(bytes);
    let mut text = String::with_capacity(bytes.len() + 1);
    match utf16 {
        Some(utf16) => text.push_str(&utf16.decode_without_bom_handling(bytes).0),
        None => {
            for line in bytes.split_inclusive(|&byte| byte == b'\n') {
                match std::str::from_utf8(line) {
                    Ok(line) => text.push_str(line),
                    Err(_) => text.push_str(&from_code_page(line)),
                }
            }
        }
    }
    if text.contains('\r') {
        text = text.replace("\r\n", "\n").replace('\r', "\n");
    }
    if !text.ends_with('\n') {
        text.push('\n');
    }
    text
}

/// Other code pages use the five bytes that Windows-1252 leaves as control characters, which YAML
/// refuses even in a comment.
fn from_code_page(line: &[u8]) -> String {
    let (text, _) = WINDOWS_1252.decode_without_bom_handling(line);
    text.replace(|character| ('\u{80}'..='\u{9f}').contains(&character), "\u{fffd}")
}
