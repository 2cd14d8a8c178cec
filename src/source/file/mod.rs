//! Files on disk. [`Source`] reads a whole file, [`Lines`] streams a log, and [`Rewrite`] replaces a
//! file atomically. All three accept the same encodings and line endings.

mod encoding;
mod lines;
mod lock;
mod rewrite;
mod source;
mod warning;

pub use encoding::decode;
pub use lines::Lines;
pub use lock::lock_within;
pub use rewrite::Rewrite;
pub use source::{FileError, Source};
pub use warning::{Warning, Warnings};
