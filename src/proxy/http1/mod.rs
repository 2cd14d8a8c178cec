//! HTTP/1.0 and 1.1, towards callers and towards the origin.

mod caller;
mod input;
mod origin;
mod wire;

pub use caller::{serve, turn_away};
pub use origin::Origin;
pub use wire::{Io, Wire};
