//! From YAML to a validated, immutable [`Policy`]. Every mistake is found at load, none per request.
//!
//! - `spec`: the file as it is written ([`PolicySpec`]), and its validation.
//! - `limits`: each [`Limit`], with its selectors, conditions, cost, terms and refusal.
//! - `lint`: warnings about a policy that is valid but probably mistaken.
//! - `routing`: the [`Router`], which finds the limits and auth rules for a request.
//! - `settings`: the other sections, such as [`Listen`], [`Origin`] and [`Auth`].
//!
//! [`FlagOverrides`] applies the command line to a compiled policy.

mod compiled;
mod flags;
mod limit_id;
mod limits;
mod lint;
mod name;
mod routing;
mod settings;
mod spec;
pub mod units;

pub use compiled::{LimitOverrides, Plan, Policy};
pub use flags::FlagOverrides;
pub use limit_id::LimitId;
pub use limits::*;
pub use name::{check_name, check_new_name};
pub use routing::*;
pub use settings::*;
pub use spec::{OverrideSpec, PolicySpec, Zone};
pub use units::{Network, Percent, Quota};
