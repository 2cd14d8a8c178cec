//! Warnings about a `when` that no request can meet.

use super::limits::never_present;
use crate::policy::compiled::Policy;
use crate::policy::limits::{Condition, Limit, Selector};
use crate::source::Warnings;

pub fn check(policy: &Policy, limit: &Limit, warnings: &mut Warnings<'_>) {
    for condition in &limit.when {
        let found = never_present(policy, limit, &condition.selector)
            .or_else(|| mistake(policy, limit, condition));
        if let Some(message) = found {
            warnings
                .add(&["limits", &limit.name, "when", &condition.selector.to_string()], message);
        }
    }
}

fn mistake(policy: &Policy, limit: &Limit, condition: &Condition) -> Option<String> {
    if condition.is_contradictory() {
        return Some(format!(
            "no value passes all of these tests ({condition}), so the limit never applies; for \
             either one or the other, write a list or two limits"
        ));
    }
    let wants_no_key = condition.selector.names_caller() && condition.needs_absence();
    if wants_no_key && limit.is_per_caller && policy.auth.has_accounts() {
        return Some("a limit per `key` or `account` skips callers with no key, so this never applies; write `per: ip`".into());
    }
    let is_pattern = |text: &&str| {
        let is_glob = (text.starts_with('*') || text.ends_with('*'))
            && text.len() > 1
            && !text.ends_with("/*");
        is_glob || text.starts_with(['^', '~', '>', '<']) || text.starts_with("!=")
    };
    let pattern =
        condition.literals().find(is_pattern).filter(|_| condition.selector != Selector::Route)?;
    Some(format!(
        "`{pattern}` is compared as plain text; write a test such as `{{ starts_with: a }}`, \
         `{{ ends_with: a }}`, `{{ contains: a }}`, `{{ gt: 1 }}` or `{{ ne: a }}`"
    ))
}
