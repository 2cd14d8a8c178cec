//! The commands that drive the gate with no sockets, on a manual clock.
//!
//! [`scenario`] plays the steps of a scenario file, and [`replay`] the lines of an access log.

pub mod replay;
pub mod request;
pub mod scenario;
