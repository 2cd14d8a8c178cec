//! The `headers` section.

use schemars::JsonSchema;
use serde::Deserialize;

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
