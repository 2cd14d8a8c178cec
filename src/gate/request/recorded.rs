//! Requests on their way into a log, and on their way back out of one with some facts missing.

use std::borrow::Cow;

use bytes::Bytes;
use smallvec::SmallVec;

use crate::gate::request::caller::is_public;
use crate::gate::request::context::{RequestContext, SelectorScope, Values};
use crate::gate::selection::checks::{Selection, candidates};
use crate::gate::{Caller, Gate, Refused, Request, Rules, Verdict, allowance};
use crate::limit::Amount;
use crate::policy::{Cause, Cost, KeyKind, Limit, LimitId, Policy, Purpose, Selector};

/// What a request's head carries, read as the limits read it.
pub struct Sent<'r> {
    policy: &'r Policy,
    facts: RequestContext<'r>,
}

impl<'r> Sent<'r> {
    pub fn new(policy: &'r Policy, request: Request<'r>) -> Self {
        Self { policy, facts: RequestContext::new(policy, request) }
    }

    pub fn key(&self) -> Option<Cow<'_, str>> {
        self.facts.key(self.policy).ok().flatten()
    }

    pub fn cost<'l>(&self, limit: &'l Limit) -> &'l Cost {
        cost_on_route(limit, &self.facts)
    }

    pub fn values(&self, selector: &Selector) -> Values<'_> {
        let mut values = Values::new();
        self.facts.add_sent(selector, &mut values);
        values
    }
}

fn cost_on_route<'l>(limit: &'l Limit, facts: &RequestContext<'_>) -> &'l Cost {
    let Cost::ByRoute(costs) = &limit.cost else { return &limit.cost };
    let hit = facts.matches.first(Purpose::Limit(limit.id));
    hit.and_then(|hit| costs.get(&hit.listing.identity)).unwrap_or(&limit.cost)
}

/// Who made a request, as far as its record says.
#[derive(Clone, Copy)]
pub enum Who<'a> {
    /// The record holds the key itself, if that was in the query.
    AsSent,
    Unknown,
    Nobody,
    Known(Caller<'a>),
    /// Something that stands for the key, where there is no keys file.
    Unnamed(&'a str, KeyKind),
    /// The request was refused for its key, and would be again.
    TurnedAway(Cause),
}

/// Whether a record holds what one limit needs.
pub enum Recall {
    Enough,
    /// All but what its cost is worked out from, and the cost itself.
    AtCost(Amount),
    /// The limit is left out of the decision.
    Lacking,
}

pub struct Replayed<'a> {
    pub verdict: Verdict<'a>,
    facts: RequestContext<'a>,
}

impl Replayed<'_> {
    /// The value by which a limit counted the request.
    pub fn value(&self, limit: &Limit, selector: &Selector) -> Option<Cow<'_, str>> {
        let hit = self.facts.matches.first(Purpose::Limit(limit.id));
        self.facts.values(selector, SelectorScope { caller: &self.verdict.caller, hit }).pop()
    }
}

impl Gate {
    /// Made apart from [`Gate::decide_recorded`] for the reason that [`Gate::decide_in_place`] gives.
    #[inline]
    pub fn recalled<'a>(&'a self, rules: &'a Rules, request: Request<'a>) -> Replayed<'a> {
        let facts = RequestContext::new(&rules.policy, request);
        Replayed { verdict: self.undecided(rules, request), facts }
    }

    /// Decides a past request as [`Gate::decide`] would, but holds none in a queue. `recall` is
    /// asked about each limit whose routes match, with its cost on this route and whether the
    /// caller is known.
    pub async fn decide_recorded<'a>(
        &self,
        rules: &'a Rules,
        Replayed { verdict, facts }: &mut Replayed<'a>,
        who: Who<'a>,
        mut body: Bytes,
        mut recall: impl FnMut(&Limit, &Cost, bool) -> Recall,
    ) {
        let policy = &rules.policy;
        let who = match who {
            Who::AsSent if matches!(facts.key(policy), Ok(None)) => Who::Unknown,
            who => who,
        };
        verdict.refused = match who {
            Who::AsSent => self.identify(rules, verdict, facts, &mut body).await.err(),
            Who::Nobody if rules.keys.is_some() && !is_public(policy, facts) => {
                Some(Refused::because(Cause::MissingKey))
            }
            Who::TurnedAway(cause) => Some(Refused::because(cause)),
            Who::Unknown | Who::Nobody => None,
            Who::Known(caller) => {
                verdict.caller = caller;
                None
            }
            Who::Unnamed(key, kind) => {
                (facts.unnamed_key, verdict.caller.kind) = (Some(key.into()), kind);
                None
            }
        };
        if verdict.refused.is_none() && allowance::is_asked_for(policy, facts) {
            verdict.admitted = true;
            return;
        }
        let mut known = Known::default();
        for limit in candidates(policy, facts).into_iter().map(|id| policy.limit(id)) {
            match recall(limit, cost_on_route(limit, facts), !matches!(who, Who::Unknown)) {
                Recall::Enough => known.whole.push(limit.id),
                Recall::AtCost(cost) => known.priced.push((limit, cost)),
                Recall::Lacking => {}
            }
        }
        if let Err(refused) = self.admit_recorded(verdict, facts, &known, &mut body).await {
            verdict.refused = Some(refused);
        }
        verdict.admitted = verdict.refused.is_none();
    }

    async fn admit_recorded<'a>(
        &self,
        verdict: &mut Verdict<'a>,
        facts: &mut RequestContext<'_>,
        known: &Known<'a>,
        body: &mut Bytes,
    ) -> Result<(), Refused<'a>> {
        let policy = verdict.policy;
        let priced = known.priced.iter().map(|(limit, _)| limit.id);
        for id in known.whole.iter().copied().chain(priced) {
            if verdict.refused.is_none() && policy.limit(id).reads_body {
                self.read_body(verdict, &[id], facts, body).await?;
            }
        }
        let selection = Selection::new(policy, &self.hasher, facts, &verdict.caller, verdict.now);
        match &verdict.refused {
            Some(refused) if refused.is_unreadable() => return Ok(()),
            Some(_) => selection.add_address_rates(&known.whole, &mut verdict.checks),
            None => {
                for &(limit, cost) in &known.priced {
                    if selection.skips(limit, true)?.is_none() {
                        selection.add_at_cost(limit, cost, &mut verdict.checks)?;
                    }
                }
                selection.add_all(&known.whole, &mut verdict.checks)?;
            }
        }
        self.charge(verdict).await
    }
}

/// The limits that a record holds the facts for.
#[derive(Default)]
struct Known<'a> {
    whole: SmallVec<[LimitId; 8]>,
    priced: SmallVec<[(&'a Limit, Amount); 2]>,
}
