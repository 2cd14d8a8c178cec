//! The messages for serde's errors.

use std::fmt;

use super::{synonyms, syntax};
use crate::source::problem::{Problem, nearest};

/// How two of the messages start and end, by which `recovery` knows them.
pub const UNKNOWN_FIELD: &str = "unknown field";
pub const MISSING_FIELD: &str = "is missing here; add it";

impl serde::de::Error for Problem {
    fn custom<T: fmt::Display>(message: T) -> Self {
        Self { message: message.to_string(), position: None }
    }

    fn unknown_field(field: &str, expected: &'static [&'static str]) -> Self {
        if syntax::lacks_space(field) {
            // What follows the colon may be a secret.
            let name = field.split(':').next().unwrap_or_default();
            return Self::custom(format!("there is no space after `{name}:`; add one"));
        }
        let advice = synonyms::for_field(field, expected).map(String::from);
        let advice = advice.unwrap_or_else(|| nearest(field, expected.iter().copied()));
        Self::custom(format!("{UNKNOWN_FIELD} `{field}`; {advice}"))
    }

    fn unknown_variant(variant: &str, expected: &'static [&'static str]) -> Self {
        let advice = synonyms::for_value(variant, expected).map(String::from);
        let advice = advice.unwrap_or_else(|| nearest(variant, expected.iter().copied()));
        Self::custom(format!("unknown value `{variant}`; {advice}"))
    }

    fn invalid_type(found: serde::de::Unexpected<'_>, wanted: &dyn serde::de::Expected) -> Self {
        match found {
            serde::de::Unexpected::Seq => Self::custom("expected one value, but found a list"),
            _ => Self::invalid_value(found, wanted),
        }
    }

    fn invalid_value(found: serde::de::Unexpected<'_>, wanted: &dyn serde::de::Expected) -> Self {
        match found {
            serde::de::Unexpected::Unsigned(0) => Self::custom("this cannot be 0; write 1 or more"),
            _ => Self::custom(format!("expected {wanted}, but found {found}")),
        }
    }

    fn missing_field(field: &'static str) -> Self {
        Self::custom(format!("`{field}` {MISSING_FIELD}"))
    }
}
