//! Takes a request through the gate, and then forwards or refuses it.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;

use http::{Method, StatusCode};

use super::buffered_body::BodyReader;
use super::call::{Aborted, Call, has_hung_up};
use super::forward::ForwardError;
use super::headers::{self, ConnectionOptions};
use super::rejection::Rejection;
use super::response::{BodyObserver, RelayedBody};
use crate::auth::caller_address;
use crate::gate::{Decision, Pending, Recheck, Request, RequestContext, Session};
use crate::http::{Frame, Length, RequestHead};
use crate::policy::Policy;
use crate::proxy::in_flight::StreamKind;
use crate::proxy::worker::WorkerConfig;
use crate::turn::yield_to_ready_tasks;

/// How a request is answered, once its response's head is queued.
enum Started<'s> {
    /// headgate's own response, which is queued whole.
    Local,
    Relayed(RelayedBody, Pending<'s>),
    /// Nothing is queued: the rules were replaced while the request waited.
    Recheck(Box<Recheck>),
}

impl Call<'_> {
    pub async fn exchange(mut self) -> Result<(), Aborted> {
        let worker = self.worker;
        let mut in_flight = worker.in_flight(StreamKind::Finite);
        yield_to_ready_tasks().await;
        let options = headers::sanitize(&mut self.heads.request, self.length);
        let mut recheck = None;
        // A body may stream for days, so the configuration is released with this loop if it can be.
        let (relayed, timeout) = loop {
            let current = worker.current();
            let (gate, rules) = (&worker.shared.node.gate, &current.config.loaded.rules);
            let timeout = rules.policy.listen.body_timeout;
            let mut session = Session::new(gate, rules, Some(&worker.recorder))
                .resuming(recheck)
                .yielding(worker.batches_decisions());
            match self.start_response(&current, &mut session, &options).await? {
                Started::Recheck(again) => recheck = Some(again),
                Started::Local => break (None, timeout),
                Started::Relayed(body, pending) => match pending.detach() {
                    Ok(pending) => break (Some((body, pending)), timeout),
                    Err(metered) => {
                        in_flight.set_kind(body.kind);
                        return Box::pin(self.stream_metered(body, metered, timeout)).await;
                    }
                },
            }
        };
        worker.yield_to_other_exchanges().await;
        let Some((mut body, mut pending)) = relayed else { return self.flush(timeout).await };
        in_flight.set_kind(body.kind);
        self.stream(&mut body, BodyObserver::Plain(&mut pending), timeout).await?;
        if body.has_upload_left() {
            Box::pin(self.finish_upload(&mut body, timeout)).await?;
        }
        body.release_connection();
        Ok(())
    }

    async fn start_response<'s>(
        &mut self,
        current: &WorkerConfig,
        session: &'s mut Session<'_>,
        options: &ConnectionOptions,
    ) -> Result<Started<'s>, Aborted> {
        let Some(decision) = self.decide(current.policy(), session).await? else {
            let body = Rejection::STOPPING.describe(&mut self.heads.response);
            self.heads.response.fields.add("Retry-After", "1");
            self.respond_with(body.as_bytes());
            return Ok(Started::Local);
        };
        let local = match decision {
            Decision::Respond(local) => match local.into_recheck() {
                Ok(recheck) => return Ok(Started::Recheck(recheck)),
                Err(local) => local,
            },
            Decision::Forward(mut permit) => {
                self.worker.yield_to_other_exchanges().await;
                match self.forward(current, &mut permit, options).await {
                    Ok(answer) => match self.send_response_head(current, permit, answer).await {
                        Ok((body, pending)) => return Ok(Started::Relayed(body, pending)),
                        Err(local) => local,
                    },
                    Err(ForwardError::Failed(failure)) => {
                        Box::pin(permit.on_failure(failure)).await
                    }
                    Err(ForwardError::CallerGone) => return Err(Aborted),
                }
            }
        };
        let head = &mut self.heads.response;
        head.fields.clear();
        headers::ensure_date(&mut head.fields, local.verdict().now);
        let body = local.write(head);
        self.respond_with(&body);
        Ok(Started::Local)
    }

    /// If the caller hangs up while the request waits, the check is dropped. So it is, with
    /// `None`, if the proxy stops.
    async fn decide<'s>(
        &mut self,
        policy: &Policy,
        session: &'s mut Session<'_>,
    ) -> Result<Option<Decision<'s>>, Aborted> {
        let reader = BodyReader {
            caller: RefCell::new(&mut *self.caller),
            length: self.length,
            total: &self.worker.shared.buffered_bytes,
            is_reading: Cell::new(false),
            buffered: Cell::new(self.buffered.take()),
        };
        let RequestHead { method, target, fields: headers, .. } = &self.heads.request;
        let address = caller_address(self.peer.address, headers, policy);
        let mut context = RequestContext::new(policy, Request { method, target, headers, address });
        let mut body = &reader;
        let mut checking = pin!(session.check(&mut context, &mut body));
        self.deadline.restart();
        let (interrupts, mut interrupt) = (&self.worker.interrupts, None);
        let mut may_yield = self.worker.batches_decisions();
        poll_fn(|cx| match checking.as_mut().poll(cx) {
            Poll::Ready(decision) => {
                self.buffered = reader.buffered.take();
                Poll::Ready(Ok(Some(decision)))
            }
            // Most checks only yield, and need no watching. Any other is watched from the next poll.
            Poll::Pending if std::mem::take(&mut may_yield) => {
                cx.waker().wake_by_ref();
                Poll::Pending
            }
            Poll::Pending
                if interrupt.get_or_insert_with(|| interrupts.register(None)).poll_raised(cx) =>
            {
                Poll::Ready(Ok(None))
            }
            Poll::Pending if reader.is_reading.get() => Poll::Pending,
            Poll::Pending if has_hung_up(cx, *reader.caller.borrow_mut(), self.deadline) => {
                Poll::Ready(Err(Aborted))
            }
            Poll::Pending => Poll::Pending,
        })
        .await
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
}
