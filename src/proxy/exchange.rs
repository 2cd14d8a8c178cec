//! One request, from its head to the last byte of its response.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::net::IpAddr;
use std::pin::pin;
use std::task::{Context, Poll};

use http::{Method, StatusCode};

use super::alarm::Alarm;
use super::connection::Peer;
use super::flow::{Downstream, Gone};
use super::forward::{Streaming, Unanswered};
use super::headers;
use super::held::{Held, Reader};
use super::spare::Spares;
use super::turn::let_others_catch_up;
use super::worker::{Current, Lasting, Worker};
use crate::auth::caller_address;
use crate::events::Exchange;
use crate::gate::{Outcome, Reply, Request, Rules, Verdict, preflight};
use crate::http::{Fields, Frame, Length, RequestHead, ResponseHead};
use crate::time::Span;

/// A caller that has stopped sending is taken to have hung up once it has waited this long.
const HALF_CLOSED_PATIENCE: Span = Span::millis(100);
/// Heads that grew past this are not kept for reuse.
const MOST_KEPT_BYTES: usize = 8 << 10;

thread_local!(static SPARES: Spares<Box<Heads>> = const { Spares::new() });

#[derive(Default)]
pub struct Heads {
    pub request: RequestHead,
    pub response: ResponseHead,
}

impl Heads {
    pub fn take() -> Box<Self> {
        SPARES.with(Spares::take).unwrap_or_default()
    }

    pub fn give(heads: Box<Self>) {
        if heads.request.fields.capacity() + heads.response.fields.capacity() <= MOST_KEPT_BYTES {
            SPARES.with(|spares| spares.give(heads));
        }
    }
}

/// The caller did not get a whole response, and must be able to tell.
pub struct Cut;

pub struct Call<'c> {
    pub(super) worker: &'c Worker,
    pub(super) peer: Peer,
    pub(super) caller: &'c mut dyn Downstream,
    pub(super) alarm: &'c mut Alarm,
    pub(super) heads: &'c mut Heads,
    /// Of the request's body.
    pub(super) length: Length,
    pub(super) held: Option<Box<Held>>,
    /// The request's headers before they were rewritten for the origin, if any is to be logged.
    as_decided: Option<Box<Fields>>,
}

impl<'c> Call<'c> {
    pub fn new(
        worker: &'c Worker,
        peer: Peer,
        caller: &'c mut dyn Downstream,
        alarm: &'c mut Alarm,
        heads: &'c mut Heads,
        length: Length,
    ) -> Self {
        Self { worker, peer, caller, alarm, heads, length, held: None, as_decided: None }
    }

    pub async fn exchange(mut self) -> Result<(), Cut> {
        let mut _busy = self.worker.busy(Lasting::Briefly);
        let_others_catch_up().await;
        // A response's body may stream for days, so the rules are let go once its head is made.
        let (streaming, patience) = {
            let current = self.worker.current();
            (self.start_response(&current).await?, current.policy().listen.body_timeout)
        };
        let_others_catch_up().await;
        self.alarm.restart();
        let Some(streaming) = streaming else {
            return poll_fn(|cx| match self.caller.flow().poll_flush(cx) {
                Poll::Pending if self.alarm.has_rung(cx, patience) => Poll::Ready(Err(Cut)),
                polled => polled.map_err(|_| Cut),
            })
            .await;
        };
        _busy = self.worker.busy(streaming.lasting);
        self.stream(streaming, patience).await
    }

    /// Queues the response's head, and its body too if that is not the origin's.
    async fn start_response(&mut self, current: &Current) -> Result<Option<Streaming>, Cut> {
        let (policy, store) = (current.policy(), self.worker.shared.node.store());
        let wishes = headers::clean(&mut self.heads.request, self.length);
        if let Some(head) = preflight(policy, &self.heads.request) {
            self.heads.response = head;
            headers::ensure_date(&mut self.heads.response.fields, store.now());
            self.respond_with(&[]);
            return Ok(None);
        }
        let address =
            caller_address(self.peer.address, &self.heads.request.fields, &policy.trusted_proxies);
        let (gate, rules) = (&self.worker.shared.node.gate, &current.config.loaded.rules);
        let mut verdict = gate.undecided(rules, facts(&self.heads.request, address));
        self.decide(rules, address, &mut verdict).await?;
        if let Some(body) = &verdict.own_answer {
            self.answer_itself(&verdict, address, body);
            return Ok(None);
        }
        let mut answer = None;
        if verdict.admitted {
            if policy.reporting.follows_requests && !policy.reporting.logged_values.is_empty() {
                self.as_decided = Some(Box::new(self.heads.request.fields.clone()));
            }
            match self.forward(current, &mut verdict, &wishes).await {
                Ok(answered) => {
                    let ResponseHead { status, fields } = &self.heads.response;
                    verdict.settle(Outcome::Answered { status: *status, headers: fields }).await;
                    answer = Some(answered);
                }
                Err(Unanswered::Because(outcome)) => verdict.settle(outcome).await,
                Err(Unanswered::CallerGone) => {
                    self.record(&verdict, address, None, None);
                    return Err(Cut);
                }
            }
        }
        verdict.commit();
        let Some(answer) = answer.filter(|_| verdict.refused.is_none()) else {
            self.refuse(&verdict, address);
            return Ok(None);
        };
        self.record(&verdict, address, Some(self.heads.response.status), Some(answer.waited));
        Ok(Some(self.pass_on(current, &mut verdict, answer)))
    }

    /// A caller that hangs up while it waits in a queue is forgotten.
    async fn decide<'a>(
        &mut self,
        rules: &'a Rules,
        address: IpAddr,
        verdict: &mut Verdict<'a>,
    ) -> Result<(), Cut> {
        let shared = &self.worker.shared;
        let reader = Reader {
            caller: RefCell::new(&mut *self.caller),
            length: self.length,
            budget: &shared.budget,
            is_reading: Cell::new(false),
            held: Cell::new(None),
        };
        let (request, mut body) = (facts(&self.heads.request, address), &reader);
        let gate = &shared.node.gate;
        let mut deciding = pin!(gate.decide_in_place(rules, request, &mut body, verdict));
        self.alarm.restart();
        poll_fn(|cx| match deciding.as_mut().poll(cx) {
            Poll::Ready(()) => {
                self.held = reader.held.take();
                Poll::Ready(Ok(()))
            }
            Poll::Pending if reader.is_reading.get() => Poll::Pending,
            Poll::Pending if has_hung_up(cx, *reader.caller.borrow_mut(), self.alarm) => {
                Poll::Ready(Err(Cut))
            }
            Poll::Pending => Poll::Pending,
        })
        .await
    }

    fn refuse(&mut self, verdict: &Verdict<'_>, address: IpAddr) {
        let head = &mut self.heads.response;
        head.fields.clear();
        headers::ensure_date(&mut head.fields, verdict.now);
        let unexplained = || Reply { status: StatusCode::BAD_GATEWAY, body: Vec::new() };
        let reply = verdict.refusal(&mut head.fields).unwrap_or_else(unexplained);
        head.status = reply.status;
        self.record(verdict, address, Some(reply.status), None);
        self.respond_with(&reply.body);
    }

    #[cold]
    fn answer_itself(&mut self, verdict: &Verdict<'_>, address: IpAddr, json: &str) {
        let head = &mut self.heads.response;
        head.status = StatusCode::OK;
        head.fields.clear();
        headers::ensure_date(&mut head.fields, verdict.now);
        head.fields.add("Content-Type", "application/json");
        head.fields.add("Cache-Control", "no-store");
        verdict.finish(&mut head.fields);
        self.record(verdict, address, Some(StatusCode::OK), None);
        self.respond_with(json.as_bytes());
    }

    fn respond_with(&mut self, body: &[u8]) {
        let length = match self.heads.response.status {
            StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED => Length::None,
            _ if self.heads.request.method == Method::HEAD => Length::Described(body.len() as u64),
            _ => Length::Known(body.len() as u64),
        };
        self.caller.respond(&mut self.heads.response, length);
        if !length.is_empty() {
            self.caller.flow().queue(Frame::Data(body));
            self.caller.flow().queue(Frame::End(None));
        }
    }

    fn record(
        &mut self,
        verdict: &Verdict<'_>,
        address: IpAddr,
        status: Option<StatusCode>,
        waited: Option<Span>,
    ) {
        let (as_decided, mut request) =
            (self.as_decided.take(), facts(&self.heads.request, address));
        request.headers = as_decided.as_deref().unwrap_or(request.headers);
        let origin_time = waited.map(Span::duration);
        self.worker.recorder.record(&Exchange { request, verdict, status, origin_time });
    }
}

fn facts(head: &RequestHead, address: IpAddr) -> Request<'_> {
    Request { method: &head.method, target: &head.target, headers: &head.fields, address }
}

pub(super) fn has_hung_up(
    cx: &mut Context<'_>,
    caller: &mut dyn Downstream,
    alarm: &mut Alarm,
) -> bool {
    match caller.poll_gone(cx) {
        Poll::Pending => false,
        Poll::Ready(Gone::Surely) => true,
        Poll::Ready(Gone::Perhaps) => alarm.has_rung(cx, HALF_CLOSED_PATIENCE),
    }
}
