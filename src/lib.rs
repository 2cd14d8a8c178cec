//! headgate: a rate-limiting reverse proxy. The supported interface is the command line.

mod admin;
mod auth;
mod billing;
mod cli;
mod control;
#[cfg(test)]
mod doc_examples;
mod events;
mod gate;
mod http;
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals;
mod json;
mod limit;
mod offline;
mod policy;
mod proxy;

#[cfg(test)]
mod simulation;
mod source;
mod store;
mod table;
#[cfg(test)]
mod testing;
mod time;
mod turn;

pub use cli::main;
