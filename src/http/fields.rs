//! The headers or trailers of one message.

use std::fmt;

use http::{HeaderMap, HeaderName, HeaderValue};

/// Field lines in the order and letter case that they came in, held in one buffer as HTTP/1 sends
/// them. For the dozen lines of a usual message a scan beats a hash map, and allocates nothing.
#[derive(Clone, Default)]
pub struct Fields {
    text: Vec<u8>,
    lines: Vec<FieldLine>,
    /// Has the [`bit`] of every name here. Most look-ups are for a name that is not.
    filter: u128,
}

/// The same for a name in any letter case, and worked out at compile time for a literal.
#[inline(always)]
const fn bit(name: &[u8]) -> u128 {
    let [first, .., last] = *name else { return 1 };
    1 << ((name.len() * 7 + (first & 0x1f) as usize * 5 + (last & 0x1f) as usize * 3) % 128)
}

/// `eq_ignore_ascii_case`, eight bytes at a time for the lengths of most names. The standard library
/// compares those byte by byte.
#[inline(always)]
fn same_token(first: &[u8], second: &[u8]) -> bool {
    match (first.first_chunk(), first.last_chunk(), second.first_chunk(), second.last_chunk()) {
        _ if first.len() != second.len() => false,
        (Some(start), Some(end), Some(other_start), Some(other_end)) if second.len() <= 16 => {
            lowercase(start) == lowercase(other_start) && lowercase(end) == lowercase(other_end)
        }
        _ => first.eq_ignore_ascii_case(second),
    }
}

/// A byte's top bit differs between the two sums only if it is from `A` to `Z`.
#[inline(always)]
fn lowercase(bytes: &[u8; 8]) -> u64 {
    let each = |byte: u8| u64::from_ne_bytes([byte; 8]);
    let word = u64::from_ne_bytes(*bytes);
    let ascii = word & each(0x7f);
    let is_upper = (ascii + each(0x80 - b'A')) ^ (ascii + each(0x7f - b'Z'));
    word | (is_upper & !word & each(0x80)) >> 2
}

const HOP_BY_HOP: [&str; 10] = [
    "connection",
    "content-length",
    "transfer-encoding",
    "keep-alive",
    "te",
    "upgrade",
    "http2-settings",
    "proxy-connection",
    "proxy-authenticate",
    "proxy-authorization",
];
const HOP_BY_HOP_FILTER: u128 = {
    let (mut filter, mut index) = (0, 0);
    while index < HOP_BY_HOP.len() {
        (filter, index) = (filter | bit(HOP_BY_HOP[index].as_bytes()), index + 1);
    }
    filter
};

/// `name: value\r\n`, at `start..end` in the text.
#[derive(Clone, Copy)]
struct FieldLine {
    start: u32,
    colon: u32,
    end: u32,
}

impl FieldLine {
    fn name(self, text: &[u8]) -> &[u8] {
        &text[self.start as usize..self.colon as usize]
    }

    fn value(self, text: &[u8]) -> &[u8] {
        &text[self.colon as usize + 2..self.end as usize - 2]
    }

    #[inline(always)]
    fn is(self, name: &[u8], text: &[u8]) -> bool {
        (self.colon - self.start) as usize == name.len() && same_token(self.name(text), name)
    }
}

/// The values of the lines with one name. Unlike `filter`, it is always inlined, so a literal name
/// is compared as constants.
struct Values<'f, N> {
    lines: std::slice::Iter<'f, FieldLine>,
    name: N,
    text: &'f [u8],
}

impl<'f, N: AsRef<[u8]>> Iterator for Values<'f, N> {
    type Item = &'f [u8];

    #[inline(always)]
    fn next(&mut self) -> Option<&'f [u8]> {
        loop {
            let line = self.lines.next()?;
            if line.is(self.name.as_ref(), self.text) {
                return Some(line.value(self.text));
            }
        }
    }
}

impl<'f, N: AsRef<[u8]>> DoubleEndedIterator for Values<'f, N> {
    fn next_back(&mut self) -> Option<&'f [u8]> {
        let line = self.lines.rfind(|line| line.is(self.name.as_ref(), self.text))?;
        Some(line.value(self.text))
    }
}

impl Fields {
    pub fn clear(&mut self) {
        self.text.clear();
        self.lines.clear();
        self.filter = 0;
    }

    pub fn len(&self) -> usize {
        self.lines.len()
    }

    pub fn is_empty(&self) -> bool {
        self.lines.is_empty()
    }

    /// The bytes held for reuse.
    pub fn capacity(&self) -> usize {
        self.text.capacity()
    }

    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.lines.iter().map(|line| (line.name(&self.text), line.value(&self.text)))
    }

    /// The value of each line with this name, in any letter case.
    #[inline(always)]
    pub fn all(&self, name: impl AsRef<[u8]>) -> impl DoubleEndedIterator<Item = &[u8]> {
        let lines = if self.filter & bit(name.as_ref()) == 0 { &[] } else { &self.lines[..] };
        Values { lines: lines.iter(), name, text: &self.text }
    }

    #[inline(always)]
    pub fn get(&self, name: impl AsRef<[u8]>) -> Option<&[u8]> {
        self.all(name).next()
    }

    /// The first value, if it is UTF-8.
    pub fn text(&self, name: impl AsRef<[u8]>) -> Option<&str> {
        std::str::from_utf8(self.get(name)?).ok()
    }

    #[inline(always)]
    pub fn has(&self, name: impl AsRef<[u8]>) -> bool {
        self.get(name).is_some()
    }

    /// The members of a comma-separated list, over all its lines (RFC 9110, 5.6.1).
    #[inline]
    pub fn members(&self, name: impl AsRef<[u8]>) -> impl DoubleEndedIterator<Item = &[u8]> {
        let members = self.all(name).flat_map(|line| line.split(|&byte| byte == b','));
        members.map(<[u8]>::trim_ascii).filter(|member| !member.is_empty())
    }

    #[inline(always)]
    pub fn has_token(&self, name: &str, token: &str) -> bool {
        let is = |member: &[u8]| same_token(member, token.as_bytes());
        let lists_it = |line: &[u8]| {
            line.contains(&b',') && line.split(|&byte| byte == b',').any(|one| is(one.trim_ascii()))
        };
        for line in self.all(name) {
            if is(line.trim_ascii()) || lists_it(line) {
                return true;
            }
        }
        false
    }

    #[inline(always)]
    pub fn add(&mut self, name: impl AsRef<[u8]>, value: impl AsRef<[u8]>) {
        self.add_with(name, |out| out.extend_from_slice(value.as_ref()));
    }

    /// Adds a line with the value that `write` appends. No value can end its line early: a control
    /// character becomes a space.
    #[inline(always)]
    pub fn add_with(&mut self, name: impl AsRef<[u8]>, write: impl FnOnce(&mut Vec<u8>)) {
        self.add_own(name, |text| {
            let start = text.len();
            write(text);
            blank_controls(&mut text[start..]);
        });
    }

    /// Replaces the fields with those that httparse found in `head`.
    pub(super) fn set_parsed(&mut self, head: &[u8], headers: &[httparse::Header<'_>]) {
        self.clear();
        // One copy of it all is cheaper than two for each line, and most lines need no normalizing.
        self.text.extend_from_slice(head);
        let offset = |part: &[u8]| part.as_ptr().addr().wrapping_sub(head.as_ptr().addr());
        for httparse::Header { name, value } in headers {
            let start = offset(name.as_bytes());
            let (colon, end) = (start + name.len(), start + name.len() + value.len() + 4);
            if offset(value) == colon + 2
                && head.get(colon..colon + 2) == Some(b": ")
                && head.get(end - 2..end) == Some(b"\r\n")
            {
                self.filter |= bit(name.as_bytes());
                self.lines.push(FieldLine {
                    start: start as u32,
                    colon: colon as u32,
                    end: end as u32,
                });
            } else {
                self.add_normalized(name, value);
            }
        }
    }

    #[cold]
    fn add_normalized(&mut self, name: &str, value: &[u8]) {
        self.add_own(name, |text| text.extend_from_slice(value));
    }

    /// [`Fields::add_with`] for a value that cannot hold a control character, such as a number.
    #[inline(always)]
    pub fn add_own(&mut self, name: impl AsRef<[u8]>, write_value: impl FnOnce(&mut Vec<u8>)) {
        let name = name.as_ref();
        self.filter |= bit(name);
        let start = self.text.len() as u32;
        self.text.extend_from_slice(name);
        let colon = self.text.len() as u32;
        self.text.extend_from_slice(b": ");
        write_value(&mut self.text);
        self.text.extend_from_slice(b"\r\n");
        self.lines.push(FieldLine { start, colon, end: self.text.len() as u32 });
    }

    /// Like [`Fields::add`], in place of any lines of the same name.
    #[inline(always)]
    pub fn set(&mut self, name: impl AsRef<[u8]>, value: impl AsRef<[u8]>) {
        self.remove(&name);
        self.add(name, value);
    }

    #[inline(always)]
    pub fn remove(&mut self, name: impl AsRef<[u8]>) {
        if self.filter & bit(name.as_ref()) != 0 {
            self.remove_lines(name.as_ref());
        }
    }

    fn remove_lines(&mut self, name: &[u8]) {
        self.lines.retain(|line| !line.is(name, &self.text));
    }

    /// Keeps the lines whose names `keep` accepts.
    #[inline]
    pub fn retain(&mut self, keep: impl Fn(&[u8]) -> bool) {
        let mut kept = 0;
        for index in 0..self.lines.len() {
            let line = self.lines[index];
            self.lines[kept] = line;
            kept += usize::from(keep(line.name(&self.text)));
        }
        self.lines.truncate(kept);
    }

    /// Removes what concerns one connection only (RFC 9110, 7.6.1), and the body's length, which
    /// each side states for itself.
    pub fn remove_hop_by_hop(&mut self) {
        if self.filter & HOP_BY_HOP_FILTER == 0 {
            return;
        }
        let is_usual =
            |option: &[u8]| same_token(option, b"keep-alive") || same_token(option, b"close");
        if !self.all("connection").all(is_usual) {
            let named = self.members("connection").map(<[u8]>::to_ascii_lowercase);
            let named: std::collections::HashSet<Vec<u8>> = named.collect();
            // A caller must not be able to remove the `X-Forwarded-*` that an earlier proxy added.
            self.retain(|name| {
                let name = name.to_ascii_lowercase();
                name == b"host" || name.starts_with(b"x-forwarded-") || !named.contains(&name)
            });
        }
        self.retain(|name| {
            HOP_BY_HOP_FILTER & bit(name) == 0
                || !HOP_BY_HOP.iter().any(|other| same_token(name, other.as_bytes()))
        });
    }

    /// Appends the lines as HTTP/1 has them, a run of neighbours at a time.
    pub fn write_to(&self, out: &mut Vec<u8>) {
        for run in self.lines.chunk_by(|line, next| line.end == next.start) {
            out.extend_from_slice(
                &self.text[run[0].start as usize..run[run.len() - 1].end as usize],
            );
        }
    }

    /// A line that the map cannot take is left out.
    pub fn to_map(&self) -> HeaderMap {
        // With room for Content-Length.
        let mut map = HeaderMap::try_with_capacity(self.len() + 1).unwrap_or_default();
        for (name, value) in self.iter() {
            if let (Ok(name), Ok(value)) =
                (HeaderName::from_bytes(name), HeaderValue::from_bytes(value))
            {
                let _ = map.try_append(name, value);
            }
        }
        map
    }
}

fn blank_controls(value: &mut [u8]) {
    for byte in value {
        *byte = if byte.is_ascii_control() && *byte != b'\t' { b' ' } else { *byte };
    }
}

impl<N: AsRef<[u8]>, V: AsRef<[u8]>> Extend<(N, V)> for Fields {
    fn extend<I: IntoIterator<Item = (N, V)>>(&mut self, lines: I) {
        lines.into_iter().for_each(|(name, value)| self.add(name, value));
    }
}

impl<N: AsRef<[u8]>, V: AsRef<[u8]>> FromIterator<(N, V)> for Fields {
    fn from_iter<I: IntoIterator<Item = (N, V)>>(lines: I) -> Self {
        let mut fields = Self::default();
        fields.extend(lines);
        fields
    }
}

/// Shows names alone, since a value may be a key.
impl fmt::Debug for Fields {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.iter().map(|(name, _)| String::from_utf8_lossy(name))).finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn written(fields: &Fields) -> String {
        let mut out = Vec::new();
        fields.write_to(&mut out);
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn setting_replaces_every_spelling_and_keeps_the_rest_in_order() {
        let mut fields = Fields::from_iter([("A", "1"), ("b", "2"), ("a", "3"), ("C", "")]);
        fields.set("a", "4");
        assert_eq!(written(&fields), "b: 2\r\nC: \r\na: 4\r\n");
    }

    #[test]
    fn tokens_of_any_length_differ_by_any_byte_but_not_by_case() {
        for length in 1..20 {
            let token = &b"x-abcdefghijklm^_09z"[..length];
            assert!(same_token(token, &token.to_ascii_uppercase()));
            assert!(!same_token(token, &token[1..]));
            for (index, bit) in (0..length).flat_map(|index| [(index, 0x01), (index, 0x20)]) {
                let mut other = token.to_vec();
                other[index] ^= bit;
                assert_eq!(same_token(token, &other), token.eq_ignore_ascii_case(&other));
            }
        }
    }

    #[test]
    fn only_ascii_capitals_are_lowered() {
        for (byte, beside) in (0..=255).flat_map(|byte| [(byte, 0), (byte, b'Z'), (byte, 255)]) {
            let bytes = [byte, beside, byte, byte, beside, beside, beside, byte];
            assert_eq!(lowercase(&bytes).to_ne_bytes()[..], bytes.to_ascii_lowercase());
        }
    }

    #[test]
    fn a_value_cannot_start_another_line() {
        assert_eq!(written(&Fields::from_iter([("a", "1\r\nb: 2")])), "a: 1  b: 2\r\n");
    }

    #[test]
    fn what_connection_names_is_removed_but_never_the_host_or_the_callers_address() {
        let mut fields = Fields::from_iter([
            ("Host", "h"),
            ("Connection", "X-Hop, host, X-Forwarded-For"),
            ("x-hop", "1"),
            ("TE", "gzip"),
            ("X-Forwarded-For", "a"),
        ]);
        fields.remove_hop_by_hop();
        assert_eq!(written(&fields), "Host: h\r\nX-Forwarded-For: a\r\n");
    }
}
