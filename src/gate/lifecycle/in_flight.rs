//! The state that a request carries from phase to phase.

use std::net::IpAddr;
use std::sync::Arc;

use http::StatusCode;

use super::observer::{LogEntry, Observer};
use crate::gate::refused::Refused;
use crate::gate::request::{ResponseFormat, SavedRequest};
use crate::gate::rules::Rules;
use crate::gate::settlement::{BodyMeter, ConcurrencyPermit, Corrections, Outcome};
use crate::gate::verdict::Verdict;
use crate::http::Fields;
use crate::limit::Amount;
use crate::policy::Cause;
use crate::store::Store;
use crate::time::Span;

/// It is over a kilobyte, so the phases pass it on in a box.
pub struct RequestState<'a> {
    pub store: &'a Arc<Store>,
    pub verdict: Verdict<'a>,
    pub progress: Progress,
    pub slots: Option<Box<ConcurrencyPermit>>,
    /// Present while some charges wait for the response's body.
    pub meter: Option<Box<BodyMeter>>,
    /// Set once the request is decided.
    pub observer: Option<&'a dyn Observer>,
    pub request: Option<Box<SavedRequest>>,
    /// Kept only with `request`.
    pub admitted_costs: Vec<Amount>,
    pub refused_address: Option<IpAddr>,
    pub status: Option<StatusCode>,
    pub origin_time: Option<Span>,
}

/// How far a request has got towards the origin.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Progress {
    /// It has no permit.
    Local,
    /// It has been charged, and is refunded if it is dropped now.
    Permitted,
    /// It could not be sent, and has been settled.
    SendFailed,
    Sent,
    /// It was sent, and all that does not wait for the response's body has been settled.
    Settled,
}

impl<'a> RequestState<'a> {
    /// Allocating first lets the compiler build it in place, and skip the unused room in its lists.
    #[inline(never)]
    pub fn new(store: &'a Arc<Store>, rules: &'a Rules, headers: &Fields) -> Box<Self> {
        let (format, now) = (ResponseFormat::of(&rules.policy, headers), store.now());
        Box::write(
            Box::new_uninit(),
            Self {
                store,
                verdict: Verdict::new(rules, format, now),
                progress: Progress::Local,
                slots: None,
                meter: None,
                observer: None,
                request: None,
                admitted_costs: Vec::new(),
                refused_address: None,
                status: None,
                origin_time: None,
            },
        )
    }

    /// Ends the metering, and gives the corrections for the charges that waited for it.
    pub fn finish_metering(&mut self) -> Corrections {
        let Some(mut meter) = self.meter.take() else { return Corrections::default() };
        meter.finish();
        let outcome = meter.outcome(&self.verdict);
        Corrections::of(&mut self.verdict, outcome, |limit| meter.is_open(limit))
    }

    /// Settles what a request that ends early has left open.
    #[cold]
    fn settle_unfinished(&mut self) {
        let corrections = match self.progress {
            Progress::Permitted => Corrections::of(&mut self.verdict, Outcome::Withdrawn, |_| true),
            Progress::Sent => Corrections::of(&mut self.verdict, Outcome::Abandoned, |_| true),
            _ => self.finish_metering(),
        };
        corrections.settle_detached(self.store, &mut self.verdict);
    }

    /// Puts the charges on record, so that no caller sees a charge that a crash could lose. If the
    /// store cannot, the request becomes refused.
    #[inline]
    pub fn commit(&mut self) {
        if self.store.commit(std::mem::take(&mut self.verdict.offset)).is_err() {
            self.verdict.refused.get_or_insert(Refused::because(Cause::StoreUnavailable));
        }
    }
}

impl Drop for RequestState<'_> {
    fn drop(&mut self) {
        if matches!(self.progress, Progress::Permitted | Progress::Sent) || self.meter.is_some() {
            self.settle_unfinished();
        }
        // If this fails, the store has logged it, and no caller is left to tell.
        let _ = self.store.commit(self.verdict.offset);
        let Some(observer) = self.observer else { return };
        observer.observe(&LogEntry {
            verdict: &self.verdict,
            request: self.request.as_deref().map(SavedRequest::request),
            admitted_costs: &self.admitted_costs,
            refused_address: self.refused_address,
            status: self.status,
            is_unsent: matches!(self.progress, Progress::Permitted | Progress::SendFailed),
            origin_time: self.origin_time,
        });
    }
}
