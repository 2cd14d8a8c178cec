//! Carries records to a judge on another thread, so that reading and deciding overlap, and brings
//! them back to be filled again.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, SyncSender, channel, sync_channel};
use std::thread::JoinHandle;

use super::judge::Judge;
use super::record::Record;
use super::report::Report;
use crate::gate::Rules;

/// A load leaves at so many records or so many bytes of lines, whichever comes first.
const LOAD_RECORDS: usize = 1024;
const LOAD_BYTES: usize = 1 << 20;
/// With this many loads waiting, the reader waits too.
const MAX_LOADS: usize = 8;
/// Records have left the processor's cache by their turn, and are fetched so many at a time.
const FETCHED_TOGETHER: usize = 32;
/// The room that a longer line took is not kept for the next.
const MAX_REUSED_LINE: usize = 1024;

/// Boxed, since a record is large and moves often.
type Load = Vec<Box<Record>>;

pub struct Conveyor {
    load: Load,
    load_bytes: usize,
    spare: Load,
    to_judge: SyncSender<Load>,
    judged: Receiver<Load>,
    judge: JoinHandle<io::Result<Report>>,
}

impl Conveyor {
    /// The report will list the `top` callers of each limit.
    pub fn start(rules: Arc<Rules>, top: usize) -> io::Result<Self> {
        let ((to_judge, loads), (back, judged)) = (sync_channel(MAX_LOADS), channel());
        let thread = std::thread::Builder::new().name("judge".into());
        let judge = thread.spawn(move || judge_all(&rules, top, &loads, &back))?;
        Ok(Self { load: Load::new(), load_bytes: 0, spare: Load::new(), to_judge, judged, judge })
    }

    /// A record to fill.
    pub fn spare(&mut self) -> Box<Record> {
        if self.spare.is_empty() {
            self.spare = self.judged.try_recv().unwrap_or_default();
        }
        self.spare.pop().unwrap_or_default()
    }

    /// Takes back a record that its line did not fill.
    pub fn give_back(&mut self, record: Box<Record>) {
        self.spare.extend(is_reusable(&record).then_some(record));
    }

    pub fn send(&mut self, record: Box<Record>) {
        self.load_bytes += record.line_length;
        self.load.push(record);
        if self.load.len() >= LOAD_RECORDS || self.load_bytes >= LOAD_BYTES {
            self.send_load();
        }
    }

    fn send_load(&mut self) {
        let load = std::mem::replace(&mut self.load, Load::with_capacity(LOAD_RECORDS));
        self.load_bytes = 0;
        // If the judge could not start, `finish` says why.
        let _ = self.to_judge.send(load);
    }

    pub fn finish(mut self) -> io::Result<Report> {
        self.send_load();
        drop(self.to_judge);
        self.judge.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }
}

fn is_reusable(record: &Record) -> bool {
    record.line_length <= MAX_REUSED_LINE
}

fn judge_all(
    rules: &Rules,
    top: usize,
    loads: &Receiver<Load>,
    back: &Sender<Load>,
) -> io::Result<Report> {
    let mut judge = Judge::new(rules).map_err(io::Error::other)?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build()?;
    for mut load in loads {
        runtime.block_on(async {
            for records in load.chunks(FETCHED_TOGETHER) {
                records.iter().for_each(|record| record.warm());
                for record in records {
                    judge.judge(record).await;
                }
            }
        });
        load.retain(|record| is_reusable(record));
        // A reader that has met an error wants no more records.
        let _ = back.send(load);
    }
    Ok(judge.report(top))
}
