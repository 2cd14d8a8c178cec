//! Scenario files: requests and what should become of them, played against a policy.
//!
//! A [`ScenariosSpec`] is a file as it is written. It compiles to a [`Suite`] of scenarios, each a
//! list of steps that is played from empty counters, on a clock that only the steps move.

mod expect;
mod origin;
mod play;
mod rule_files;
mod spec;
mod suite;
mod time;
mod usage;

pub use rule_files::Substitutes;
pub use spec::ScenariosSpec;
pub use suite::Suite;
pub use time::Time;
