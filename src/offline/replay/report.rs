//! What a replay found. The names of the fields are those of `--format json`.

use std::collections::BTreeMap;
use std::fmt;

use jiff::Timestamp;
use serde::Serialize;

use crate::table::Table;

/// The totals of one replay.
#[derive(Debug, Default, Serialize)]
pub struct Report {
    pub version: u64,
    pub requests: u64,
    pub from: Option<Timestamp>,
    pub to: Option<Timestamp>,
    pub admitted: u64,
    pub refused: u64,
    pub refused_by_cause: BTreeMap<&'static str, u64>,
    /// Against the verdicts in the log, where it has them.
    pub newly_refused: u64,
    pub newly_admitted: u64,
    pub unreadable_lines: u64,
    /// As `file:line`.
    pub first_unreadable: Option<String>,
    /// What is wrong with that line.
    pub unreadable_because: Option<&'static str>,
    /// Lines of another server's log whose caller could not be told from a proxy.
    pub ambiguous_addresses: u64,
    /// Lines with a forwarding header that the policy does not read from their peer.
    pub untrusted_forwarding: u64,
    /// Too far out of order to be put back, and so decided later than they came.
    pub late_lines: u64,
    /// Charges that went to a shared counter because `max_counters` was reached.
    pub shared_charges: u64,
    /// False if there were too many callers to remember them all.
    pub callers_are_exact: bool,
    pub limits: Vec<LimitReport>,
}

#[derive(Debug, Default, Serialize)]
pub struct LimitReport {
    pub name: String,
    pub terms: String,
    /// The requests that it was applied to.
    pub met: u64,
    /// Those of them that did not fit.
    pub over: u64,
    /// `refused`, `delayed`, `shadow`, `flagged` or `overage`, with how many.
    pub effects: BTreeMap<&'static str, u64>,
    pub callers: usize,
    pub top_callers: Vec<CallerReport>,
    /// Requests on its routes that it was left out of, and the facts that they lacked.
    pub not_judged: u64,
    pub lacks: Vec<String>,
}

#[derive(Clone, Debug, Serialize)]
pub struct CallerReport {
    pub caller: String,
    pub requests: u64,
    pub first: Timestamp,
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} requests", self.requests)?;
        if let (Some(from), Some(to)) = (self.from, self.to) {
            write!(f, " from {from:.0} to {to:.0}")?;
        }
        writeln!(
            f,
            ": {} admitted, {} refused{}",
            self.admitted,
            self.refused,
            listed(&self.refused_by_cause)
        )?;
        if self.newly_refused + self.newly_admitted > 0 {
            let Self { newly_refused, newly_admitted, .. } = self;
            writeln!(
                f,
                "Against the log: {newly_refused} newly refused, {newly_admitted} newly admitted"
            )?;
        }
        let judged = self.limits.iter().filter(|limit| limit.met > 0 || limit.not_judged == 0);
        let row = |limit: &LimitReport| {
            let over = format!("{}{}", limit.over, listed(&limit.effects));
            [
                limit.name.clone(),
                limit.terms.clone(),
                limit.met.to_string(),
                over,
                limit.callers.to_string(),
            ]
        };
        table(f, ["LIMIT", "TERMS", "MET", "OVER", "CALLERS"], judged.map(row))?;
        let callers = self.limits.iter().flat_map(|limit| {
            limit.top_callers.iter().map(|CallerReport { caller, requests, first }| {
                [limit.name.clone(), caller.clone(), requests.to_string(), format!("{first:.0}")]
            })
        });
        table(f, ["LIMIT", "CALLER", "OVER", "FIRST"], callers)?;
        let lacking = self.limits.iter().filter(|limit| limit.not_judged > 0);
        let row = |limit: &LimitReport| {
            [limit.name.clone(), limit.not_judged.to_string(), limit.lacks.join(", ")]
        };
        table(f, ["LIMIT", "NOT JUDGED", "THE LOG LACKS"], lacking.map(row))?;
        self.caveats().iter().try_for_each(|caveat| write!(f, "\n{caveat}\n"))
    }
}

impl Report {
    fn caveats(&self) -> Vec<String> {
        let Self { unreadable_lines, late_lines, shared_charges, .. } = self;
        let caveats = [
            (self.first_unreadable.as_ref().zip(self.unreadable_because)).map(|(first, reason)| {
                format!("Lines that could not be read: {unreadable_lines}. The first is {first}: {reason}.")
            }),
            (self.ambiguous_addresses > 0).then(|| {
                let count = self.ambiguous_addresses;
                format!("Lines that do not show which address is the caller's: {count}. List your proxies in trusted_proxies, and log X-Forwarded-For.")
            }),
            (self.untrusted_forwarding > 0).then(|| {
                let count = self.untrusted_forwarding;
                format!("Forwarded requests that were counted by their peer: {count}. If it is a proxy, list it in trusted_proxies.")
            }),
            (*late_lines > 0).then(|| {
                format!("Lines too far out of order: {late_lines}. Name the oldest log first, or sort them.")
            }),
            (*shared_charges > 0).then(|| {
                format!("Charges on a shared counter: {shared_charges}. Raise store.max_counters.")
            }),
            (!self.callers_are_exact)
                .then(|| "There were too many callers to list; their counts may be low.".into()),
        ];
        caveats.into_iter().flatten().collect()
    }
}

/// ` (rate)` for one kind, and ` (3 quota, 2 rate)` for more.
fn listed(counts: &BTreeMap<&str, u64>) -> String {
    let each = |(name, count): (&&str, _)| match counts.len() {
        1 => name.to_string(),
        _ => format!("{count} {name}"),
    };
    let parts: Vec<String> = counts.iter().map(each).collect();
    if parts.is_empty() { String::new() } else { format!(" ({})", parts.join(", ")) }
}

/// After a blank line, unless it has no rows.
fn table<const N: usize>(
    f: &mut fmt::Formatter<'_>,
    headings: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> fmt::Result {
    let mut table = Table::new(&headings);
    rows.for_each(|row| table.push(row));
    if table.is_empty() { Ok(()) } else { write!(f, "\n{table}") }
}
