//! YAML to Rust values. [`tree`] builds a [`tree::YamlNode`] for each value, with its position, and [`de`]
//! is the serde deserializer over that tree. [`shapes`] has the wrapper types that fields use.

pub mod brackets;
pub mod de;
mod errors;
pub mod json;
pub mod number;
pub mod parser;
pub mod recovery;
pub mod shapes;
mod synonyms;
pub mod syntax;
pub mod tree;
mod variables;
