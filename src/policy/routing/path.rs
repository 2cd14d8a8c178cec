//! The ways that different origins normalize a request's path.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;
use smallvec::SmallVec;

/// A path's segments, decoded and in lower case, with none empty.
pub type Segments<'a> = SmallVec<[Cow<'a, str>; 8]>;

#[derive(Debug, Default)]
pub struct PathVariants<'a> {
    /// With every escape, backslash, `;parameter` and dot segment resolved.
    pub normalized: Segments<'a>,
    /// What an origin that resolves less would see, where that is something else.
    pub others: Vec<Segments<'a>>,
    /// It has a `..`, so origins may disagree even on how it starts.
    pub has_dot_dot: bool,
}

/// What an origin does to a path before it resolves the dot segments.
#[derive(Clone, Copy)]
struct Normalization {
    splits_at: &'static [char],
    drops_parameters: bool,
    merges_slashes: bool,
}

impl Normalization {
    const FULL: Self =
        Self { splits_at: &['/', '\\'], drops_parameters: true, merges_slashes: true };

    fn all() -> impl Iterator<Item = Self> {
        let separators: [&[char]; 4] = [&[], &['/'], &['\\'], &['/', '\\']];
        separators.into_iter().flat_map(|splits_at| {
            [(false, false), (false, true), (true, false), (true, true)].map(
                |(drops_parameters, merges_slashes)| Self {
                    splits_at,
                    drops_parameters,
                    merges_slashes,
                },
            )
        })
    }

    fn parts<'s>(self, segments: &'s [Cow<'_, str>]) -> impl Iterator<Item = &'s str> {
        let parts = segments.iter().flat_map(move |segment| segment.split(self.splits_at));
        parts.map(move |part| match part.split_once(';') {
            Some((bare, _)) if self.drops_parameters => bare,
            _ => part,
        })
    }

    fn resolve<'a>(self, segments: &[Cow<'_, str>]) -> Segments<'a> {
        let mut kept = Vec::new();
        for part in self.parts(segments) {
            match part {
                "." => {}
                "" if self.merges_slashes => {}
                ".." => drop(kept.pop()),
                part => kept.push(part),
            }
        }
        kept.iter().filter(|part| !part.is_empty()).map(|part| part.to_string().into()).collect()
    }
}

impl<'a> PathVariants<'a> {
    /// One of `others`, or for `None` the normalized path.
    pub fn get(&self, variant: Option<usize>) -> &Segments<'a> {
        variant.map_or(&self.normalized, |index| &self.others[index])
    }

    pub fn of(path: &'a str) -> Self {
        let raw: Segments<'a> =
            path.split('/').filter(|part| !part.is_empty()).map(fold_segment).collect();
        let is_plain = |segment: &Cow<'_, str>| {
            !segment.bytes().any(|byte| matches!(byte, b'/' | b'\\' | b';'))
                && segment != "."
                && segment != ".."
        };
        if raw.iter().all(is_plain) {
            return Self { normalized: raw, others: Vec::new(), has_dot_dot: false };
        }
        let segments: Vec<_> = path.split('/').map(fold_segment).collect();
        let normalized = Normalization::FULL.resolve(&segments);
        let has_dot_dot = Normalization::FULL.parts(&segments).any(|part| part == "..");
        let mut others = vec![raw];
        for variant in Normalization::all().map(|normalization| normalization.resolve(&segments)) {
            if variant != normalized && !others.contains(&variant) {
                others.push(variant);
            }
        }
        Self { normalized, others, has_dot_dot }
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
    fn equivalent_paths_normalize_to_one() {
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
            assert_eq!(PathVariants::of(path).normalized.join("/"), "a/b", "{path}");
        }
    }
}
