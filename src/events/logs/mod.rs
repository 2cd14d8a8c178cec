//! The access log, and the writing of the audit log.
//!
//! A worker formats each request with its [`LineFormatter`] and pushes the line on a [`LineQueue`].
//! [`Logs`] drains the queues from one background thread for each log.

mod line;
mod sink;
mod writer;

pub use line::{ACCESS_LINE_START, ACCESS_LOG_VERSION, LineFormatter, cost_name};
pub use sink::LineQueue;
pub use writer::Logs;
