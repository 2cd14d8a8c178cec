//! From a request, a policy and a store to a verdict, and from a verdict to a status, headers and
//! a body. There are no sockets here. The proxy, `test`, `explain` and `replay` all come through
//! this, so they cannot disagree.

mod admission;
mod inspect;
mod queue;
mod refused;
mod request;
mod response;
mod rules;
mod selection;
#[cfg(test)]
mod tests;
mod verdict;

use std::sync::Arc;

pub use inspect::explain::{AppliedLimit, Explanation, LimitFinding};
pub use inspect::lookup::{Found, Lookup, Subject};
pub use refused::Refused;
pub use request::body::BodySource;
pub use request::caller::Caller;
pub use request::context::Request;
pub use request::recorded::{Recall, Replayed, Sent, Who};
pub use response::cors::preflight;
pub use response::headers::is_reserved;
pub use response::refusal::Reply;
pub use rules::Rules;
pub use selection::hasher::{CounterHasher, Part};
pub use verdict::{CheckResult, ConcurrencyPermit, Outcome, Verdict};

use crate::auth::{Busy, KeyHash, Verifier};
use crate::policy::{Action, Cause, KeySource, LimitId};
use crate::store::{Batch, Store};
use admission::delay;
use inspect::allowance;
use queue::Queues;
use request::caller::is_public;
use request::context::RequestContext;
use response::cors;
use response::refusal::ResponseFormat;
use selection::checks::{Selection, candidates};

/// Holds what outlasts a reload. The rules come with each request.
pub struct Gate {
    store: Arc<Store>,
    hasher: CounterHasher,
    verifier: Verifier,
    queues: Queues,
}

impl Gate {
    pub fn new(store: Arc<Store>) -> Self {
        Self {
            hasher: CounterHasher::new(store.secret()),
            store,
            verifier: Verifier::default(),
            queues: Queues::default(),
        }
    }

    pub fn store(&self) -> &Arc<Store> {
        &self.store
    }

    pub fn hasher(&self) -> &CounterHasher {
        &self.hasher
    }

    /// Identifies the caller, then decides and charges all the limits that the request meets.
    ///
    /// If the verdict is not `refused`, call `forwarded`, send the request with the headers of
    /// `inform_origin`, then `settle`, `commit` and `finish`. Otherwise `commit`, and answer
    /// with its `refusal`.
    pub async fn decide<'a>(
        &'a self,
        rules: &'a Rules,
        request: Request<'_>,
        body: &mut impl BodySource,
    ) -> Verdict<'a> {
        let mut verdict = self.undecided(rules, request);
        self.decide_in_place(rules, request, body, &mut verdict).await;
        verdict
    }

    #[inline]
    pub fn undecided<'a>(&'a self, rules: &'a Rules, request: Request<'_>) -> Verdict<'a> {
        Verdict::new(&self.store, &rules.policy, ResponseFormat::of(&rules.policy, request.headers))
    }

    /// [`Gate::decide`] for the proxy. A verdict is over a kilobyte, and each future that returned
    /// one would copy it.
    pub async fn decide_in_place<'a>(
        &self,
        rules: &'a Rules,
        request: Request<'_>,
        body: &mut impl BodySource,
        verdict: &mut Verdict<'a>,
    ) {
        let policy = &rules.policy;
        let mut facts = RequestContext::new(policy, request);
        match self.identify(rules, verdict, &mut facts, body).await {
            Ok(()) if allowance::is_asked_for(policy, &facts) => {
                Box::pin(self.tell_allowance(rules, verdict, &facts)).await;
            }
            Ok(()) => {
                if let Err(refused) = self.admit(verdict, &mut facts, body).await {
                    verdict.refused = Some(refused);
                }
            }
            Err(refused) => Box::pin(self.refuse_unauthenticated(verdict, &facts, refused)).await,
        }
        verdict.admitted = verdict.refused.is_none();
        (verdict.keys, verdict.unnamed_key) = (rules.keys.as_ref(), facts.unnamed_key);
    }

    async fn identify<'a>(
        &self,
        rules: &'a Rules,
        verdict: &mut Verdict<'a>,
        facts: &mut RequestContext<'_>,
        body: &mut impl BodySource,
    ) -> Result<(), Refused<'a>> {
        let policy = &rules.policy;
        if rules.keys.is_none() && !policy.reads_keys {
            return Ok(());
        }
        let is_public = is_public(policy, facts);
        if !is_public && policy.auth.reads_body() {
            for source in &policy.auth.from {
                if let KeySource::Selected(selector) = source {
                    Box::pin(facts.prepare(selector, policy, body)).await?;
                }
            }
        }
        let (sent, keys) = match (facts.key(policy)?, &rules.keys) {
            (Some(sent), Some(keys)) => (sent, keys),
            (None, Some(_)) if !is_public => return Err(Refused::because(Cause::MissingKey)),
            (None, _) => return Ok(()),
            (Some(sent), None) => {
                verdict.caller.kind = policy.auth.kind_of(&sent);
                facts.unnamed_key = Some(sent.into_owned());
                return check_key(verdict, facts, is_public);
            }
        };
        let (mut key, kind) = (keys.with_hash(&KeyHash::of(&sent)), policy.auth.kind_of(&sent));
        if key.is_none() && !keys.slow_hashes().is_empty() {
            let sent = sent.into_owned();
            facts.forget_parsed_body();
            key = match Box::pin(self.verifier.find(keys, &sent, facts.request.address)).await {
                Err(Busy) if !is_public => return Err(Refused::because(Cause::Busy)),
                found => found.unwrap_or_default(),
            };
            verdict.now = self.store.now();
        }
        match key.filter(|key| !key.revoked) {
            Some(key) => verdict.caller = Caller::new(rules, keys.account_of(key), Some(key), kind),
            None if is_public => return Ok(()),
            None => return Err(Refused::because(Cause::InvalidKey)),
        }
        check_key(verdict, facts, is_public)
    }

    async fn admit<'a>(
        &self,
        verdict: &mut Verdict<'a>,
        facts: &mut RequestContext<'_>,
        body: &mut impl BodySource,
    ) -> Result<(), Refused<'a>> {
        self.select(verdict, facts, body).await?;
        if verdict.checks.is_empty() {
            return Ok(());
        }
        if delay::may_delay(verdict) {
            return Box::pin(self.admit_or_queue(verdict, facts, body)).await;
        }
        self.charge(verdict).await
    }

    /// Has the store decide the verdict's checks, once and for all.
    async fn charge(&self, verdict: &mut Verdict<'_>) -> Result<(), Refused<'static>> {
        let batch = Batch { checks: &verdict.checks, patient: false };
        let decision = self.store.admit_into(batch, verdict.now, &mut verdict.states).await;
        verdict.accept(decision.map_err(|_| Refused::because(Cause::StoreUnavailable))?);
        Ok(())
    }

    /// Reads the body for each limit that nothing else rules out.
    async fn read_body<'a>(
        &self,
        verdict: &mut Verdict<'a>,
        candidates: &[LimitId],
        facts: &mut RequestContext<'_>,
        body: &mut impl BodySource,
    ) -> Result<(), Refused<'a>> {
        let policy = verdict.policy;
        for limit in candidates.iter().map(|&id| policy.limit(id)).filter(|limit| limit.reads_body)
        {
            let selection =
                Selection::new(policy, &self.hasher, facts, &verdict.caller, verdict.now);
            // A value that cannot be read is reported when the checks are selected.
            if !matches!(selection.skips(limit, false), Ok(None)) {
                continue;
            }
            for selector in limit.selectors() {
                let Err(refused) = facts.prepare(selector, policy, body).await else { continue };
                let can_forward = facts.has_whole_body() || body.is_too_large(&policy.body);
                if limit.action == Action::Shadow && can_forward {
                    break;
                }
                return Err(refused);
            }
        }
        // A caller must not be able to date its request earlier by sending the body slowly.
        verdict.now = self.store.now();
        Ok(())
    }

    /// Works out the request's checks, reading its body if they need that.
    async fn select<'a>(
        &self,
        verdict: &mut Verdict<'a>,
        facts: &mut RequestContext<'_>,
        body: &mut impl BodySource,
    ) -> Result<(), Refused<'a>> {
        let policy = verdict.policy;
        let candidates = candidates(policy, facts);
        if candidates.iter().any(|&id| policy.limit(id).reads_body) {
            Box::pin(self.read_body(verdict, &candidates, facts, body)).await?;
        }
        let selection = Selection::new(policy, &self.hasher, facts, &verdict.caller, verdict.now);
        selection.add_all(&candidates, &mut verdict.checks)?;
        facts.forget_parsed_body();
        Ok(())
    }

    /// A request refused for its key still spends its address's rates, which is what slows guessing.
    async fn refuse_unauthenticated<'a>(
        &self,
        verdict: &mut Verdict<'a>,
        facts: &RequestContext<'_>,
        refused: Refused<'a>,
    ) {
        let is_unreadable = refused.is_unreadable();
        verdict.refused = Some(refused);
        if is_unreadable {
            return;
        }
        verdict.now = self.store.now();
        let selection =
            Selection::new(verdict.policy, &self.hasher, facts, &verdict.caller, verdict.now);
        selection.add_address_rates(&candidates(verdict.policy, facts), &mut verdict.checks);
        if !verdict.checks.is_empty() {
            // If the store is down, the key is still the reason to give.
            let _ = self.charge(verdict).await;
        }
    }
}

/// On a public route a key that may not be used is as good as none, and no scope is needed.
fn check_key<'a>(
    verdict: &mut Verdict<'a>,
    facts: &mut RequestContext<'_>,
    is_public: bool,
) -> Result<(), Refused<'a>> {
    match verdict.caller.check_status(verdict.policy, facts, verdict.now) {
        Ok(()) if is_public => Ok(()),
        Ok(()) => verdict.caller.check_access(verdict.policy, facts),
        Err(cause) if !is_public => Err(Refused::because(cause)),
        Err(_) => {
            (verdict.caller, facts.unnamed_key) = (Caller::default(), None);
            Ok(())
        }
    }
}
