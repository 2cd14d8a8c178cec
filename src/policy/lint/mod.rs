//! Warnings about a policy that is valid, but cannot do what it seems to say.
//!
//! Each check reads the compiled [`Policy`], after flags have been applied, and adds to
//! [`Warnings`]. None can stop a policy from loading.

mod auth;
mod billing;
mod callers;
mod conditions;
mod limits;
mod routes;
mod settings;
mod templates;
mod terms;
#[cfg(test)]
mod tests;

use super::compiled::Policy;
use crate::source::{Source, Warning, Warnings};

impl Policy {
    /// `source` is the file that this policy was parsed from.
    pub fn warnings(&self, source: &Source) -> Vec<Warning> {
        let mut warnings = Warnings::new(source);
        callers::check(self, &mut warnings);
        billing::check(self, &mut warnings);
        auth::check(self, &mut warnings);
        for limit in &self.limits {
            conditions::check(self, limit, &mut warnings);
            limits::check(self, limit, &mut warnings);
            terms::check(self, limit, &mut warnings);
        }
        templates::check(self, &mut warnings);
        routes::check(self, &mut warnings);
        settings::check(self, &mut warnings);
        warnings.finish()
    }
}
