//! `headgate keys`. A new key is all that goes to standard output, so a script can capture it.
//!
//! A `Target` finds the `Accounts` that hold a name, in the keys file or the store. Each subcommand
//! changes those, and then asks the running proxies to confirm the edit.

mod account;
mod accounts;
mod command;
mod confirm;
mod import;
mod issue;
mod list;
mod select;
mod target;

pub use command::{Args, run};
