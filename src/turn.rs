//! Batches the same kind of work on a busy worker.

use std::future::poll_fn;
use std::task::Poll;

/// Goes behind the tasks that are ready now, without asking the kernel for more as tokio's
/// `yield_now` would. With no other task ready, it costs one more poll.
///
/// A request calls this between reading, selecting its checks, charging them, preparing what it
/// forwards and writing, so a worker does each of these for all its requests in turn. Each step's
/// code then fits in the processor's first cache, and writes that come close together wake a peer once.
pub fn yield_to_ready_tasks() -> impl Future<Output = ()> {
    let mut has_waited = false;
    poll_fn(move |cx| {
        if std::mem::replace(&mut has_waited, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
}
