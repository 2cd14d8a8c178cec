//! Changes parts of a YAML text and keeps its comments and layout. An `Outline` gives each value's
//! byte range. [`set`] and [`push`] edit the value that a path of [`Step`]s leads to, and
//! [`without_secrets`] masks credentials.

mod outline;
mod patch;
mod secrets;

pub use patch::{Step, push, set};
pub use secrets::{mask_secrets, without_secrets};
