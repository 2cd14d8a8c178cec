//! Takes a request through the gate, and then forwards or refuses it.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::net::IpAddr;
use std::pin::pin;
use std::task::Poll;

use http::{Method, StatusCode};

use super::buffered_body::BodyReader;
use super::call::{Aborted, Call, has_hung_up};
use super::forward::ForwardError;
use super::headers;
use super::response::ResponseBody;
use crate::auth::caller_address;
use crate::events::Exchange;
use crate::gate::{Outcome, Reply, Request, Rules, Verdict, preflight};
use crate::http::{Frame, Length, RequestHead, ResponseHead};
use crate::proxy::transport::yield_to_ready_tasks;
use crate::proxy::worker::{StreamKind, WorkerConfig};
use crate::time::Span;

impl Call<'_> {
    pub async fn exchange(mut self) -> Result<(), Aborted> {
        let mut _in_flight = self.worker.in_flight(StreamKind::Finite);
        yield_to_ready_tasks().await;
        // A response's body may stream for days, so the configuration is released once its head is made.
        let (streaming, timeout) = {
            let current = self.worker.current();
            (self.start_response(&current).await?, current.policy().listen.body_timeout)
        };
        yield_to_ready_tasks().await;
        self.deadline.restart();
        let Some(streaming) = streaming else {
            return poll_fn(|cx| match self.caller.body().poll_flush(cx) {
                Poll::Pending if self.deadline.poll_expired(cx, timeout) => {
                    Poll::Ready(Err(Aborted))
                }
                polled => polled.map_err(|_| Aborted),
            })
            .await;
        };
        _in_flight = self.worker.in_flight(streaming.kind);
        self.stream(streaming, timeout).await
    }

    /// Queues the response's head, and its body too if that is not the origin's.
    async fn start_response(
        &mut self,
        current: &WorkerConfig,
    ) -> Result<Option<ResponseBody>, Aborted> {
        let (policy, store) = (current.policy(), self.worker.shared.node.store());
        let options = headers::sanitize(&mut self.heads.request, self.length);
        if let Some(head) = preflight(policy, &self.heads.request) {
            self.heads.response = head;
            headers::ensure_date(&mut self.heads.response.fields, store.now());
            self.respond_with(&[]);
            return Ok(None);
        }
        let address =
            caller_address(self.peer.address, &self.heads.request.fields, &policy.trusted_proxies);
        let (gate, rules) = (&self.worker.shared.node.gate, &current.config.loaded.rules);
        let mut verdict = gate.undecided(rules, gate_request(&self.heads.request, address));
        self.decide(rules, address, &mut verdict).await?;
        if let Some(body) = &verdict.own_answer {
            self.respond_with_json(&verdict, address, body);
            return Ok(None);
        }
        let mut answer = None;
        if verdict.admitted {
            if policy.reporting.follows_requests && !policy.reporting.logged_values.is_empty() {
                self.logged_headers = Some(Box::new(self.heads.request.fields.clone()));
            }
            match self.forward(current, &mut verdict, &options).await {
                Ok(answered) => {
                    let ResponseHead { status, fields } = &self.heads.response;
                    verdict.settle(Outcome::Answered { status: *status, headers: fields }).await;
                    answer = Some(answered);
                }
                Err(ForwardError::Failed(outcome)) => verdict.settle(outcome).await,
                Err(ForwardError::CallerGone) => {
                    self.record(&verdict, address, None, None);
                    return Err(Aborted);
                }
            }
        }
        verdict.commit();
        let Some(answer) = answer.filter(|_| verdict.refused.is_none()) else {
            self.refuse(&verdict, address);
            return Ok(None);
        };
        self.record(&verdict, address, Some(self.heads.response.status), Some(answer.waited));
        Ok(Some(self.send_response_head(current, &mut verdict, answer)))
    }

    /// A caller that hangs up while it waits in a queue is forgotten.
    async fn decide<'a>(
        &mut self,
        rules: &'a Rules,
        address: IpAddr,
        verdict: &mut Verdict<'a>,
    ) -> Result<(), Aborted> {
        let shared = &self.worker.shared;
        let reader = BodyReader {
            caller: RefCell::new(&mut *self.caller),
            length: self.length,
            total: &shared.buffered_bytes,
            is_reading: Cell::new(false),
            buffered: Cell::new(None),
        };
        let (request, mut body) = (gate_request(&self.heads.request, address), &reader);
        let gate = &shared.node.gate;
        let mut deciding = pin!(gate.decide_in_place(rules, request, &mut body, verdict));
        self.deadline.restart();
        poll_fn(|cx| match deciding.as_mut().poll(cx) {
            Poll::Ready(()) => {
                self.buffered = reader.buffered.take();
                Poll::Ready(Ok(()))
            }
            Poll::Pending if reader.is_reading.get() => Poll::Pending,
            Poll::Pending if has_hung_up(cx, *reader.caller.borrow_mut(), self.deadline) => {
                Poll::Ready(Err(Aborted))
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
    fn respond_with_json(&mut self, verdict: &Verdict<'_>, address: IpAddr, json: &str) {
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
            self.caller.body().queue(Frame::Data(body));
            self.caller.body().queue(Frame::End(None));
        }
    }

    fn record(
        &mut self,
        verdict: &Verdict<'_>,
        address: IpAddr,
        status: Option<StatusCode>,
        waited: Option<Span>,
    ) {
        let (logged_headers, mut request) =
            (self.logged_headers.take(), gate_request(&self.heads.request, address));
        request.headers = logged_headers.as_deref().unwrap_or(request.headers);
        let origin_time = waited.map(Span::duration);
        self.worker.recorder.record(&Exchange { request, verdict, status, origin_time });
    }
}

fn gate_request(head: &RequestHead, address: IpAddr) -> Request<'_> {
    Request { method: &head.method, target: &head.target, headers: &head.fields, address }
}
