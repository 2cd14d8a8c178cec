//! The unit in which a body is relayed.

use super::fields::Fields;

/// Part of a body.
#[derive(Debug)]
pub enum Frame<'a> {
    /// Never empty.
    Data(&'a [u8]),
    /// With any trailers.
    End(Option<Box<Fields>>),
}

/// As much of `input` as is `left` to take.
pub(super) fn take<'a>(left: &mut u64, input: &'a [u8]) -> &'a [u8] {
    let taken = (*left).min(input.len() as u64);
    *left -= taken;
    &input[..taken as usize]
}
