//! Batches the same kind of work on a busy worker.

use std::future::poll_fn;
use std::task::Poll;

/// Goes behind the tasks that are ready now, without asking the kernel for more as tokio's
/// `yield_now` would. With no other task ready, it costs one more poll.
///
/// A request calls this between reading, deciding and writing, so a worker does all its reads, then
/// all its decisions, then all its writes. Each kind of work finds its code still in the processor's
/// caches, and writes that come close together wake a peer once.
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
