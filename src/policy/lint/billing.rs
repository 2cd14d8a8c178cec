//! Lifetime quotas that cannot work as they are written.

use crate::billing::is_billed;
use crate::policy::compiled::Policy;
use crate::policy::limits::{Allowance, Resets};
use crate::source::Warnings;
use crate::time::CalendarUnit;

pub fn check(policy: &Policy, warnings: &mut Warnings) {
    for limit in &policy.limits {
        let Allowance::Quota { quota, .. } = limit.terms.allowance else { continue };
        let is_overridden = policy.plans.iter().any(|plan| plan.overrides.get(limit.id).is_some());
        if quota.unit != CalendarUnit::Lifetime || is_overridden {
            continue;
        }
        if quota.units.is_zero() && !is_billed(limit.counted_by, policy.auth.has_accounts()) {
            warnings.add(
                &["limits", &limit.name, "quota"],
                "this balance can never be topped up, since only an account's quota takes credit; \
                 write `per: account`, and set `auth.keys`",
            );
        }
        if limit.resets == Resets::Anniversary {
            warnings.add(
                &["limits", &limit.name, "resets"],
                "a lifetime quota never resets; remove this",
            );
        }
    }
}
