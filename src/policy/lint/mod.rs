//! Warnings about a policy that is valid, but cannot do what it seems to say.
//!
//! Each check reads the compiled [`Policy`], after flags have been applied, and adds to
//! [`Warnings`]. None can stop a policy from loading.

mod billing;
mod callers;
mod routes;
mod settings;

use super::compiled::Policy;
use crate::source::{Source, Warning, Warnings};

impl Policy {
    /// `source` is the file that this policy was parsed from.
    pub fn warnings(&self, source: &Source) -> Vec<Warning> {
        let mut warnings = Warnings::new(source);
        callers::check(self, &mut warnings);
        billing::check(self, &mut warnings);
        routes::check(self, &mut warnings);
        settings::check(self, &mut warnings);
        warnings.finish()
    }
}
