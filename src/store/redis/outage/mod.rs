//! What a node does while Redis is unavailable. The [`Breaker`] says whether it is, the
//! [`LocalFallback`] decides requests meanwhile, and the [`Backlog`] holds what Redis must be told
//! when it is back.

mod backlog;
mod breaker;
mod fallback;

pub use backlog::{Backlog, InDoubtCall};
pub use breaker::Breaker;
pub use fallback::LocalFallback;
