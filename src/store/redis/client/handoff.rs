//! One-shot channels that wake each waiting thread once for a whole batch of results.
//!
//! Waking a task on another thread costs a system call and often a context switch. So only the first
//! receiver on each thread is woken from afar. It carries the others' results, and sends them on.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::thread::{self, ThreadId};

use tokio::sync::oneshot;

pub struct Sender<T> {
    inner: oneshot::Sender<Envelope<T>>,
    /// Where the receiver waits. `None` outside a task, where it may not be polled when it is woken.
    thread: Option<ThreadId>,
}

/// Resolves to `None` if the sender was dropped.
pub struct Receiver<T>(oneshot::Receiver<Envelope<T>>);

struct Envelope<T> {
    value: T,
    others: Forwarded<T>,
}

/// Sends its values when it is dropped, so they arrive even if their carrier's receiver has gone.
struct Forwarded<T>(Vec<(Sender<T>, T)>);

impl<T> Drop for Forwarded<T> {
    fn drop(&mut self) {
        self.0.drain(..).for_each(|(sender, value)| sender.send(value));
    }
}

pub fn channel<T>() -> (Sender<T>, Receiver<T>) {
    let (inner, receiver) = oneshot::channel();
    let thread = tokio::task::try_id().map(|_| thread::current().id());
    (Sender { inner, thread }, Receiver(receiver))
}

impl<T> Sender<T> {
    pub fn send(self, value: T) {
        _ = self.inner.send(Envelope { value, others: Forwarded(Vec::new()) });
    }
}

pub fn send_all<T>(results: Vec<(Sender<T>, T)>) {
    let mut carriers: Vec<(Sender<T>, Envelope<T>)> = Vec::new();
    for (sender, value) in results {
        match carriers.iter_mut().find(|(carrier, _)| carrier.thread == sender.thread) {
            _ if sender.thread.is_none() => sender.send(value),
            Some((_, envelope)) => envelope.others.0.push((sender, value)),
            None => carriers.push((sender, Envelope { value, others: Forwarded(Vec::new()) })),
        }
    }
    for (carrier, envelope) in carriers {
        _ = carrier.inner.send(envelope);
    }
}

impl<T> Future for Receiver<T> {
    type Output = Option<T>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<T>> {
        Pin::new(&mut self.0).poll(cx).map(|envelope| envelope.ok().map(|envelope| envelope.value))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn results_arrive_whenever_their_carrier_is_dropped() {
        let test = async {
            for drops_first in [true, false] {
                let [(a, carrier), (b, second), (c, third)] = [(); 3].map(|()| channel());
                let carrier = (!drops_first).then_some(carrier);
                send_all(vec![(a, 1), (b, 2), (c, 3)]);
                drop(carrier);
                assert_eq!((third.await, second.await), (Some(3), Some(2)));
            }
        };
        tokio::spawn(test).await.unwrap();
    }
}
