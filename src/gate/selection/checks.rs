//! Which limits a request meets, and the checks that the store is to make for them.

use std::cell::OnceCell;
use std::sync::{Arc, LazyLock};

use super::hasher::{Cardinality, CounterHasher, Owner, OwnerHash, Part};
use super::list::Checks;
use crate::billing::{LedgerEntry, Tariff};
use crate::gate::refused::Refused;
use crate::gate::request::{Caller, RequestContext, SelectorScope};
use crate::limit::{Amount, Rate, Rule};
use crate::policy::{
    Action, Algorithm, Allowance, Cause, Condition, Cost, Hit, Limit, LimitId, Policy, Purpose,
    Resets, Selector, Starts, Terms,
};
use crate::store::{Check, Mode};
use crate::time::{Moment, Span};

/// The account that a quota is billed to when all callers share it.
static EVERYONE: LazyLock<Arc<str>> = LazyLock::new(|| "*".into());

/// What a limit's ban counts by: its `per` without the selectors that many callers share, or the
/// address if that leaves none.
pub fn ban_selectors(limit: &Limit) -> impl Iterator<Item = &Selector> + Clone {
    let own = limit.per.iter().filter(|selector| !selector.is_shared_by_many());
    let fallback = own.clone().next().is_none().then_some(&Selector::Ip);
    own.chain(fallback)
}

/// Why a limit whose routes match does not apply.
#[derive(Clone, Copy, Debug)]
pub enum Skipped<'a> {
    /// It is per key or account, and the request is on a public route with no key.
    NoKey,
    Unlimited,
    When(&'a Condition),
}

/// Works out one request's checks.
pub struct Selection<'a, 's, 'r> {
    pub(super) policy: &'a Policy,
    pub(super) hasher: &'s CounterHasher,
    pub(super) context: &'s RequestContext<'r>,
    pub(super) caller: &'s Caller<'a>,
    now: Moment,
    account_name: OnceCell<OwnerHash>,
    pub(super) key_name: Option<OwnerHash>,
}

impl<'a, 's, 'r> Selection<'a, 's, 'r> {
    pub fn new(
        policy: &'a Policy,
        hasher: &'s CounterHasher,
        context: &'s RequestContext<'r>,
        caller: &'s Caller<'a>,
        now: Moment,
    ) -> Self {
        let (account_name, key_name) = match (caller.account, caller.key) {
            (Some(account), Some(key)) => {
                let names = hasher.of_key(account, key);
                (OwnerHash(names.account).into(), Some(OwnerHash(names.key)))
            }
            _ => Default::default(),
        };
        Self { policy, hasher, context, caller, now, account_name, key_name }
    }

    /// The checks of every limit that applies. The body must have been prepared for them.
    pub fn add_all(
        &self,
        candidates: &[LimitId],
        checks: &mut Checks<'a>,
    ) -> Result<(), Refused<'static>> {
        for &id in candidates {
            let limit = self.policy.limit(id);
            if limit.action != Action::Shadow {
                self.add(limit, checks)?;
            } else if self.context.is_prepared_for(limit) {
                // A shadow limit must not affect the caller, so an unreadable value skips it.
                let _ = self.add(limit, checks);
            }
        }
        self.add_other_bans(checks);
        Ok(())
    }

    /// The checks that remain for a request that is refused for its key: its address's rates.
    pub fn add_address_rates(&self, candidates: &[LimitId], checks: &mut Checks<'a>) {
        for limit in candidates.iter().map(|&id| self.policy.limit(id)) {
            if limit.cause == Cause::Rate
                && limit.per.contains(&Selector::Ip)
                && !limit.is_per_caller
                && !limit.reads_body
            {
                // The request is refused anyway, and its key is the better reason to give.
                let _ = self.add(limit, checks);
            }
        }
        self.add_other_bans(checks);
    }

    /// Why a candidate is skipped, as far as that can be told with or without the body.
    pub fn skips(
        &self,
        limit: &'a Limit,
        has_body: bool,
    ) -> Result<Option<Skipped<'a>>, Refused<'static>> {
        if limit.is_per_caller && !self.caller.has_key() && self.context.is_public(self.policy) {
            return Ok(Some(Skipped::NoKey));
        }
        let is_unlimited = limit.cause != Cause::Quota && self.caller.terms(limit).unlimited;
        if is_unlimited {
            return Ok(Some(Skipped::Unlimited));
        }
        let can_tell =
            |selector: &Selector| (has_body || !selector.reads_body()) && !selector.names_element();
        for condition in limit.when.iter().filter(|condition| can_tell(&condition.selector)) {
            if !self.context.holds(condition, self.scope(limit))? {
                return Ok(Some(Skipped::When(condition)));
            }
        }
        Ok(None)
    }

    pub fn add(&self, limit: &'a Limit, checks: &mut Checks<'a>) -> Result<(), Refused<'static>> {
        match limit.cost {
            _ if self.skips(limit, true)?.is_some() => Ok(()),
            Cost::Fixed(cost) if !limit.reads_body && limit.cause != Cause::Max => {
                self.add_at_cost(limit, cost, checks)
            }
            _ => self.add_measured(limit, checks),
        }
    }

    /// A limit's checks, whatever its conditions say.
    pub fn add_at_cost(
        &self,
        limit: &'a Limit,
        cost: Amount,
        checks: &mut Checks<'a>,
    ) -> Result<(), Refused<'static>> {
        self.add_counters(limit, &self.owner(limit, Part::Main, self.scope(limit))?, cost, checks);
        self.add_ban(limit, checks)
    }

    /// One owner's counter, and its burst's.
    #[inline(always)]
    pub(super) fn add_counters(
        &self,
        limit: &'a Limit,
        owner: &Owner,
        cost: Amount,
        checks: &mut Checks<'a>,
    ) {
        let terms = self.caller.terms(limit);
        let is_simple = limit.cause != Cause::Rate || matches!(limit.per[..], [Selector::Key]);
        let usual = if is_simple { terms } else { self.caller.owners_terms(limit, self.policy) };
        let (usual_rate, usual_burst) = usual.windows();
        let rule = self.rule(limit, terms);
        let mut main = check(limit, &owner.in_window(&rule, usual_rate), Part::Main, rule, cost);
        if let Allowance::Quota { overage, .. } = terms.allowance {
            self.add_overage(limit, overage.filter(|_| !terms.unlimited), &mut main);
            if main.mode == Mode::Enforce && terms.unlimited {
                main.mode = Mode::Meter;
            }
        }
        checks.push(main);
        if let Allowance::Rate { burst: Some(burst), .. } = terms.allowance {
            let rule = Rule::Sliding(burst);
            checks.push(check(
                limit,
                &owner.in_window(&rule, usual_burst),
                Part::Burst,
                rule,
                cost,
            ));
        }
    }

    #[inline]
    pub(super) fn add_ban(
        &self,
        limit: &Limit,
        checks: &mut Checks<'a>,
    ) -> Result<(), Refused<'static>> {
        if limit.ban.is_some() {
            checks.extend(self.ban(limit)?);
        }
        Ok(())
    }

    fn ban(&self, limit: &Limit) -> Result<Option<Check<'a>>, Refused<'static>> {
        let Some(ban) = limit.ban.filter(|_| limit.is_visible()) else { return Ok(None) };
        let rule = Rule::Ban { after: ban.after, duration: ban.duration };
        Ok(Some(check(
            limit,
            &self.owner(limit, Part::Ban, self.scope(limit))?,
            Part::Ban,
            rule,
            Amount::ONE,
        )))
    }

    /// A ban also holds on routes that its limit does not cover, if the request has the ban's values.
    fn add_other_bans(&self, checks: &mut Checks<'a>) {
        for limit in self.policy.banning_everywhere.iter().map(|&id| self.policy.limit(id)) {
            let is_present =
                |selector| !self.context.values(selector, self.scope(limit)).is_empty();
            if checks.iter().all(|check| check.group != limit.id.0)
                && ban_selectors(limit).all(is_present)
            {
                checks.extend(self.ban(limit).ok().flatten());
            }
        }
    }

    pub(super) fn scope(&self, limit: &Limit) -> SelectorScope<'s> {
        let hit: Option<Hit<'s>> = self.context.matches.first(Purpose::Limit(limit.id));
        SelectorScope::new(self.caller, hit)
    }

    fn rule(&self, limit: &Limit, terms: Terms) -> Rule {
        match (terms.allowance, limit.algorithm) {
            (Allowance::Rate { rate, .. }, Algorithm::Sliding) => Rule::Sliding(rate),
            (Allowance::Rate { rate, .. }, Algorithm::Fixed)
                if limit.starts == Starts::FirstRequest =>
            {
                Rule::FromFirst(rate)
            }
            (Allowance::Rate { rate, .. }, Algorithm::Fixed) => Rule::Fixed(rate),
            (Allowance::Rate { rate, capacity, .. }, Algorithm::Bucket) => {
                Rule::Bucket { rate, capacity: capacity.unwrap_or(rate.units) }
            }
            (Allowance::Concurrent(limit), _) => Rule::Concurrent { limit },
            // Only a cost that is over it is checked, and that fits no window.
            (Allowance::Max(units), _) => Rule::Sliding(Rate { units, window: Span::millis(1) }),
            (Allowance::Quota { quota, .. }, _) => {
                let follows_account = limit.resets == Resets::Anniversary && limit.is_per_caller;
                let anchor = self
                    .caller
                    .account
                    .filter(|_| follows_account)
                    .and_then(|account| account.billing_anchor);
                let period =
                    self.caller.calendar(limit, self.policy).period(quota.unit, anchor, self.now);
                Rule::Quota {
                    limit: if terms.unlimited { Amount::MAX } else { quota.units },
                    period,
                }
            }
        }
    }

    /// For a ban, this hashes the values of [`ban_selectors`].
    #[inline(always)]
    pub(super) fn owner(
        &self,
        limit: &Limit,
        part: Part,
        scope: SelectorScope<'_>,
    ) -> Result<Owner, Refused<'static>> {
        let is_wanted = |selector: &&Selector| part != Part::Ban || !selector.is_shared_by_many();
        let is_known = self.caller.account.is_some();
        let (mut name, mut shard_key, mut is_bounded) = (None, None, true);
        for selector in limit.per.iter().filter(is_wanted) {
            let next = match selector {
                Selector::Ip => {
                    *shard_key.insert(self.hasher.address(self.context.request.address))
                }
                Selector::Account => self.account_name(),
                Selector::Key => self.key_name.unwrap_or_else(|| self.account_name()),
                _ => self.hasher.value(self.context.value(selector, scope)?.as_deref()),
            };
            is_bounded &= match selector {
                Selector::Key | Selector::Account => is_known,
                _ => selector.is_shared_by_many(),
            };
            name = Some(name.map_or(next, |name| self.hasher.joined(name, next)));
        }
        let cardinality = match name {
            Some(_) if is_bounded => Cardinality::Bounded,
            Some(_) if is_known && limit.is_per_caller => Cardinality::WithinAccount,
            _ => Cardinality::Unbounded,
        };
        let name = name.unwrap_or_else(|| self.hasher.address(self.context.request.address));
        let shard_key =
            if limit.is_per_caller { self.account_name() } else { shard_key.unwrap_or(name) };
        Ok(Owner { name, shard_key, cardinality, other_window: None })
    }

    pub(super) fn account_name(&self) -> OwnerHash {
        *self.account_name.get_or_init(|| match self.caller.account {
            Some(account) => self.hasher.account(&account.name),
            None => self.hasher.value(self.context.unnamed_key(self.caller)),
        })
    }

    /// Says whom a quota's check is billed to, and how far past the quota it may go.
    #[inline]
    fn add_overage(&self, limit: &'a Limit, tariff: Option<Tariff>, check: &mut Check<'a>) {
        if limit.is_billed(self.caller.account.is_some()) {
            check.ledger = Some(self.ledger_entry(limit, tariff));
        }
        match (tariff, &mut check.rule) {
            (Some(tariff), _) if tariff.cap().is_none() && check.mode == Mode::Enforce => {
                check.mode = Mode::Meter;
            }
            // With no ledger to hold to the cap, the units that it pays for are part of the quota.
            (Some(tariff), Rule::Quota { limit, .. })
                if tariff.cap().is_some() && check.ledger.is_none() =>
            {
                *limit += tariff.capped_units();
            }
            _ => {}
        }
    }

    /// A bill holds only the names of accounts, keys and plans, never a value that a caller sent.
    #[inline]
    fn ledger_entry(&self, limit: &'a Limit, tariff: Option<Tariff>) -> LedgerEntry<'a> {
        let account = self.caller.account.filter(|_| limit.is_per_caller);
        let key = self.caller.key.filter(|_| limit.per.contains(&Selector::Key));
        // Callers of many plans can share a quota. Only a plan that changes it is then a change of terms.
        let plan = self.caller.plan.filter(|plan| {
            tariff.is_some() && (limit.is_per_caller || plan.overrides.get(limit.id).is_some())
        });
        LedgerEntry {
            account: account.map_or_else(|| &*EVERYONE, |account| &account.name),
            key: key.map(|key| &key.counts_as),
            limit: &limit.name,
            tariff,
            plan: plan.map(|plan| plan.billed_as),
            day: self.caller.calendar(limit, self.policy).day(self.now),
            zone: self.caller.calendar(limit, self.policy).zone(),
        }
    }
}

#[inline(always)]
pub(super) fn check<'a>(
    limit: &Limit,
    owner: &Owner,
    part: Part,
    rule: Rule,
    cost: Amount,
) -> Check<'a> {
    let ids = owner.counters(limit, part, &rule);
    Check {
        counter: ids.own,
        overflow: ids.overflow,
        rule,
        cost,
        mode: match limit.action {
            Action::Refuse | Action::Delay { .. } => Mode::Enforce,
            Action::Shadow => Mode::Shadow,
            Action::Flag { .. } => Mode::Meter,
        },
        count_refused: limit.count_refused && part != Part::Ban,
        group: limit.id.0,
        ledger: None,
    }
}
