//! Sends records in batches to a [`Replayer`] on another thread, so that reading and deciding
//! overlap. Used records come back to be filled again.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, SyncSender, channel, sync_channel};
use std::thread::JoinHandle;

use super::record::Record;
use super::replayer::Replayer;
use super::report::Report;
use crate::gate::Rules;
use crate::offline::sandbox::Sandbox;
use crate::time::{ManualClock, Moment};

/// A batch is sent at so many records or so many bytes of lines, whichever comes first.
const BATCH_RECORDS: usize = 1024;
const BATCH_BYTES: usize = 1 << 20;
/// With this many batches waiting, the reader waits too.
const MAX_BATCHES: usize = 8;
/// Records have left the processor's cache by their turn, and are fetched so many at a time.
const FETCHED_TOGETHER: usize = 32;
/// A record that held a longer line is not reused, so that its buffers are freed.
const MAX_REUSED_LINE: usize = 1024;

/// Boxed, since a record is large and moves often.
type Batch = Vec<Box<Record>>;

/// The reading thread's end of the channel.
pub struct BatchChannel {
    batch: Batch,
    batch_bytes: usize,
    spare: Batch,
    to_replayer: SyncSender<Batch>,
    replayed_batches: Receiver<Batch>,
    replayer: JoinHandle<io::Result<Report>>,
}

impl BatchChannel {
    /// The report will list the `top` callers of each limit.
    pub fn start(rules: Arc<Rules>, top: usize) -> io::Result<Self> {
        let ((to_replayer, batches), (back, replayed_batches)) =
            (sync_channel(MAX_BATCHES), channel());
        let thread = std::thread::Builder::new().name("replay".into());
        let replayer = thread.spawn(move || replay_batches(&rules, top, &batches, &back))?;
        Ok(Self {
            batch: Batch::new(),
            batch_bytes: 0,
            spare: Batch::new(),
            to_replayer,
            replayed_batches,
            replayer,
        })
    }

    /// A record to fill.
    pub fn spare(&mut self) -> Box<Record> {
        if self.spare.is_empty() {
            self.spare = self.replayed_batches.try_recv().unwrap_or_default();
        }
        self.spare.pop().unwrap_or_default()
    }

    /// Takes back a record that its line did not fill.
    pub fn give_back(&mut self, record: Box<Record>) {
        self.spare.extend(is_reusable(&record).then_some(record));
    }

    pub fn send(&mut self, record: Box<Record>) {
        self.batch_bytes += record.line_length;
        self.batch.push(record);
        if self.batch.len() >= BATCH_RECORDS || self.batch_bytes >= BATCH_BYTES {
            self.send_batch();
        }
    }

    fn send_batch(&mut self) {
        let batch = std::mem::replace(&mut self.batch, Batch::with_capacity(BATCH_RECORDS));
        self.batch_bytes = 0;
        // If the replayer could not start, `finish` says why.
        let _ = self.to_replayer.send(batch);
    }

    pub fn finish(mut self) -> io::Result<Report> {
        self.send_batch();
        drop(self.to_replayer);
        self.replayer.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }
}

fn is_reusable(record: &Record) -> bool {
    record.line_length <= MAX_REUSED_LINE
}

fn replay_batches(
    rules: &Rules,
    top: usize,
    batches: &Receiver<Batch>,
    back: &Sender<Batch>,
) -> io::Result<Report> {
    let clock = ManualClock::starting_at(Moment::EPOCH);
    let Sandbox { gate, runtime } =
        Sandbox::new(&rules.policy, &clock).map_err(io::Error::other)?;
    let mut replayer = Replayer::new(rules, &gate, clock);
    for mut batch in batches {
        runtime.block_on(async {
            for records in batch.chunks(FETCHED_TOGETHER) {
                records.iter().for_each(|record| record.prefetch());
                for record in records {
                    replayer.replay(record).await;
                }
            }
        });
        batch.retain(|record| is_reusable(record));
        // A reader that has met an error wants no more records.
        let _ = back.send(batch);
    }
    Ok(replayer.report(top))
}
