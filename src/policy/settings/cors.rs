//! The `cors` section.

use http::HeaderValue;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::source::{List, text_value};
use crate::time::Span;

/// Which web pages may call the API.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Cors {
    pub origins: List<PageOrigin>,
    /// Let pages send cookies. Not with `*`.
    #[serde(default)]
    pub credentials: bool,
    /// How long a browser may remember a preflight. Default: 10min.
    pub max_age: Option<Span>,
}

/// A value of the `Origin` header that is allowed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PageOrigin {
    Any,
    Exactly(HeaderValue),
}

fn page_origin(text: &str) -> Result<PageOrigin, String> {
    let lower = text.trim_end_matches('/').to_ascii_lowercase();
    // A browser leaves the scheme's default port out of `Origin` (RFC 6454, 6.2).
    let default_port = if lower.starts_with("https:") { ":443" } else { ":80" };
    let bare = lower.strip_suffix(default_port).unwrap_or(&lower);
    let has_host_alone = bare
        .split_once("://")
        .is_some_and(|(_, host)| !host.is_empty() && !host.contains(['/', '*']));
    match HeaderValue::from_str(bare) {
        _ if text == "*" => Ok(PageOrigin::Any),
        Ok(value) if has_host_alone => Ok(PageOrigin::Exactly(value)),
        _ => Err(format!(
            "`{text}` is not a page's origin; write one such as https://app.example.com, or \"*\""
        )),
    }
}

text_value!(PageOrigin, page_origin, "A scheme and host, such as https://app.example.com, or *");
