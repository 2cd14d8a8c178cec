//! Why a document cannot be read. Each is the fault of whoever sent it.

/// Completes the sentence "The body cannot be read as JSON: ...". It never quotes the document.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum JsonError {
    #[error("expected {expected} at byte {offset}")]
    Syntax { expected: &'static str, offset: usize },
    #[error("it ends too early")]
    Incomplete,
    #[error("it is not UTF-8")]
    NotUtf8,
    #[error("it is nested too deeply")]
    TooDeep,
    #[error("the policy selects too much of it")]
    TooLarge,
    /// Parsers differ on which of the two they keep.
    #[error("a member is repeated")]
    Repeated,
    /// Some parsers, such as Go's, match names in any letter case, and others do not.
    #[error("the member `{0}` is written in another letter case")]
    OtherCase(Box<str>),
}
