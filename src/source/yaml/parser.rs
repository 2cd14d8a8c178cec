//! The parser settings that the value tree and the editor's outline share.

use serde_saphyr::granit_parser::{Options, Parser, StrInput};

pub const MAX_DEPTH: usize = 64;

/// `text` has been through `with_plain_spaces` and `brackets::hide`.
pub fn start(text: &str) -> Parser<'_, StrInput<'_>> {
    let mut options = Options::default();
    options.set_emit_comments(false);
    Parser::new_from_str_with_options(text, options)
}

/// Whether a value with no quotes round it stands for nothing.
pub fn is_null(text: &str) -> bool {
    matches!(text, "" | "~" | "null" | "Null" | "NULL")
}
