//! The rule for the names of limits, plans, accounts, keys and webhooks.

use crate::source::{At, Problem};

const MAX_NAME_LENGTH: usize = 128;

/// Names go into headers, metrics and bills, so they are short and printable.
pub fn check_name(name: &At<String>) -> Result<(), Problem> {
    if name.trim().is_empty() || name.len() > MAX_NAME_LENGTH || name.contains(char::is_control) {
        return Err(name.problem(format!(
            "a name has 1 to {MAX_NAME_LENGTH} bytes, and no control characters"
        )));
    }
    Ok(())
}
