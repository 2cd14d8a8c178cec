//! Reaching the origin: dialling, keeping connections, and leaving it alone while it is down.

mod breaker;
mod dial;
mod pool;

pub use breaker::Breaker;
pub use pool::{Link, Pool, Speak, Unreached};
