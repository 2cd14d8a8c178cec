//! Reads and drops the rest of a request that has been answered.
//!
//! Closing a socket with unread input resets the connection, and a client that writes its whole
//! body before it reads would never see the response. In HTTP/2 a reset is allowed (RFC 9113, 8.1),
//! but some clients then drop the response too.

use std::future::poll_fn;
use std::task::{Context, Poll, ready};

use tokio::time::timeout;

use crate::time::Span;

/// The longest pause in what is being dropped.
pub const LINGER_PAUSE: Span = Span::seconds(5);

/// Calls `discard` until it says that no more follows, the caller pauses, or `total` has passed.
pub async fn linger(total: Span, mut discard: impl FnMut(&mut Context<'_>) -> Poll<bool>) {
    let discard_all = async {
        loop {
            let next = poll_fn(|cx| {
                // A fast sender must not keep the worker from its other tasks.
                let budget = ready!(tokio::task::coop::poll_proceed(cx));
                discard(cx).map(|has_more| {
                    budget.made_progress();
                    has_more
                })
            });
            if timeout(LINGER_PAUSE.duration(), next).await != Ok(true) {
                break;
            }
        }
    };
    let _ = timeout(total.duration(), discard_all).await;
}
