//! The policy's `allowance_route`, on which callers read what they have left without spending it.

use super::lookup::Subject;
use crate::gate::admission::Admission;
use crate::gate::refused::Refused;
use crate::gate::request::{BodySource, SelectorScope};
use crate::gate::selection::Part;
use crate::policy::{Cause, Limit, Selector};
use crate::store::{CounterStates, Mode, Unavailable};

/// The caller's allowance as JSON, or `None` with the verdict refused.
pub async fn read_allowance(
    admission: &mut Admission<'_, '_, '_, impl BodySource>,
) -> Option<Box<str>> {
    let (rules, is_known) = (admission.rules, admission.verdict.caller.account.is_some());
    let has_sent_key = !matches!(admission.context.key(&rules.policy), Ok(None));
    let cause = if rules.keys.is_some() && !is_known && has_sent_key {
        // A public route treats a wrong key as no key, which here would let keys be tried for free.
        Cause::InvalidKey
    } else if is_known && is_address_spent(admission).await {
        // Once an address has spent its rates on wrong keys, a right key must get the same answer.
        Cause::Rate
    } else if let Ok(json) = allowance(admission).await {
        return Some(json);
    } else {
        admission.verdict.refused = Some(Refused::because(Cause::StoreUnavailable));
        return None;
    };
    admission.refuse_unauthenticated(Refused::because(cause)).await;
    None
}

async fn is_address_spent(admission: &mut Admission<'_, '_, '_, impl BodySource>) -> bool {
    admission.select_address_rates();
    let mut checks = std::mem::take(&mut admission.verdict.checks);
    checks.retain(|check| check.mode == Mode::Enforce);
    let is_spent = |states: CounterStates| states.iter().any(|state| !state.fits);
    !checks.is_empty() && admission.gate.store.read(&checks).await.is_ok_and(is_spent)
}

async fn allowance<B>(admission: &Admission<'_, '_, '_, B>) -> Result<Box<str>, Unavailable> {
    let Admission { gate, rules, verdict, context, .. } = admission;
    let (policy, caller) = (&rules.policy, &verdict.caller);
    let own = || policy.limits.iter().filter(|limit| is_callers_own(limit));
    let sent = |selector: &Selector| {
        let is_in_head = matches!(
            selector.source(),
            Selector::Mode
                | Selector::Claim(_)
                | Selector::Header(_)
                | Selector::Query(_)
                | Selector::Cookie(_)
        );
        let value = context.value(selector, SelectorScope::new(caller, None)).ok()??;
        is_in_head.then(|| (selector.clone(), value.into_owned()))
    };
    let selectors = own().flat_map(|limit| &limit.per).chain([&Selector::Mode]);
    let subject = Subject {
        account: caller.account,
        keys: &[],
        key: caller.key,
        unnamed_key: caller.unnamed_key.map(Into::into),
        address: Some(context.request.address),
        values: selectors.filter_map(sent).collect(),
    };
    let mut counters = gate.look_up(rules, &subject, own()).counters;
    counters.retain(|found| found.part != Part::Ban);
    let body = serde_json::json!({
    "account": caller.account.map(|account| &*account.name),
    "plan": caller.plan.map(|plan| &*plan.name),
    "limits": gate.read(&counters, &policy.calendar).await?,
    });
    Ok(format!("{body}\n").into())
}

/// A caller is not shown shadow limits, flags, or counters that it shares with other callers.
fn is_callers_own(limit: &Limit) -> bool {
    limit.is_visible() && !limit.per.iter().all(Selector::is_shared_by_many)
}
