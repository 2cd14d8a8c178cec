//! The policy's `allowance_route`, on which callers read what they have left without spending it.

use crate::gate::request::context::{RequestContext, SelectorScope};
use crate::gate::selection::checks::{Checks, Selection, candidates};
use crate::gate::{Gate, Part, Refused, Rules, Subject, Verdict};
use crate::policy::{Cause, Limit, Policy, Selector};
use crate::store::{CounterStates, Mode, Unavailable};

pub fn is_asked_for(policy: &Policy, facts: &RequestContext<'_>) -> bool {
    let request = &facts.request;
    let route = policy.allowance_route.as_ref();
    route.is_some_and(|route| route.takes(request.method) && route.is_spelt_by(request.path()))
}

impl Gate {
    /// Gives the verdict its `own_answer`, or refuses it.
    pub(in crate::gate) async fn tell_allowance<'a>(
        &self,
        rules: &'a Rules,
        verdict: &mut Verdict<'a>,
        facts: &RequestContext<'_>,
    ) {
        let is_known = verdict.caller.account.is_some();
        // A public route takes a wrong key as none, which here would let keys be tried for free.
        if rules.keys.is_some() && !is_known && !matches!(facts.key(&rules.policy), Ok(None)) {
            return self
                .refuse_unauthenticated(verdict, facts, Refused::because(Cause::InvalidKey))
                .await;
        }
        // Once an address has spent its rates on wrong keys, a right one must not stand out.
        if is_known && self.is_address_spent(verdict, facts).await {
            return self
                .refuse_unauthenticated(verdict, facts, Refused::because(Cause::Rate))
                .await;
        }
        match self.allowance(rules, verdict, facts).await {
            Ok(body) => verdict.own_answer = Some(body),
            Err(_) => verdict.refused = Some(Refused::because(Cause::StoreUnavailable)),
        }
    }

    async fn is_address_spent(&self, verdict: &Verdict<'_>, facts: &RequestContext<'_>) -> bool {
        let mut checks = Checks::new();
        Selection::new(verdict.policy, &self.hasher, facts, &verdict.caller, verdict.now)
            .add_address_rates(&candidates(verdict.policy, facts), &mut checks);
        checks.retain(|check| check.mode == Mode::Enforce);
        let is_spent = |states: CounterStates| states.iter().any(|one| !one.fits);
        !checks.is_empty() && self.store.read(&checks).await.is_ok_and(is_spent)
    }

    async fn allowance<'a>(
        &self,
        rules: &'a Rules,
        verdict: &Verdict<'a>,
        facts: &RequestContext<'_>,
    ) -> Result<Box<str>, Unavailable> {
        let (policy, caller) = (&rules.policy, &verdict.caller);
        let own = || policy.limits.iter().filter(|limit| is_callers_own(limit));
        let sent = |selector: &Selector| {
            let is_in_head = matches!(
                selector,
                Selector::Mode | Selector::Header(_) | Selector::Query(_) | Selector::Cookie(_)
            );
            let value = facts.value(selector, SelectorScope { caller, hit: None }).ok()??;
            is_in_head.then(|| (selector.clone(), value.into_owned()))
        };
        let subject = Subject {
            account: caller.account,
            key: caller.key,
            unnamed_key: facts.unnamed_key.clone(),
            address: Some(facts.request.address),
            values: own()
                .flat_map(|limit| &limit.per)
                .chain([&Selector::Mode])
                .filter_map(sent)
                .collect(),
        };
        let mut counters = self.look_up(rules, &subject, own()).counters;
        counters.retain(|found| found.part != Part::Ban);
        let body = serde_json::json!({
            "account": caller.account.map(|account| &*account.name),
            "plan": caller.plan.map(|plan| &*plan.name),
            "limits": self.read(&counters, &policy.calendar).await?,
        });
        Ok(format!("{body}\n").into())
    }
}

/// Shadow limits and flags are not the caller's to see, and nor is what everyone else has used.
fn is_callers_own(limit: &Limit) -> bool {
    let is_shared = |selector: &Selector| {
        matches!(selector, Selector::Global | Selector::Route | Selector::Plan | Selector::Mode)
    };
    limit.is_visible() && !limit.per.iter().all(is_shared)
}
