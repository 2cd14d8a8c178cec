//! headgate: a rate-limiting reverse proxy. The supported interface is the command line.

mod admin;
mod auth;
mod cli;
mod clock;
mod control;
#[cfg(test)]
mod doc_examples;
mod events;
mod gate;
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals;
mod limit;
mod message;
mod policy;
mod proxy;
mod replay;
mod scenario;
mod server;
mod source;
mod store;
mod table;
mod tls;

pub use cli::main;
