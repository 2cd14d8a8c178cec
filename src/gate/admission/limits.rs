//! Selects a request's checks, and has the store decide them.

use super::retries::apply_retries;
use super::unsettled;
use crate::auth::Account;
use crate::gate::queue::QueuePosition;
use crate::gate::refused::Refused;
use crate::gate::request::{BodySource, RequestContext};
use crate::gate::rules::Rules;
use crate::gate::selection::Selection;
use crate::gate::state::Gate;
use crate::gate::verdict::Verdict;
use crate::policy::{Action, Cause, LimitId};
use crate::store::Batch;
use crate::time::Moment;

/// One request on its way to a verdict.
pub struct Admission<'a, 'w, 'r, B> {
    pub gate: &'a Gate,
    pub rules: &'a Rules,
    pub verdict: &'w mut Verdict<'a>,
    pub context: &'w mut RequestContext<'r>,
    pub body: &'w mut B,
}

/// Why admission stopped before the store decided.
pub enum Interrupted<'a> {
    Refused(Refused<'a>),
    Recheck(Box<Recheck>),
}

impl<'a> From<Refused<'a>> for Interrupted<'a> {
    fn from(refused: Refused<'a>) -> Self {
        Self::Refused(refused)
    }
}

/// A request whose rules were replaced while it waited, for its body or in a queue. It has been
/// charged nothing, and keeps its position for a check under the new rules.
#[derive(Default)]
pub struct Recheck {
    /// When it first tried a limit that queues. `max_wait` counts from then.
    pub(super) queued_at: Option<Moment>,
    pub(super) position: Option<QueuePosition>,
}

impl<'a, B: BodySource> Admission<'a, '_, '_, B> {
    /// Whether the rules or the caller's account have changed since the request was authenticated.
    pub(super) fn is_stale(&self) -> bool {
        self.rules.is_replaced() || self.verdict.caller.account.is_some_and(Account::is_outdated)
    }

    /// Works out the request's checks, reading its body if they need that.
    #[inline]
    pub async fn select(&mut self) -> Result<(), Interrupted<'a>> {
        let policy = self.verdict.policy;
        let candidates = self.context.candidates(policy);
        if candidates.iter().any(|&id| policy.limit(id).reads_body) {
            Box::pin(self.read_body(&candidates)).await?;
        }
        if self.context.has_whole_body() && self.is_stale() {
            return Err(Interrupted::Recheck(Box::default()));
        }
        let Verdict { caller, checks, now, .. } = self.verdict;
        Selection::new(policy, &self.gate.hasher, self.context, caller, *now)
            .add_all(&candidates, checks)?;
        unsettled::add_trackers(policy, checks);
        // Replay and explain read the values again afterwards.
        if self.context.given().is_none() {
            self.context.forget_parsed_body();
        }
        if checks.notes().is_some_and(|notes| !notes.unread_markers.is_empty()) {
            Box::pin(apply_retries(&self.gate.store, checks)).await;
        }
        Ok(())
    }

    /// Reads the body for each limit that nothing else rules out.
    async fn read_body(&mut self, candidates: &[LimitId]) -> Result<(), Refused<'a>> {
        let Self { gate, verdict, context, body, .. } = self;
        let policy = verdict.policy;
        for limit in candidates.iter().map(|&id| policy.limit(id)).filter(|limit| limit.reads_body)
        {
            let selection =
                Selection::new(policy, &gate.hasher, context, &verdict.caller, verdict.now);
            // A value that cannot be read is reported when the checks are selected.
            if !matches!(selection.skips(limit, false), Ok(None)) {
                continue;
            }
            if let Err(refused) = context.prepare_limit(limit, &verdict.caller, policy, *body).await
            {
                let can_forward = context.has_whole_body() || body.is_too_large(&policy.body);
                if limit.action != Action::Shadow || !can_forward {
                    return Err(refused);
                }
            }
        }
        // A caller must not be able to date its request earlier by sending the body slowly.
        verdict.now = gate.store.now();
        Ok(())
    }

    /// Has the store decide the checks. A refusal here is final, and counts as one.
    #[inline]
    pub async fn charge(&mut self) -> Result<(), Refused<'static>> {
        let verdict = &mut *self.verdict;
        if verdict.checks.is_empty() {
            return Ok(());
        }
        if verdict.checks.iter().any(unsettled::is_tracker) {
            return Box::pin(unsettled::charge(&self.gate.store, verdict)).await;
        }
        let batch = Batch { checks: &verdict.checks, will_retry: false };
        let decision = self.gate.store.admit_into(batch, verdict.now, &mut verdict.states).await;
        verdict.accept(decision.map_err(|_| Refused::because(Cause::StoreUnavailable))?);
        Ok(())
    }

    /// Selects only the rates that count by address.
    pub fn select_address_rates(&mut self) {
        let Verdict { policy, caller, checks, now, .. } = self.verdict;
        Selection::new(policy, &self.gate.hasher, self.context, caller, *now)
            .add_address_rates(&self.context.candidates(policy), checks);
    }

    /// A request that is refused for its key still spends its address's rates, which slows guessing.
    pub async fn refuse_unauthenticated(&mut self, refused: Refused<'a>) {
        let is_unreadable = refused.is_unreadable();
        self.verdict.key_cause = Some(refused.cause);
        self.verdict.refused = Some(refused);
        if !is_unreadable {
            self.select_address_rates();
            // If the store is down, the key is still the reason to give.
            let _ = self.charge().await;
        }
    }
}
