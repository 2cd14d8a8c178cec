//! Runs a policy over a log of past requests, through the same gate as live ones.

mod callers;
mod combined;
mod json;
mod judge;
mod needs;
mod order;
mod record;
mod report;

use std::io::{self, Read};

pub use report::Report;

use crate::events::ACCESS_LOG_VERSION;
use crate::gate::Rules;
use crate::source::Lines;
use crate::store::OpenError;
use combined::Combined;
use judge::Judge;
use order::Order;
use record::Skip;

const LINES_BETWEEN_PROGRESS: u64 = 4096;

pub struct Replay<'r> {
    judge: Judge<'r>,
    combined: Combined<'r>,
    order: Order,
    lines: u64,
    unreadable_lines: u64,
    first_unreadable: Option<String>,
}

#[derive(Debug, thiserror::Error)]
pub enum ReplayError {
    #[error("cannot read {0}: {1}")]
    Unreadable(String, io::Error),
    #[error(
        "{0} has format version {1}, and this headgate reads version {ACCESS_LOG_VERSION}; upgrade headgate"
    )]
    Newer(String, u64),
    #[error(
        "no line could be read, starting with {0}; give headgate's access log or a combined log, plain or gzipped"
    )]
    NothingRead(String),
}

impl<'r> Replay<'r> {
    pub fn new(rules: &'r Rules) -> Result<Self, OpenError> {
        Ok(Self {
            judge: Judge::new(rules)?,
            combined: Combined::new(&rules.policy),
            order: Order::default(),
            lines: 0,
            unreadable_lines: 0,
            first_unreadable: None,
        })
    }

    /// Takes one log, after any older ones. Now and then `progress` is told the lines so far.
    pub async fn read(
        &mut self,
        name: &str,
        log: impl Read + 'static,
        mut progress: impl FnMut(u64),
    ) -> Result<(), ReplayError> {
        let unreadable = |cause| ReplayError::Unreadable(name.into(), cause);
        let mut lines = Lines::new(log).map_err(unreadable)?;
        while let Some(line) = lines.next_line().map_err(unreadable)? {
            let added = self.order.add(line.text, |record| {
                if line.text.starts_with('{') {
                    json::read(line.text, record)
                } else {
                    self.combined.read(line.text, record)
                }
            });
            let place = || format!("{name}:{}", line.number);
            match added {
                Ok(()) | Err(Skip::NotARequest) => {}
                Err(Skip::Newer(version)) => return Err(ReplayError::Newer(place(), version)),
                Err(Skip::Unreadable) => {
                    self.unreadable_lines += 1;
                    self.first_unreadable.get_or_insert_with(place);
                }
            }
            while self.order.is_full() && self.judge_some().await {}
            self.lines += 1;
            if self.lines.is_multiple_of(LINES_BETWEEN_PROGRESS) {
                progress(self.lines);
            }
        }
        Ok(())
    }

    async fn judge_some(&mut self) -> bool {
        self.order.take_earliest(async |record| self.judge.judge(record).await).await
    }

    /// With the `top` callers of each limit.
    pub async fn finish(mut self, top: usize) -> Result<Report, ReplayError> {
        while self.judge_some().await {}
        let Self { unreadable_lines, first_unreadable, .. } = self;
        match (self.judge.report(top), first_unreadable) {
            (Report { requests: 0, .. }, Some(first)) => Err(ReplayError::NothingRead(first)),
            (report, first_unreadable) => {
                Ok(Report { unreadable_lines, first_unreadable, ..report })
            }
        }
    }
}
