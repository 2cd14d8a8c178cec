//! Warns of a reload that moves the start of quota periods, which gives callers a fresh quota.

use tracing::warn;

use crate::auth::{Account, Keys};
use crate::gate::Rules;
use crate::policy::Cause;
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
    let Some((old, new)) = before.keys.as_ref().zip(after.keys.as_ref()) else { return };
    let mut moved = moved_accounts(old, new);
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

fn moved_accounts<'a>(before: &'a Keys, after: &'a Keys) -> impl Iterator<Item = &'a Account> {
    let starts =
        |account: &'a Account| (account.billing_anchor, account.calendar.as_deref().map(zone_name));
    after.accounts().iter().map(|account| &**account).filter(move |account| {
        before.account_named(&account.name).is_some_and(|old| starts(old) != starts(account))
    })
}

fn zone_name(calendar: &Calendar) -> &str {
    calendar.zone().iana_name().unwrap_or("UTC")
}
