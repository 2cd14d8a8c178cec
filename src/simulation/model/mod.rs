//! What should happen, worked out in the plainest way from `docs/billing.md` and `docs/policy.md`.
//! Nothing in this folder uses the product's code.
//!
//! The [`Model`] keeps a list of all that happened to each quota, and replays it unit by unit for a
//! bill. Times are Unix seconds, units are whole, and money is in cents.

mod bill;
mod calendar;
mod expected;
mod rate;
mod state;

pub use calendar::period_at;
pub use expected::{Alert, Bills, Response, Row};
pub use state::Model;
