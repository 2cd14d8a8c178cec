//! The rule for the names of limits, plans, accounts, keys and webhooks.

use crate::source::{At, Position, Problem};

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

/// For an account or a key that is being created, whose name must also reach the origin, a bill and
/// a URL as itself. A keys file only gets a warning for these.
pub fn check_new_name(name: &str) -> Result<(), Problem> {
    let name = At { value: name.to_owned(), position: Position::START };
    check_name(&name)?;
    let fault = match name.as_str() {
        "*" => "`*` is not a name, since usage reports use it for what all callers share",
        "." | ".." => "a name cannot be only dots, since a URL's path would drop it",
        text if text.trim() != text => {
            "a name cannot start or end with a space, since the origin would read it without"
        }
        _ => return Ok(()),
    };
    Err(name.problem(fault))
}
