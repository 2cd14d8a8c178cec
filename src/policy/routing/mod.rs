//! Matches requests to routes. The [`Router`] holds every [`Route`] of a policy with its [`Purpose`],
//! and returns all the [`Matches`] for a request. It tries each way that an origin might normalize
//! the path. A route is read by `syntax`, which knows the forms of the common frameworks, and is
//! compiled to one `Pattern` for each choice of its optional parts.

mod constraint;
mod path;
mod pattern;
mod route;
mod router;
mod syntax;
#[cfg(test)]
mod tests;

pub use route::Route;
pub use router::{Hit, Matches, Purpose, Router};
