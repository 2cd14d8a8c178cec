//! The ways an origin might read a request's path.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;
use smallvec::SmallVec;

/// A path's segments, decoded and in lower case, with none empty.
pub type Segments<'a> = SmallVec<[Cow<'a, str>; 8]>;

#[derive(Debug, Default)]
pub struct PathReadings<'a> {
    /// With every escape, backslash, `;parameter` and dot segment resolved.
    pub tidied: Segments<'a>,
    /// Split only where the caller put a slash, if that gives something else.
    pub raw: Option<Segments<'a>>,
}

impl<'a> PathReadings<'a> {
    pub fn of(path: &'a str) -> Self {
        let raw: Segments<'a> =
            path.split('/').filter(|part| !part.is_empty()).map(fold_segment).collect();
        let is_plain = |segment: &Cow<'_, str>| {
            !segment.bytes().any(|byte| matches!(byte, b'/' | b'\\' | b';'))
                && segment != "."
                && segment != ".."
        };
        if raw.iter().all(is_plain) {
            return Self { tidied: raw, raw: None };
        }
        let mut tidied = Segments::new();
        for part in raw.iter().flat_map(|segment| segment.split(['/', '\\'])) {
            match part.split(';').next().unwrap_or_default() {
                "" | "." => {}
                ".." => drop(tidied.pop()),
                part => tidied.push(Cow::Owned(part.to_owned())),
            }
        }
        Self { tidied, raw: Some(raw) }
    }
}

pub fn fold_segment(segment: &str) -> Cow<'_, str> {
    if segment.bytes().any(|byte| byte == b'%' || byte.is_ascii_uppercase() || !byte.is_ascii()) {
        Cow::Owned(percent_decode_str(segment).decode_utf8_lossy().to_lowercase())
    } else {
        Cow::Borrowed(segment)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn odd_spellings_tidy_to_one_path() {
        for path in [
            "/a/b",
            "/A//b/",
            "/x/../a/./b",
            "/%61%2Fb",
            "/x/%2e%2e/a/b",
            "/a;v=1/b",
            "/x/..;/a\\b",
            "/../a/b",
        ] {
            assert_eq!(PathReadings::of(path).tidied.join("/"), "a/b", "{path}");
        }
    }
}
