//! `headgate usage`.

use std::time::Duration;

use super::client::{AdminClient, ClientError};
use super::rows::{self, Cell, Format, Row};
use super::{Failure, variable};
use crate::admin::UsageRow;
use crate::policy::{Address, AdminAddress};

const TIMEOUT: Duration = Duration::from_secs(120);

#[derive(clap::Args)]
pub struct Args {
    /// The proxy's admin listener [default: 127.0.0.1:9090]. Set HEADGATE_ADMIN_TOKEN too
    #[arg(long, env = "HEADGATE_ADMIN", value_name = "ADDR", value_parser = Address::parse)]
    admin: Option<Address>,
    #[arg(long, value_enum, default_value_t)]
    format: Format,
    /// Only this account
    #[arg(long)]
    account: Option<String>,
    /// Only this quota
    #[arg(long)]
    limit: Option<String>,
    /// `current`, or the year, month or day in which periods start, such as 2026-11
    #[arg(long)]
    period: Option<String>,
}

pub fn run(Args { admin, format, account, limit, period }: Args) -> Result<(), Failure> {
    let token = variable("HEADGATE_ADMIN_TOKEN").ok_or_else(|| {
        Failure("HEADGATE_ADMIN_TOKEN is not set; set it to the one that the proxy has".into())
    })?;
    let client = AdminClient::new(admin.unwrap_or(AdminAddress::USUAL), TIMEOUT);
    let filters = [("account", account), ("limit", limit), ("period", period)];
    let given = filters.into_iter().filter_map(|(name, value)| Some((name, value?)));
    let query = form_urlencoded::Serializer::new(String::new()).extend_pairs(given).finish();
    match (AdminClient { token: Some(token), ..client }).get(&format!("/api/v1/usage?{query}")) {
        Ok::<Vec<UsageRow>, _>(usage) => rows::print(&usage, format),
        Err(error @ (ClientError::NotListening(_) | ClientError::NotHeadgate(_))) => {
            Err(Failure(format!("{error}; start one, or pass its admin address as --admin")))
        }
        Err(error) => Err(error.into()),
    }
}

impl Row for UsageRow {
    const COLUMNS: &[&str] = &[
        "account",
        "limit",
        "period_start",
        "period_end",
        "used",
        "allowed",
        "overage_units",
        "overage_amount",
        "currency",
    ];

    fn cells(&self) -> Vec<Cell> {
        let figure = |number: &serde_json::Number| Cell::Figure(number.to_string());
        vec![
            Cell::Text(self.account.clone()),
            Cell::Text(self.limit.clone()),
            Cell::Text(self.period_start.clone()),
            Cell::text_or(self.period_end.as_deref(), "never"),
            figure(&self.used),
            self.allowed.as_ref().map_or(Cell::Absent("unlimited"), figure),
            figure(&self.overage_units),
            Cell::Figure(self.overage_amount.clone()),
            Cell::text_or(self.currency.as_deref(), "-"),
        ]
    }
}
