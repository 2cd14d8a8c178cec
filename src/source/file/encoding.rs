//! Decodes a file's bytes to text, and encodes edited text the same way.

use std::collections::{HashMap, VecDeque};
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use crate::source::problem::Position;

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

/// With the line endings of `like`, and the encoding that its byte-order mark names.
pub fn encode(text: &str, like: &[u8]) -> Vec<u8> {
    let marked = Encoding::for_bom(like).map(|(encoding, _)| encoding);
    let has_returns = marked.unwrap_or(UTF_8).decode(like).0.contains("\r\n");
    let mark = if marked.is_some() { "\u{feff}" } else { "" };
    let text = mark.to_owned() + &text.replace('\n', if has_returns { "\r\n" } else { "\n" });
    match marked {
        Some(encoding) if encoding == UTF_16BE => {
            text.encode_utf16().flat_map(u16::to_be_bytes).collect()
        }
        Some(encoding) if encoding != UTF_8 => {
            text.encode_utf16().flat_map(u16::to_le_bytes).collect()
        }
        _ => match sniff(like) {
            (None, like) if std::str::from_utf8(like).is_err() => with_code_page(&text, like),
            _ => text.into(),
        },
    }
}

/// The code page of `like` is not known, so each of its lines that is still in `text` gets its own
/// bytes back. So does the comment of a line that has changed.
fn with_code_page(text: &str, like: &[u8]) -> Vec<u8> {
    // Different bytes can be read as the same text, and are given back in the order that they came.
    let mut originals: HashMap<String, VecDeque<&[u8]>> = HashMap::new();
    for bytes in like.split(|byte| b"\r\n".contains(byte)).filter(|bytes| !bytes.is_ascii()) {
        let line = std::str::from_utf8(bytes).map_or_else(|_| from_code_page(bytes), String::from);
        if let (Some(in_text @ 1..), Some(in_bytes)) = (line.find('#'), memchr::memchr(b'#', bytes))
        {
            originals.entry(line[in_text..].into()).or_default().push_back(&bytes[in_bytes..]);
        }
        originals.entry(line).or_default().push_back(bytes);
    }
    let mut out = Vec::with_capacity(text.len());
    for whole in text.split_inclusive('\n') {
        let line = whole.trim_end_matches(['\r', '\n']);
        let comment = line.find('#').filter(|&at| line[..at].is_ascii());
        let mut restored = |at: usize| Some((at, originals.get_mut(&line[at..])?.pop_front()?));
        let mark = line.len() - line.trim_start_matches('\u{feff}').len();
        let (at, rest) =
            restored(mark).or_else(|| restored(comment?)).unwrap_or((0, line.as_bytes()));
        out.extend([&whole.as_bytes()[..at], rest, &whole.as_bytes()[line.len()..]].concat());
    }
    out
}
