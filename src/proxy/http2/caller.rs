//! A caller's HTTP/2 connection, with a task for each stream.

use std::cell::Cell;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use h2::server::{Builder, SendResponse};
use h2::{Reason, RecvStream};
use http::{Request, Response, StatusCode, Version};
use tokio::time::{Instant, sleep_until, timeout};

use super::stream::{Stream, headers};
use super::{CONNECTION_WINDOW, SEND_BUFFER, STREAM_WINDOW};
use crate::message::{HeadLimits, Length, Malformed, Piece, RequestHead, ResponseHead};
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
    let mut parting = None;
    loop {
        let patience = if parting.is_some() { PARTING } else { limits.idle_timeout.duration() };
        let deadline = last_active.get() + patience;
        let must_part = tokio::select! {
            accepted = connection.accept() => {
                let Some(Ok((request, respond))) = accepted else { return };
                let (worker, last_active) = (worker.clone(), last_active.clone());
                tokio::task::spawn_local(async move {
                    serve_stream(&worker, peer, request, respond).await;
                    last_active.set(Instant::now());
                });
                false
            }
            _ = worker.until_stop(), if parting.is_none() => true,
            () = sleep_until(deadline) => {
                if Rc::strong_count(&last_active) > 1 {
                    last_active.set(Instant::now());
                }
                last_active.get() + patience <= Instant::now()
            }
        };
        if must_part {
            if parting.replace(worker.busy(Lasting::Indefinitely)).is_some() {
                return;
            }
            connection.graceful_shutdown();
            last_active.set(Instant::now());
        }
    }
}

async fn serve_stream(
    worker: &Worker,
    peer: Peer,
    request: Request<RecvStream>,
    respond: SendResponse<Bytes>,
) {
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
            caller.respond(&mut heads.response, Length::Known(body.len() as u64));
            caller.stream.queue(Piece::Data(body.as_bytes()));
            caller.stream.queue(Piece::End(None));
            let flushed = std::future::poll_fn(|cx| caller.stream.poll_flush(cx));
            return drop(timeout(worker.listen().header_timeout.duration(), flushed).await);
        }
    };
    let call = Call::new(worker, peer, &mut caller, &mut alarm, &mut heads, length);
    if call.exchange().await.is_err() {
        caller.respond.send_reset(Reason::INTERNAL_ERROR);
    }
    Heads::give(heads);
}

fn read_head(
    request: &Request<RecvStream>,
    head: &mut RequestHead,
    limits: HeadLimits,
) -> Result<Length, Malformed> {
    (head.method, head.version) = (request.method().clone(), Version::HTTP_2);
    head.fields.clear();
    head.fields.extend(request.headers());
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
