//! What the model and the system are compared by.

use std::collections::BTreeMap;

/// What a caller sees.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Response {
    /// `None` for a caller who hung up.
    pub status: Option<u16>,
    /// Each limit's own header.
    pub headers: BTreeMap<&'static str, String>,
}

/// One row of the usage report, by key.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Row {
    pub account: String,
    pub key: Option<String>,
    pub limit: String,
    /// With the offset of the zone that it was counted in. `None` for a lifetime.
    pub period: Option<(String, String)>,
    pub used: u64,
    pub allowed: u64,
    pub overage_units: u64,
    pub cents: u64,
    /// Units by plan and price in cents.
    pub lines: BTreeMap<(String, u64), u64>,
}

/// All that is on record, less what has no use.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Bills {
    pub rows: Vec<Row>,
    /// Units by account, limit and day.
    pub days: BTreeMap<(String, String, String), u64>,
}

/// A quota has reached its `alert_at`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Alert {
    pub limit: String,
    pub allowed: u64,
}
