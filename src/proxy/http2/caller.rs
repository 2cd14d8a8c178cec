//! A caller's HTTP/2 connection, with a task for each stream.

use std::cell::Cell;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use h2::server::{Builder, SendResponse};
use h2::{Reason, RecvStream};
use http::{Method, Request, Response, StatusCode, Version};
use tokio::time::{Instant, interval, sleep_until, timeout};

use super::stream::{Stream, headers};
use super::{CONNECTION_WINDOW, SEND_BUFFER, STREAM_WINDOW};
use crate::http::{Frame, HeadLimits, Length, Malformed, RequestHead, ResponseHead};
use crate::proxy::alarm::Alarm;
use crate::proxy::connection::Peer;
use crate::proxy::exchange::{Call, Heads};
use crate::proxy::flow::{Downstream, Flow, Gone};
use crate::proxy::http1::Io;
use crate::proxy::problem::Problem;
use crate::proxy::worker::{Lasting, Worker};

/// How a connection starts when its caller knows that HTTP/2 is served (RFC 9113, 3.4).
pub const PREFACE: &[u8] = b"PRI * HTTP/2.0";

/// How long a caller with no stream open has to acknowledge GOAWAY.
const PARTING: Duration = Duration::from_millis(500);
const BETWEEN_PARTING_CHECKS: Duration = Duration::from_millis(100);
/// RFC 9113, 8.1 allows a reset to stop a body that has been answered already, but some clients
/// then drop the answer. So the body is read and dropped for this long first.
const LINGER: Duration = Duration::from_secs(2);

type Accepted = (Request<RecvStream>, SendResponse<Bytes>);

pub async fn serve(worker: Rc<Worker>, peer: Peer, io: Box<dyn Io>) {
    let limits = worker.listen();
    let handshake = Builder::new()
        .max_concurrent_streams(limits.max_streams)
        .max_pending_accept_reset_streams(limits.max_resets)
        .max_header_list_size(limits.head.size as u32)
        .initial_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_send_buffer_size(SEND_BUFFER)
        .handshake(io);
    let Ok(Ok(mut connection)) = timeout(limits.header_timeout.duration(), handshake).await else {
        return;
    };
    // Each stream's task holds a clone, and sets it when it ends.
    let last_active = Rc::new(Cell::new(Instant::now()));
    let tasks = || Rc::strong_count(&last_active) - 1;
    let idle_timeout = limits.idle_timeout.duration();
    loop {
        tokio::select! {
            accepted = connection.accept() => {
                if !admit(accepted, &worker, peer, &last_active) {
                    return;
                }
            }
            _ = worker.until_stop() => break,
            () = sleep_until(last_active.get() + idle_timeout) => {
                if tasks() > 0 {
                    last_active.set(Instant::now());
                } else if last_active.get().elapsed() >= idle_timeout {
                    break;
                }
            }
        }
    }
    connection.graceful_shutdown();
    last_active.set(Instant::now());
    let mut _busy = worker.busy(Lasting::Indefinitely);
    let mut checks = interval(BETWEEN_PARTING_CHECKS);
    loop {
        tokio::select! {
            accepted = connection.accept() => {
                if !admit(accepted, &worker, peer, &last_active) {
                    return;
                }
            }
            _ = checks.tick() => {
                // A task ends once its response is queued, which a slow reader may be yet to take.
                let is_flushing = tasks() == 0 && connection.has_streams();
                let (lasting, patience) = match is_flushing {
                    true => (Lasting::Briefly, idle_timeout),
                    false => (Lasting::Indefinitely, PARTING),
                };
                _busy = worker.busy(lasting);
                if tasks() == 0 && last_active.get().elapsed() >= patience {
                    return;
                }
            }
        }
    }
}

/// Starts a task for a new stream, and says whether the connection goes on.
fn admit(
    accepted: Option<Result<Accepted, h2::Error>>,
    worker: &Rc<Worker>,
    peer: Peer,
    last_active: &Rc<Cell<Instant>>,
) -> bool {
    let Some(Ok((request, mut respond))) = accepted else { return false };
    // A reset frees a stream's place at once, though its task may still be reaching the origin.
    let limits = worker.listen();
    if Rc::strong_count(last_active) > limits.max_streams as usize + limits.max_resets {
        respond.send_reset(Reason::REFUSED_STREAM);
        return true;
    }
    let (worker, last_active) = (worker.clone(), last_active.clone());
    tokio::task::spawn_local(async move {
        serve_stream(&worker, peer, request, respond).await;
        last_active.set(Instant::now());
    });
    true
}

async fn serve_stream(
    worker: &Worker,
    peer: Peer,
    request: Request<RecvStream>,
    mut respond: SendResponse<Bytes>,
) {
    // What was taken back before it was looked at is neither charged nor forwarded.
    if respond.poll_reset(&mut Context::from_waker(Waker::noop())).is_ready() {
        return;
    }
    let (mut heads, mut alarm) = (Heads::take(), Alarm::default());
    let stated = read_head(&request, &mut heads.request, worker.listen().head);
    let awaits_continue = heads.request.fields.has_token("expect", "100-continue");
    let mut caller = Caller { stream: Stream::default(), respond, awaits_continue };
    let length = match stated {
        Ok(Length::None) if request.body().is_end_stream() => Length::None,
        Ok(Length::None) => caller.stream.receive(request.into_body(), Length::Chunked),
        Ok(stated) => caller.stream.receive(request.into_body(), stated),
        Err(malformed) => {
            worker.count_malformed(malformed.status());
            let body = Problem::from(malformed).describe(&mut heads.response);
            let is_head = heads.request.method == Method::HEAD;
            let length = if is_head { Length::Described } else { Length::Known };
            caller.respond(&mut heads.response, length(body.len() as u64));
            caller.stream.queue(Frame::Data(body.as_bytes()));
            caller.stream.queue(Frame::End(None));
            let flushed = std::future::poll_fn(|cx| caller.stream.poll_flush(cx));
            return drop(timeout(worker.listen().header_timeout.duration(), flushed).await);
        }
    };
    let call = Call::new(worker, peer, &mut caller, &mut alarm, &mut heads, length);
    if call.exchange().await.is_err() {
        caller.respond.send_reset(Reason::INTERNAL_ERROR);
    }
    Heads::give(heads);
    if !caller.stream.is_finished() {
        let _ = timeout(LINGER, caller.stream.skip_body()).await;
    }
}

fn read_head(
    request: &Request<RecvStream>,
    head: &mut RequestHead,
    limits: HeadLimits,
) -> Result<Length, Malformed> {
    (head.method, head.version) = (request.method().clone(), Version::HTTP_2);
    head.fields.clear();
    // An HTTP/1 origin would not see spaces around a value, so they must not make a new counter.
    let values =
        request.headers().iter().map(|(name, value)| (name, value.as_bytes().trim_ascii()));
    head.fields.extend(values);
    // RFC 9113, 8.2.3: cookies come apart, and an HTTP/1 origin expects one line.
    if head.fields.all("cookie").nth(1).is_some() {
        let joined = head.fields.all("cookie").collect::<Vec<_>>().join(&b"; "[..]);
        head.fields.set("cookie", joined);
    }
    if head.fields.len() > limits.fields {
        return Err(Malformed::TooManyFields);
    }
    if let Some(authority) = request.uri().authority() {
        head.fields.set("host", authority.as_str());
    }
    let target = request.uri().path_and_query().map_or("", |target| target.as_str());
    head.set_target(target, limits)?;
    Length::stated_in(&head.fields)
}

struct Caller {
    stream: Stream,
    respond: SendResponse<Bytes>,
    awaits_continue: bool,
}

fn response(head: &ResponseHead, length: Length) -> Response<()> {
    let mut response = Response::new(());
    *response.status_mut() = head.status;
    *response.headers_mut() = headers(&head.fields, length);
    response
}

impl Downstream for Caller {
    fn flow(&mut self) -> &mut dyn Flow {
        &mut self.stream
    }

    fn invite_body(&mut self) {
        if std::mem::take(&mut self.awaits_continue) {
            self.inform(&ResponseHead { status: StatusCode::CONTINUE, ..ResponseHead::default() });
        }
    }

    fn inform(&mut self, head: &ResponseHead) {
        // This fails only on a stream that was reset, which `poll_gone` reports.
        let _ = self.respond.send_informational(response(head, Length::None));
    }

    fn respond(&mut self, head: &mut ResponseHead, length: Length) {
        match self.respond.send_response(response(head, length), length.is_empty()) {
            Ok(sending) => self.stream.send(sending, length),
            Err(_) => self.stream.fail(),
        }
    }

    fn poll_gone(&mut self, cx: &mut Context<'_>) -> Poll<Gone> {
        let reset = match &mut self.stream.sending {
            Some(sending) => sending.poll_reset(cx),
            None => self.respond.poll_reset(cx),
        };
        reset.map(|_| Gone::Surely)
    }
}
