//! The usage report: what each account used and owes.
//!
//! A [`UsageFilter`] says which counters to read. The store gives them a page at a time, and each
//! page becomes rows of one [`ReportRow`] type, chosen by the [`Breakdown`]. `GET /usage` streams
//! those rows, and `headgate usage` prints the same ones.

mod filter;
mod handler;
mod rows;

pub use filter::{Breakdown, UsageFilter};
pub use handler::report;
pub use rows::{DayRow, KeyRow, PeriodRow, ReportRow};
