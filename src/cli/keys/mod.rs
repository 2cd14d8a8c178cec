//! `headgate keys`. A new key is all that goes to standard output, so a script can capture it.
//!
//! Each subcommand edits a `Target`, and then asks the running proxies to confirm the edit.

mod command;
mod confirm;
mod issue;
mod list;
mod select;
mod target;

pub use command::{Args, run};
