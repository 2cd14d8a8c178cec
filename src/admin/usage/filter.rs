//! What a usage report is asked for.

use crate::billing::{InvalidPeriod, Periods, UsageQuery};
use crate::time::Moment;

/// What each row of a report is about, beside its account and quota.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Breakdown {
    /// The bill for each period
    #[default]
    Period,
    /// The units used on each day
    Day,
    /// The units used by each key, for quotas per key
    Key,
}

impl Breakdown {
    pub const ALL: [Self; 3] = [Self::Period, Self::Day, Self::Key];

    pub fn name(self) -> &'static str {
        ["period", "day", "key"][self as usize]
    }
}

/// Narrows a report. The same names are the API's fields and the command's flags.
#[derive(Debug, clap::Args)]
pub struct UsageFilter {
    /// Only this account
    #[arg(long)]
    pub account: Option<String>,
    /// Only this quota
    #[arg(long)]
    pub limit: Option<String>,
    /// `current`, or the year, month or day in which periods start, such as 2026-11
    #[arg(long)]
    pub period: Option<String>,
}

impl UsageFilter {
    pub fn into_query(self, now: Moment) -> Result<UsageQuery, InvalidPeriod> {
        let periods = Periods::parse(self.period.as_deref(), now)?;
        Ok(UsageQuery {
            account: self.account,
            limit: self.limit,
            periods,
            ..UsageQuery::default()
        })
    }
}
