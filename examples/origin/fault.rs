//! What is wrong with a request, and the field checks that several APIs make.

use http::StatusCode;
use serde_json::{Value, json};

/// Each API puts this in its own envelope.
#[derive(Debug)]
pub struct Fault {
    pub status: StatusCode,
    pub code: &'static str,
    pub message: String,
}

pub type Checked = Result<(), Fault>;

impl Fault {
    pub fn new(status: StatusCode, code: &'static str, message: impl Into<String>) -> Self {
        Self { status, code, message: message.into() }
    }

    pub fn bad_request(code: &'static str, message: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, code, message)
    }

    pub fn invalid(message: impl Into<String>) -> Self {
        Self::bad_request("invalid_request", message)
    }

    pub fn conflict(code: &'static str, message: impl Into<String>) -> Self {
        Self::new(StatusCode::CONFLICT, code, message)
    }

    pub fn not_found(what: &str) -> Self {
        Self::new(StatusCode::NOT_FOUND, "not_found", format!("no such {what}"))
    }

    pub fn body(&self) -> Value {
        json!({ "error": self.code, "message": self.message })
    }
}

pub fn require(holds: bool, rule: impl Into<String>) -> Checked {
    if holds { Ok(()) } else { Err(Fault::invalid(rule)) }
}

pub fn text(field: &str, value: &str, max: usize) -> Checked {
    let fits = !value.trim().is_empty() && value.chars().count() <= max;
    require(fits, format!("{field} must have 1 to {max} characters"))
}

pub fn digits(field: &str, value: &str, count: usize) -> Checked {
    let fits = value.len() == count && value.bytes().all(|byte| byte.is_ascii_digit());
    require(fits, format!("{field} must be {count} digits"))
}

/// The shape of a country code (2) or a currency code (3).
pub fn capitals(field: &str, value: &str, count: usize) -> Checked {
    let fits = value.len() == count && value.bytes().all(|byte| byte.is_ascii_uppercase());
    require(fits, format!("{field} must be {count} capital letters"))
}

pub fn prefixed_hex(field: &str, value: &str, count: usize) -> Checked {
    let is_hex = |hex: &str| hex.len() == count && hex.bytes().all(|byte| byte.is_ascii_hexdigit());
    let fits = value.strip_prefix("0x").is_some_and(is_hex);
    require(fits, format!("{field} must be 0x and {count} hex digits"))
}

pub fn email(field: &str, value: &str) -> Checked {
    text(field, value, 254)?;
    let is_domain = |domain: &str| !domain.contains('@') && domain.trim_matches('.').contains('.');
    let fits = !value.contains(char::is_whitespace)
        && value
            .split_once('@')
            .is_some_and(|(user, domain)| !user.is_empty() && is_domain(domain));
    require(fits, format!("{field} must look like user@example.com"))
}

pub fn url(field: &str, value: &str, schemes: &[&str]) -> Checked {
    text(field, value, 2048)?;
    let uri = value.parse::<http::Uri>().ok();
    let fits = uri.is_some_and(|uri| uri.scheme_str().is_some_and(|its| schemes.contains(&its)));
    require(fits, format!("{field} must be an {} URL", schemes.join(" or ")))
}

/// Runs `check` on a field that may be left out.
pub fn optional(value: &Option<String>, check: impl FnOnce(&str) -> Checked) -> Checked {
    value.as_deref().map_or(Ok(()), check)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_email_needs_a_user_and_a_dotted_domain() {
        assert!(email("email", "a@example.com").is_ok());
        for bad in ["", "a", "@example.com", "a@example", "a@b@example.com", "a b@example.com"] {
            assert!(email("email", bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn length_counts_characters_and_not_bytes() {
        assert!(text("name", "ééé", 3).is_ok());
        assert!(text("name", "éééé", 3).is_err());
    }
}
