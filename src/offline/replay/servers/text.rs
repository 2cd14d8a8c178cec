//! Fields that the line formats have in common.

use std::borrow::Cow;

/// `split_once` for an ASCII character, without the set-up of a general search.
pub fn split(text: &str, at: u8) -> Option<(&str, &str)> {
    memchr::memchr(at, text.as_bytes()).map(|at| (&text[..at], &text[at + 1..]))
}

/// The inside of the quoted field that `text` starts with, and what follows it.
pub fn quoted(text: &str) -> Option<(&str, &str)> {
    let inside = text.strip_prefix('"')?;
    let mut from = 0;
    loop {
        let at = from + memchr::memchr2(b'"', b'\\', inside.as_bytes().get(from..)?)?;
        if inside.as_bytes()[at] == b'"' {
            return Some((&inside[..at], &inside[at + 1..]));
        }
        from = at + 2;
    }
}

/// The words of a line, where a quoted field is one word.
pub fn words(mut text: &str) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        let start = text.trim_ascii_start();
        let word;
        (word, text) = quoted(start).or_else(|| split(start, b' ')).unwrap_or((start, ""));
        (!start.is_empty()).then_some(word)
    })
}

/// Servers write `-` for a value that is absent.
pub fn present(value: &str) -> Option<&str> {
    Some(value).filter(|value| !matches!(*value, "-" | ""))
}

/// nginx and Apache write an odd byte as `\xHH`, which in a URL is `%HH`.
pub fn unescape(mut text: &str) -> Cow<'_, str> {
    let mut out = String::new();
    while let Some((before, after)) = split(text, b'\\') {
        out.push_str(before);
        let mut letters = after.chars();
        out.extend(letters.next().map(|escaped| if escaped == 'x' { '%' } else { escaped }));
        text = letters.as_str();
    }
    if out.is_empty() { text.into() } else { (out + text).into() }
}
