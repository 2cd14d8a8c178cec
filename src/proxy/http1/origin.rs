//! One HTTP/1.1 connection to the origin. The request's own task drives it.

use std::task::{Context, Poll, Waker, ready};

use http::{Method, StatusCode};

use super::{Io, Wire};
use crate::http::{Decoder, Length, RequestHead, ResponseHead};
use crate::proxy::flow::{Fault, Flow, Upstream};

pub struct Origin {
    wire: Wire,
    method: Method,
    /// It has carried an earlier request, and nothing has come of this one.
    may_be_stale: bool,
    keeps_alive: bool,
}

impl Origin {
    pub fn new(io: Box<dyn Io>) -> Self {
        Self { wire: Wire::new(io), method: Method::GET, may_be_stale: false, keeps_alive: false }
    }

    pub fn send(&mut self, head: &RequestHead, length: Length) {
        head.write_to(length, self.wire.output());
        self.wire.begin_body(length);
        self.method = head.method.clone();
        self.may_be_stale = std::mem::take(&mut self.keeps_alive);
    }

    /// After both bodies have ended: whether the connection can carry another request.
    pub fn finish(&mut self) -> bool {
        self.wire.input.release_if_empty();
        self.keeps_alive && self.wire.input.bytes().is_empty()
    }

    /// Whether an idle connection is still open and silent. It takes no system call if so.
    pub fn is_quiet(&mut self) -> bool {
        self.wire.poll_fill(&mut Context::from_waker(Waker::noop())).is_pending()
    }
}

impl Upstream for Origin {
    fn flow(&mut self) -> &mut dyn Flow {
        &mut self.wire
    }

    fn poll_head(
        &mut self,
        cx: &mut Context<'_>,
        head: &mut ResponseHead,
    ) -> Poll<Result<Length, Fault>> {
        loop {
            if !self.wire.input.bytes().is_empty() {
                self.may_be_stale = false;
                if let Some(parsed) = head.parse(self.wire.input.bytes(), &self.method)? {
                    self.wire.input.consume(parsed.size);
                    self.wire.decoder = Decoder::new(parsed.length);
                    self.keeps_alive = parsed.keeps_alive;
                    if head.status == StatusCode::SWITCHING_PROTOCOLS {
                        self.wire.begin_body(Length::UntilClose);
                    }
                    return Poll::Ready(Ok(parsed.length));
                }
            }
            ready!(self.wire.poll_fill(cx))?;
        }
    }

    fn may_be_stale(&self) -> bool {
        self.may_be_stale
    }
}
