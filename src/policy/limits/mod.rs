//! Compiled limits. A [`Limit`] applies where its routes and [`Condition`]s match. Its [`Selector`]s
//! choose the counter, its [`Cost`] says how much is spent, and its [`Terms`] say how much is
//! allowed. A [`Refusal`] is the response when it is exceeded, rendered from a [`Template`].

pub(super) mod condition;
pub(super) mod cost;
mod folding;
pub(super) mod header_templates;
pub(super) mod limit;
pub(super) mod refusal;
pub(super) mod selector;
pub(super) mod template;
pub(super) mod terms;

pub use condition::Condition;
pub use cost::{Cost, CostReport, Each, Measured, ResponseCost, Retries, Selected};
pub use limit::{Action, Ban, Charge, Limit, Resets, Starts};
pub use refusal::{Body, Cause, Refusal};
pub use selector::Selector;
pub use template::{EscapeContext, Placeholder, Template, escape};
pub use terms::{Algorithm, Allowance, LimitOverride, Terms};
