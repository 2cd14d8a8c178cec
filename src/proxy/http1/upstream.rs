//! One HTTP/1.1 connection to the origin. The request's own task drives it.

use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use http::{Method, StatusCode};

use super::connection::Http1Connection;
use crate::http::{Decoder, Fields, Length, RequestHead, ResponseHead};
use crate::proxy::transport::{BodyStream, Io, TransportError, Upstream};

/// How long before its `Keep-Alive: timeout` a connection is dropped, so that no request meets the
/// close on its way.
const KEEP_ALIVE_MARGIN: Duration = Duration::from_secs(1);

/// Carries one request at a time.
pub struct Http1Upstream {
    connection: Http1Connection,
    method: Method,
    /// It has carried an earlier request, and no byte of this response has arrived.
    may_be_stale: bool,
    keeps_alive: bool,
    /// From the `Keep-Alive` header of the last response.
    reusable_until: Option<Instant>,
}

impl Http1Upstream {
    pub fn new(io: Box<dyn Io>) -> Self {
        Self {
            connection: Http1Connection::new(io),
            method: Method::GET,
            may_be_stale: false,
            keeps_alive: false,
            reusable_until: None,
        }
    }

    pub fn send(&mut self, head: &RequestHead, length: Length) {
        head.write_to(length, self.connection.output());
        self.connection.begin_body(length);
        self.method = head.method.clone();
        self.may_be_stale = std::mem::take(&mut self.keeps_alive);
    }

    /// After both bodies have ended: whether the connection can carry another request.
    pub fn finish(&mut self) -> bool {
        self.connection.input.release_if_empty();
        self.keeps_alive && self.connection.input.bytes().is_empty()
    }

    /// Whether an idle connection is still open and silent, and not about to be closed.
    /// It takes no system call if so.
    pub fn is_open_and_idle(&mut self) -> bool {
        self.reusable_until.is_none_or(|until| Instant::now() < until)
            && self.connection.is_silent()
    }
}

impl Upstream for Http1Upstream {
    fn body(&mut self) -> &mut dyn BodyStream {
        &mut self.connection
    }

    fn poll_head(
        &mut self,
        cx: &mut Context<'_>,
        head: &mut ResponseHead,
    ) -> Poll<Result<Length, TransportError>> {
        loop {
            if !self.connection.input.bytes().is_empty() {
                self.may_be_stale = false;
                if let Some(parsed) = head.parse(self.connection.input.bytes(), &self.method)? {
                    self.connection.input.consume(parsed.size);
                    self.connection.decoder = Decoder::new(parsed.length);
                    self.keeps_alive = parsed.keeps_alive;
                    self.reusable_until = reusable_until(&head.fields);
                    if head.status == StatusCode::SWITCHING_PROTOCOLS {
                        self.connection.begin_body(Length::UntilClose);
                    }
                    return Poll::Ready(Ok(parsed.length));
                }
            }
            ready!(self.connection.poll_fill(cx))?;
        }
    }

    fn may_be_stale(&self) -> bool {
        self.may_be_stale
    }
}

#[inline]
fn reusable_until(fields: &Fields) -> Option<Instant> {
    if !fields.has("keep-alive") {
        return None;
    }
    let seconds: u32 = fields.members("keep-alive").find_map(|parameter| {
        let (name, value) = std::str::from_utf8(parameter).ok()?.split_once('=')?;
        let value = name.trim().eq_ignore_ascii_case("timeout").then_some(value)?;
        value.trim().trim_matches('"').parse().ok()
    })?;
    let timeout = Duration::from_secs(seconds.into());
    Some(Instant::now() + (timeout - KEEP_ALIVE_MARGIN.min(timeout / 2)))
}
