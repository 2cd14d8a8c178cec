//! Warns of a reload that moves the start of quota periods, which gives callers a fresh quota.

use tracing::warn;

use crate::auth::{Account, Keys};
use crate::gate::Rules;
use crate::policy::{Cause, Resets};
use crate::time::Calendar;

const CONSEQUENCE: &str = "A quota whose period now starts at another moment starts again from \
    zero, and what was used so far stays in a usage row of its own. To go on with the earlier \
    counts, change it back";

pub fn warn_of_new_periods(before: &Rules, after: &Rules) {
    if after.policy.limits.iter().all(|limit| limit.cause != Cause::Quota) {
        return;
    }
    let [old, new] = [before, after].map(|rules| zone_name(&rules.policy.calendar));
    if old != new {
        warn!("`timezone` has changed from {old} to {new}. {CONSEQUENCE}");
    }
    let mut moved = moved_accounts(before, after);
    if let Some(Account { name, .. }) = moved.next() {
        let others = match moved.count() {
            0 => String::new(),
            count => format!(" and {count} more"),
        };
        warn!(
            "`timezone` or `billing_anchor` has changed for the account `{name}`{others}. {CONSEQUENCE}"
        );
    }
}

/// The accounts of the keys file whose own settings now start their periods at another time.
fn moved_accounts<'a>(before: &'a Rules, after: &'a Rules) -> impl Iterator<Item = &'a Account> {
    let policy = &after.policy;
    let uses_anchors = policy.limits.iter().any(|limit| limit.resets == Resets::Anniversary);
    let starts = move |account: &'a Account| {
        let zone = zone_name(account.calendar.as_deref().unwrap_or(&policy.calendar));
        (zone, account.billing_anchor.filter(|_| uses_anchors))
    };
    let accounts = after.keys.iter().flat_map(Keys::accounts).map(|account| &**account);
    accounts.filter(move |account| {
        let old = before.keys.as_ref().and_then(|keys| keys.account_named(&account.name));
        old.is_some_and(|old| starts(old) != starts(account))
    })
}

fn zone_name(calendar: &Calendar) -> &str {
    calendar.zone().iana_name().unwrap_or("UTC")
}
