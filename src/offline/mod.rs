//! Drives the gate with no sockets, on a manual clock.
//!
//! A [`Sandbox`] is a gate with empty counters in memory. [`scenario`] plays the steps of a scenario
//! file in one, [`replay`] the lines of an access log, and `headgate explain` a single
//! [`SyntheticRequest`](request::SyntheticRequest).

pub mod replay;
pub mod request;
mod sandbox;
pub mod scenario;

pub use sandbox::Sandbox;
