//! Runs a policy over a log of past requests.
//!
//! A [`Replay`] parses each line into a `Record`, sorts the records by time, and sends them to a
//! `Replayer` on another thread. That leaves out the limits whose `RequiredFields` a record lacks,
//! puts the record through the gate, and totals the verdicts in a [`Report`].

mod batch_channel;
mod callers;
mod json;
mod record;
mod reorder;
mod replayer;
mod report;
mod required_fields;
mod servers;

use std::io::{self, Read};
use std::sync::Arc;

pub use report::Report;

use crate::events::ACCESS_LOG_VERSION;
use crate::gate::Rules;
use crate::source::Lines;
use batch_channel::BatchChannel;
use record::Skip;
use reorder::ReorderBuffer;
use servers::ServerLogs;

const LINES_BETWEEN_PROGRESS: u64 = 4096;

/// One replay in progress.
pub struct Replay<'r> {
    channel: BatchChannel,
    servers: ServerLogs<'r>,
    order: ReorderBuffer,
    lines: u64,
    unreadable_lines: u64,
    /// Where it is, and what is wrong with it.
    first_unreadable: Option<(String, &'static str)>,
}

/// Why a replay gives no report. All but `CannotStart` are faults of the log.
#[derive(Debug, thiserror::Error)]
pub enum ReplayError {
    #[error("cannot read {0}: {1}")]
    Unreadable(String, io::Error),
    #[error(
        "{0} has format version {1}, and this headgate reads version {ACCESS_LOG_VERSION}; upgrade headgate"
    )]
    Newer(String, u64),
    #[error(
        "no line could be read, starting with {0}: {1}. Give the default access log of headgate, \
         nginx, Apache, Caddy, Traefik, Envoy, HAProxy, ALB or CloudFront, plain or gzipped"
    )]
    NothingRead(String, &'static str),
    #[error("cannot start the replay: {0}")]
    CannotStart(io::Error),
}

impl<'r> Replay<'r> {
    /// The report will list the `top` callers of each limit.
    pub fn new(rules: &'r Arc<Rules>, top: usize) -> Result<Self, ReplayError> {
        Ok(Self {
            channel: BatchChannel::start(Arc::clone(rules), top)
                .map_err(ReplayError::CannotStart)?,
            servers: ServerLogs::new(&rules.policy),
            order: ReorderBuffer::default(),
            lines: 0,
            unreadable_lines: 0,
            first_unreadable: None,
        })
    }

    /// Takes one log, after any older ones. Now and then `progress` is told the lines so far.
    pub fn read(
        &mut self,
        name: &str,
        log: impl Read + 'static,
        mut progress: impl FnMut(u64),
    ) -> Result<(), ReplayError> {
        let unreadable = |cause| ReplayError::Unreadable(name.into(), cause);
        let mut lines = Lines::new(log).map_err(unreadable)?;
        while let Some(line) = lines.next_line().map_err(unreadable)? {
            let place = || format!("{name}:{}", line.number);
            match self.add(line.text) {
                Ok(()) | Err(Skip::NotARequest) => {}
                Err(Skip::Newer(version)) => return Err(ReplayError::Newer(place(), version)),
                Err(Skip::Unreadable(reason)) => {
                    self.unreadable_lines += 1;
                    self.first_unreadable.get_or_insert_with(|| (place(), reason));
                }
            }
            self.lines += 1;
            if self.lines.is_multiple_of(LINES_BETWEEN_PROGRESS) {
                progress(self.lines);
            }
        }
        Ok(())
    }

    fn add(&mut self, line: &str) -> Result<(), Skip> {
        let mut record = self.channel.spare();
        let read = match line.starts_with('{').then(|| json::read(line, &mut record)) {
            None | Some(Err(Skip::Unreadable(_))) => self.servers.read(line, &mut record),
            Some(read) => read,
        };
        record.line_length = line.len();
        match read {
            Ok(()) => self.order.push(record),
            Err(_) => self.channel.give_back(record),
        }
        while self.order.is_full() && self.send_earliest() {}
        read
    }

    fn send_earliest(&mut self) -> bool {
        self.order.pop_earliest().map(|record| self.channel.send(record)).is_some()
    }

    pub fn finish(mut self) -> Result<Report, ReplayError> {
        while self.send_earliest() {}
        let Self { channel, unreadable_lines, first_unreadable, servers, .. } = self;
        match (channel.finish().map_err(ReplayError::CannotStart)?, first_unreadable) {
            (Report { requests: 0, .. }, Some((place, reason))) => {
                Err(ReplayError::NothingRead(place, reason))
            }
            (report, first_unreadable) => {
                let (first_unreadable, unreadable_because) = first_unreadable.unzip();
                Ok(Report {
                    unreadable_lines,
                    first_unreadable,
                    unreadable_because,
                    ambiguous_addresses: servers.builder.ambiguous_addresses,
                    untrusted_forwarding: servers.builder.untrusted_forwarding,
                    ..report
                })
            }
        }
    }
}
