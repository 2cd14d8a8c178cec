//! What is billed and what is owed. Nothing here does I/O or reads a clock.
//!
//! A [`Tariff`] prices the units past a quota, in exact [`Money`]. A request is charged on
//! [`BillingTerms`]: a quota, a tariff and a plan. Each billed counter has a [`Bill`], whose
//! [`Ledger`] records how much overage was spent on which terms, and whose [`DailyUse`] splits its
//! count by day. A store answers a [`UsageQuery`] with a [`Usage`] for each such counter, and
//! [`rows`] and [`day_rows`] add those up for a report.
//!
//! A request gives its names and prices in a [`LedgerEntry`]. `docs/billing.md` states the rules.

mod bill;
mod days;
mod ledger;
mod money;
mod payer;
mod period;
mod query;
mod report;
mod tariff;
mod terms;
#[cfg(test)]
mod tests;

pub use bill::{Bill, DatedTerms, LedgerEntry, Usage};
pub use days::DailyUse;
pub use ledger::{BillLine, Ledger, LedgerPosition};
pub use money::{Currency, Money, Price};
pub use payer::{CountedBy, is_billed};
pub use period::UtcOffsets;
pub use query::{InvalidPeriod, Periods, UsageQuery};
pub use report::{DayRow, GroupBy, UsageRow, day_rows, owed, rows};
pub use tariff::{Tariff, TariffError, Tier};
pub use terms::{BillingTerms, PlanName};
