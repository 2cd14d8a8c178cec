//! The first phase: from a request to a decision.

use super::in_flight::RequestState;
use super::local_response::{Content, LocalResponse};
use super::observer::Observer;
use super::permit::Permit;
use crate::auth::Identity;
use crate::gate::admission::{
    Admission, Interrupted, Recheck, admit_or_queue, authenticate, may_queue,
};
use crate::gate::inspect::read_allowance;
use crate::gate::refused::Refused;
use crate::gate::request::{BodySource, Caller, RequestContext, SavedRequest};
use crate::gate::response::preflight;
use crate::gate::rules::Rules;
use crate::gate::state::Gate;
use crate::gate::verdict::Verdict;
use crate::policy::Cause;
use crate::turn::yield_to_ready_tasks;

/// Owns a request's identity, which the later phases borrow.
pub struct Session<'a> {
    gate: &'a Gate,
    rules: &'a Rules,
    observer: Option<&'a dyn Observer>,
    identity: Identity,
    recheck: Option<Box<Recheck>>,
    yields: bool,
}

/// Whether a request goes to the origin.
#[must_use]
pub enum Decision<'a> {
    Respond(LocalResponse<'a>),
    Forward(Permit<'a>),
}

impl<'a> Decision<'a> {
    pub fn verdict(&self) -> &Verdict<'a> {
        match self {
            Self::Respond(response) => response.verdict(),
            Self::Forward(permit) => permit.verdict(),
        }
    }
}

impl<'a> Session<'a> {
    #[inline]
    pub fn new(gate: &'a Gate, rules: &'a Rules, observer: Option<&'a dyn Observer>) -> Self {
        Self { gate, rules, observer, identity: Identity::default(), recheck: None, yields: false }
    }

    /// Goes on with a request that waited under other rules. See [`LocalResponse::into_recheck`].
    #[inline]
    pub fn resuming(self, recheck: Option<Box<Recheck>>) -> Self {
        Self { recheck, ..self }
    }

    /// If `yields`, the check lets the thread's other tasks run once before it asks the store. See
    /// [`yield_to_ready_tasks`].
    #[inline]
    pub fn yielding(self, yields: bool) -> Self {
        Self { yields, ..self }
    }

    /// Authenticates the caller, then decides and charges all the limits that the request meets,
    /// together. It may wait, for the body or in a queue. If it is dropped meanwhile, the request
    /// is neither charged nor logged.
    pub async fn check<'s>(
        &'s mut self,
        context: &mut RequestContext<'_>,
        body: &mut impl BodySource,
    ) -> Decision<'s> {
        let Self { gate, rules, observer, .. } = *self;
        let mut request = RequestState::new(&gate.store, rules, context.request.headers);
        let verdict = &mut request.verdict;
        if let Some(answer) = preflight(verdict, context.request) {
            let content = Content::Preflight(answer.into());
            return Decision::Respond(LocalResponse { request, content });
        }
        self.identity = Identity::default();
        let authenticated =
            authenticate(gate, rules, context, body, &mut self.identity, &mut verdict.now).await;
        verdict.caller = Caller::new(&rules.policy, &self.identity);
        let mut admission = Admission { gate, rules, verdict, context, body };
        let mut content = Content::Refusal;
        match authenticated {
            Err(refused) => Box::pin(admission.refuse_unauthenticated(refused)).await,
            Ok(()) if admission.context.asks_for_allowance(&rules.policy) => {
                let json = Box::pin(read_allowance(&mut admission)).await;
                content = json.map_or(content, Content::Allowance);
            }
            Ok(()) => match admit(&mut admission, self.recheck.take(), self.yields).await {
                Ok(()) => {}
                Err(Interrupted::Refused(refused)) => verdict.refused = Some(refused),
                Err(Interrupted::Recheck(recheck)) => {
                    verdict.refused = Some(Refused::because(Cause::Busy));
                    content = Content::Recheck(recheck);
                }
            },
        }
        verdict.admitted = verdict.refused.is_none();
        verdict.stored_accounts = gate.stored_accounts(rules);
        request.observer = observer;
        if observer.is_some_and(|observer| observer.reads_requests(&rules.policy)) {
            request.request = Some(SavedRequest::of(context.request).into());
            request.admitted_costs = request.verdict.costs().map(|(_, cost)| cost).collect();
        }
        match content {
            Content::Refusal if request.verdict.admitted => Decision::Forward(Permit::new(request)),
            content => {
                request.refused_address =
                    (!request.verdict.admitted).then_some(context.request.address);
                Decision::Respond(LocalResponse { request, content })
            }
        }
    }
}

#[inline]
async fn admit<'a>(
    admission: &mut Admission<'a, '_, '_, impl BodySource>,
    earlier: Option<Box<Recheck>>,
    yields: bool,
) -> Result<(), Interrupted<'a>> {
    admission.select().await?;
    if may_queue(admission.verdict, admission.context) {
        return Box::pin(admit_or_queue(admission, *earlier.unwrap_or_default())).await;
    }
    drop(earlier);
    if yields {
        yield_to_ready_tasks().await;
    }
    Ok(admission.charge().await?)
}
