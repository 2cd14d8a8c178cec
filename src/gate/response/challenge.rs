//! The `WWW-Authenticate` header.

use http::StatusCode;

use crate::gate::refused::Refused;
use crate::http::Fields;
use crate::policy::{Auth, Cause, KeySource};

const HEADER: &str = "WWW-Authenticate";
/// Basic requires a realm (RFC 7617, 2), and Bearer at least one parameter (RFC 6750, 3).
const REALM: &str = r#"realm="api""#;

/// A 401 gets a challenge for each scheme that the policy reads a key from (RFC 9110, 15.5.2). A
/// 403 for a scope gets Bearer's alone (RFC 6750, 3.1).
pub fn add(auth: &Auth, refused: &Refused<'_>, status: StatusCode, headers: &mut Fields) {
    let is_unauthorized = status == StatusCode::UNAUTHORIZED;
    if !is_unauthorized && refused.cause != Cause::Scope {
        return;
    }
    let mut schemes: Vec<&str> = Vec::new();
    for scheme in auth.from.iter().filter_map(KeySource::scheme) {
        if !schemes.iter().any(|known| known.eq_ignore_ascii_case(scheme)) {
            schemes.push(scheme);
        }
    }
    if schemes.is_empty() {
        schemes.push("ApiKey");
    }
    for scheme in schemes {
        let is_bearer = scheme.eq_ignore_ascii_case("bearer");
        let more = match refused.cause {
            Cause::InvalidKey | Cause::ExpiredKey if is_bearer => r#", error="invalid_token""#,
            Cause::Scope if is_bearer => r#", error="insufficient_scope""#,
            _ => "",
        };
        if is_unauthorized || is_bearer {
            headers.add(HEADER, format!("{scheme} {REALM}{more}"));
        }
    }
}
