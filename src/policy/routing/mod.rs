//! Matches requests to routes. The [`Router`] holds every [`Route`] of a policy with its [`Purpose`],
//! and returns all the [`Matches`] for a request. It tries each way that an origin might normalize
//! the path.

mod path;
mod route;
mod router;

pub use route::Route;
pub use router::{Hit, Matches, Purpose, Router};
