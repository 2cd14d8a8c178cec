//! The smaller sections of a policy: headers, bodies, CORS and logs.

use http::HeaderValue;
use schemars::JsonSchema;
use serde::Deserialize;

use super::Size;
use crate::source::{List, text_value};
use crate::time::Span;

/// The headers that tell callers where they stand.
#[derive(Clone, Copy, Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Headers {
    pub style: HeaderStyle,
    pub send: SendHeaders,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum HeaderStyle {
    #[default]
    XRatelimit,
    Ietf,
    Both,
    None,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum SendHeaders {
    #[default]
    Always,
    OnRefusal,
}

/// Caps on the request bodies that the policy looks into. Other bodies are streamed, at any size.
#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct BodyLimits {
    /// Of one body, before and after decompression. Parsing JSON briefly takes up to 40 times this.
    pub max_size: Size,
    /// Of all the bodies held at once.
    pub max_total: Size,
    /// How deeply JSON may nest. Above 127 has no effect.
    pub max_depth: usize,
    /// How long a whole body may take to arrive.
    pub timeout: Span,
}

impl Default for BodyLimits {
    fn default() -> Self {
        Self {
            max_size: Size(1 << 20),
            max_total: Size(64 << 20),
            max_depth: 64,
            timeout: Span::seconds(10),
        }
    }
}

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

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PageOrigin {
    Any,
    Exactly(HeaderValue),
}

fn page_origin(text: &str) -> Result<PageOrigin, String> {
    let bare = text.trim_end_matches('/').to_ascii_lowercase();
    let has_host_alone = bare
        .split_once("://")
        .is_some_and(|(_, host)| !host.is_empty() && !host.contains(['/', '*']));
    match HeaderValue::from_str(&bare) {
        _ if text == "*" => Ok(PageOrigin::Any),
        Ok(value) if has_host_alone => Ok(PageOrigin::Exactly(value)),
        _ => Err(format!(
            "`{text}` is not a page's origin; write one such as https://app.example.com, or \"*\""
        )),
    }
}

text_value!(PageOrigin, page_origin, "A scheme and host, such as https://app.example.com, or *");

/// headgate's own log, on standard error.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Log {
    pub format: LogFormat,
    pub level: LogLevel,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum LogFormat {
    #[default]
    Text,
    Json,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum LogLevel {
    Error,
    Warn,
    #[default]
    Info,
    Debug,
}
