//! The usage report: what each account used and owes, for each quota and period.

use std::sync::Arc;

use axum::extract::State;
use serde::{Deserialize, Serialize};
use serde_json::Number;

use super::error::ApiError;
use super::input::Input;
use super::respond::{ApiResult, json, off_thread};
use crate::billing::{self, GroupBy, Periods, UsageQuery, rows};
use crate::control::Node;

#[derive(Debug, Serialize, Deserialize)]
pub struct UsageRow {
    pub account: String,
    pub limit: String,
    pub period_start: String,
    /// `None` for a lifetime quota.
    pub period_end: Option<String>,
    pub used: Number,
    /// The quota plus any credit, or `None` if it is unlimited.
    pub allowed: Option<Number>,
    pub overage_units: Number,
    pub overage_amount: String,
    /// `None` if the quota has no price.
    pub currency: Option<String>,
}

pub async fn report(State(node): State<Arc<Node>>, input: Input) -> ApiResult {
    let [account, limit, period] = input.only(["account", "limit", "period"])?;
    let periods = Periods::parse(period.as_deref(), node.store().now());
    let query = UsageQuery {
        tag: account.as_deref().and_then(|name| node.gate.hasher().account_tag(name)),
        account,
        limit,
        periods: periods.map_err(|error| ApiError::bad_request(error.to_string()))?,
        after: None,
        zone: node.config().loaded.rules.policy.calendar.zone().clone(),
    };
    let usage = node.store().usage(&query).await?;
    off_thread(move || {
        json(&Vec::from_iter(rows(&usage, GroupBy::Account).into_iter().map(UsageRow::from)))
    })
    .await?
}

impl From<billing::UsageRow> for UsageRow {
    fn from(row: billing::UsageRow) -> Self {
        Self {
            account: row.account.to_string(),
            limit: row.limit.to_string(),
            period_start: row.period.start_text(),
            period_end: row.period.end_text(),
            used: row.used.into(),
            allowed: row.allowed.map(Into::into),
            overage_units: row.overage_units.into(),
            overage_amount: row.amount.to_string(),
            currency: row.currency.map(|currency| currency.to_string()),
        }
    }
}
