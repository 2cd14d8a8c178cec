//! Finds a caller's counters from who it is, with no request.

use std::collections::HashSet;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use http::Method;
use indexmap::IndexMap;
use serde::Serialize;

use crate::auth::{Account, AccountKeys, Key};
use crate::gate::request::{Caller, Request, RequestContext, SelectorScope};
use crate::gate::rules::Rules;
use crate::gate::selection::{Checks, Part, Selection, ban_selectors};
use crate::gate::state::Gate;
use crate::http::Fields;
use crate::limit::Amount;
use crate::policy::{Cause, Condition, Limit, Policy, Selector, Terms};
use crate::store::Check;
use crate::time::Moment;

/// Bounds one lookup, since an account's keys multiply with a limit's routes.
const MAX_COUNTERS: usize = 2000;

/// What is known of a caller.
#[derive(Clone, Debug, Default)]
pub struct Subject<'a> {
    pub account: Option<&'a Account>,
    pub keys: &'a [Arc<Key>],
    /// One of the account's keys. Without it, each of `keys` that still works is looked up.
    pub key: Option<&'a Key>,
    /// The key itself, where there is no keys file.
    pub unnamed_key: Option<String>,
    pub address: Option<IpAddr>,
    /// The values of any other selectors. Each route and mode is looked up unless one is here.
    pub values: Vec<(Selector, String)>,
}

/// One of a subject's counters.
pub struct Found<'a> {
    pub limit: &'a Limit,
    pub part: Part,
    pub check: Check<'a>,
    pub(in crate::gate) terms: Terms,
    pub(in crate::gate) per: IndexMap<String, String>,
}

/// The counters that were found for a subject.
#[derive(Default)]
pub struct Lookup<'a> {
    pub counters: Vec<Found<'a>>,
    /// Limits whose counters cannot be found without more values.
    pub unknown: Vec<Unknown>,
    /// There were more than [`MAX_COUNTERS`].
    pub is_truncated: bool,
}

/// A limit, and the selectors whose values a look-up lacks for it.
#[derive(Debug, Serialize)]
pub struct Unknown {
    pub limit: String,
    pub needs: Vec<String>,
}

impl Gate {
    pub fn look_up<'a>(
        &self,
        rules: &'a Rules,
        subject: &Subject<'a>,
        limits: impl IntoIterator<Item = &'a Limit>,
    ) -> Lookup<'a> {
        let (now, mut lookup) = (self.store.now(), Lookup::default());
        for limit in limits.into_iter().filter(|limit| limit.cause != Cause::Max) {
            let needs: Vec<String> = limit
                .per
                .iter()
                .filter(|per| !subject.knows(per))
                .map(Selector::to_string)
                .collect();
            // A ban can count by other selectors than its limit does.
            let finds_counters = needs.is_empty();
            let finds_ban =
                limit.ban.is_some() && ban_selectors(limit).all(|per| subject.knows(per));
            if !finds_counters {
                lookup.unknown.push(Unknown { limit: limit.name.to_string(), needs });
                if !finds_ban {
                    continue;
                }
            }
            let is_found = |found: &Found<'_>| {
                if found.part == Part::Ban { finds_ban } else { finds_counters }
            };
            let (callers, mut seen) = (subject.callers(rules, limit, now), HashSet::new());
            for values in subject.value_sets(&rules.policy, limit) {
                for caller in &callers {
                    if lookup.counters.len() >= MAX_COUNTERS {
                        return Lookup { is_truncated: true, ..lookup };
                    }
                    let found = self.counters_of(rules, subject, caller, limit, &values, now);
                    let found = found.into_iter().filter(is_found);
                    lookup.counters.extend(found.filter(|found| seen.insert(found.check.counter)));
                }
            }
        }
        lookup
    }

    /// Goes through the same [`Selection`] as a request does, so it names the same counters.
    fn counters_of<'a>(
        &self,
        rules: &'a Rules,
        subject: &Subject<'a>,
        caller: &Caller<'a>,
        limit: &'a Limit,
        values: &[(Selector, String)],
        now: Moment,
    ) -> Vec<Found<'a>> {
        let address = subject.address.unwrap_or(Ipv4Addr::UNSPECIFIED.into());
        let request =
            Request { method: &Method::GET, target: "/", headers: &Fields::default(), address };
        let mut context = RequestContext::new(&rules.policy, request);
        context.give().values = values;
        context.give().unnamed_key = subject.unnamed_key.as_deref();
        let rules_out = |condition: &Condition| {
            let is_known = match condition.selector {
                Selector::Route | Selector::Mode => value_of(values, &condition.selector).is_some(),
                Selector::Key => subject.key.is_some() || limit.per.contains(&Selector::Key),
                _ => subject.knows(&condition.selector),
            };
            is_known
                && matches!(context.holds(condition, SelectorScope::new(caller, None)), Ok(false))
        };
        let mut checks = Checks::new();
        let selection = Selection::new(&rules.policy, &self.hasher, &context, caller, now);
        if limit.when.iter().any(rules_out)
            || selection.add_at_cost(limit, Amount::ONE, &mut checks).is_err()
        {
            return Vec::new();
        }

        let found = checks.iter().copied().enumerate().map(|(index, check)| {
            let part = Part::of(&check.rule, index == 0);
            let per = labels(limit, part, caller, values);
            Found { limit, part, check, terms: caller.terms(limit), per }
        });
        found.collect()
    }
}

impl<'a> Subject<'a> {
    pub fn of(AccountKeys { account, keys }: &'a AccountKeys) -> Self {
        Self { account: Some(account), keys, ..Self::default() }
    }

    fn knows(&self, selector: &Selector) -> bool {
        match selector {
            Selector::Global | Selector::Route | Selector::Mode => true,
            Selector::Ip => self.address.is_some(),
            Selector::Key | Selector::Account => {
                self.account.is_some() || self.unnamed_key.is_some()
            }
            Selector::Plan if self.account.is_some() => true,
            _ => value_of(&self.values, selector).is_some(),
        }
    }

    /// One caller for each counter that the subject's keys have on this limit.
    fn callers(&self, rules: &'a Rules, limit: &Limit, now: Moment) -> Vec<Caller<'a>> {
        let Some(account) = self.account else {
            let wanted = value_of(&self.values, &Selector::Plan);
            let plan = rules.policy.plans.iter().find(|plan| Some(&*plan.name) == wanted);
            return vec![Caller { plan, ..Caller::default() }];
        };
        let caller = |key| Caller::of(&rules.policy, account, key);
        // The newest first, so that a counter is labelled with the key that a rotation made.
        let working = self.keys.iter().rev().map(|key| &**key).filter(|key| key.works_at(now));
        match self.key {
            None if limit.per.contains(&Selector::Key) => working.map(Some).map(caller).collect(),
            None => {
                // Where every key has the same plan of its own, the account's is never used.
                let newest = working.clone().next();
                let has_common_plan = |one: &&Key| working.clone().all(|key| key.plan == one.plan);
                vec![caller(newest.filter(has_common_plan))]
            }
            key => vec![caller(key)],
        }
    }

    /// The subject's values, once for each route and mode that has a counter on this limit.
    fn value_sets(&self, policy: &Policy, limit: &Limit) -> Vec<Vec<(Selector, String)>> {
        let routes: Vec<String> = limit.routes.iter().map(|route| route.identity()).collect();
        let declared = policy.auth.prefixes.iter().filter_map(|(_, kind)| kind.mode);
        let modes: Vec<String> = declared.map(|mode| mode.name().into()).collect();
        let mut all = vec![self.values.clone()];
        for (selector, mut choices) in [(Selector::Route, routes), (Selector::Mode, modes)] {
            if !limit.per.contains(&selector) || choices.is_empty() {
                continue;
            }
            let stated = value_of(&self.values, &selector);
            choices.retain(|choice| stated.is_none_or(|stated| stated == choice));
            let with = |values: &Vec<_>, choice: &String| {
                [&values[..], &[(selector.clone(), choice.clone())]].concat()
            };
            let spread = all.iter().flat_map(|values| choices.iter().map(|one| with(values, one)));
            all = spread.collect();
        }
        all
    }
}

fn value_of<'v>(values: &'v [(Selector, String)], wanted: &Selector) -> Option<&'v str> {
    values.iter().find(|(selector, _)| selector == wanted).map(|(_, value)| value.as_str())
}

/// Only names from the policy and the keys file, never a value that was sent.
fn labels(
    limit: &Limit,
    part: Part,
    caller: &Caller<'_>,
    values: &[(Selector, String)],
) -> IndexMap<String, String> {
    let label = |selector: &Selector| match (selector, value_of(values, selector)) {
        (Selector::Key, _) => caller.key.map(|key| key.id.to_string()),
        (Selector::Mode, mode) => mode.map(Into::into),
        (Selector::Route, Some(identity)) if part != Part::Ban => {
            limit.routes.iter().find(|route| route.identity() == identity).map(ToString::to_string)
        }
        _ => None,
    };
    limit.per.iter().filter_map(|per| Some((per.to_string(), label(per)?))).collect()
}
