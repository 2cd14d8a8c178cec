//! The keys file.
//!
//! A [`KeysSpec`] compiles to [`Keys`], which requests are looked up in. A [`KeysListing`] is the same
//! file read without a policy, and an [`Editor`] changes its text.

mod editor;
mod keys;
mod lint;
mod listing;

pub use editor::Editor;
pub use keys::{Keys, KeysSpec};
pub use listing::KeysListing;
