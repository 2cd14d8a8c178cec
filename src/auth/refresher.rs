//! Runs a job on a thread of its own: on a schedule, and sooner when a request needs its result.

use std::io;
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep_until, timeout_at};

/// The handle of the thread, which ends when this is dropped.
#[derive(Debug)]
pub struct Refresher {
    /// Holds one entry for each waiting request, so the listener's connection limits bound it.
    waiters: mpsc::UnboundedSender<oneshot::Sender<()>>,
}

impl Refresher {
    /// `job` runs at once, and returns the time until its next run. Runs start at least `min_gap`
    /// apart, however many requests ask for one.
    pub fn start(
        name: &str,
        min_gap: Duration,
        mut job: impl AsyncFnMut() -> Duration + Send + 'static,
    ) -> io::Result<Self> {
        let (waiters, mut queue) = mpsc::unbounded_channel();
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let run = move || {
            runtime.block_on(async {
                let mut waiting = Vec::new();
                loop {
                    waiting.extend(std::iter::from_fn(|| queue.try_recv().ok()));
                    let started = Instant::now();
                    let pause = job().await;
                    waiting.clear();
                    match timeout_at(Instant::now() + pause, queue.recv()).await {
                        Ok(None) => return,
                        Ok(Some(waiter)) => waiting.push(waiter),
                        Err(_) => {}
                    }
                    if started.elapsed() < min_gap {
                        sleep_until(started + min_gap).await;
                    }
                }
            });
            // A look-up of a host's name cannot be interrupted.
            runtime.shutdown_background();
        };
        std::thread::Builder::new().name(name.into()).spawn(run)?;
        Ok(Self { waiters })
    }

    /// Returns when a run that started after this call has ended.
    pub async fn refresh(&self) {
        let (waiter, ended) = oneshot::channel();
        // The thread drops the sender to say that the run has ended.
        _ = self.waiters.send(waiter);
        _ = ended.await;
    }
}
