//! From a file's bytes to its text.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE, WINDOWS_1252};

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

/// Reads UTF-8 or UTF-16, with or without a byte-order mark. A line that is not UTF-8 is taken as
/// Windows-1252. Every line of the result ends in a line feed alone.
pub fn decode(bytes: &[u8]) -> String {
    let (encoding, bytes) = match (Encoding::for_bom(bytes), bytes) {
        (Some((encoding, mark)), _) => (Some(encoding), &bytes[mark..]),
        (None, [1..=255, 0, ..]) => (Some(UTF_16LE), bytes),
        (None, [0, 1..=255, ..]) => (Some(UTF_16BE), bytes),
        (None, _) => (None, bytes),
    };
    let mut text = String::with_capacity(bytes.len() + 1);
    match encoding.filter(|&encoding| encoding == UTF_16LE || encoding == UTF_16BE) {
        Some(utf16) => text.push_str(&utf16.decode_without_bom_handling(bytes).0),
        None => {
            for line in bytes.split_inclusive(|&byte| byte == b'\n') {
                match std::str::from_utf8(line) {
                    Ok(line) => text.push_str(line),
                    Err(_) => text.push_str(&WINDOWS_1252.decode_without_bom_handling(line).0),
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
