//! The `body` section.

use schemars::JsonSchema;
use serde::Deserialize;

use crate::policy::units::Size;
use crate::time::Span;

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
