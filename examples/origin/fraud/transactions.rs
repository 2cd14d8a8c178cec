//! Takes in transactions, one at a time or in bulk.

use std::collections::HashSet;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::listing;
use crate::example::{
    fault::{self, Checked, Fault},
    records::{Records, uuid},
    reply::Reply,
    request::Request,
    service::Answer,
};

const MAX_BULK: usize = 1000;

/// What transactions can be filtered by. All but the two bounds are a transaction's fields.
pub const FILTERS: &[&str] = &[
    "min_amount",
    "max_amount",
    "transaction_id",
    "user_id",
    "account_id",
    "currency",
    "transaction_type",
    "merchant_id",
    "merchant_category",
    "channel",
    "location",
    "ip_address",
    "device_id",
    "status",
];

#[derive(Default)]
pub struct Transactions(Records<Recorded>);

pub struct Recorded {
    pub at: Timestamp,
    /// As the API shows it.
    pub fields: Value,
}

#[derive(Deserialize, Serialize)]
struct Transaction {
    #[serde(default = "uuid")]
    transaction_id: String,
    user_id: String,
    account_id: Option<String>,
    amount: f64,
    currency: Option<String>,
    transaction_type: Option<String>,
    merchant_id: Option<String>,
    merchant_category: Option<String>,
    channel: Option<String>,
    location: Option<String>,
    ip_address: Option<std::net::IpAddr>,
    device_id: Option<String>,
    #[serde(default = "pending")]
    status: String,
    #[serde(default)]
    metadata: Map<String, Value>,
}

fn pending() -> String {
    "pending".into()
}

#[derive(Deserialize)]
struct Bulk {
    transactions: Vec<Transaction>,
}

/// Fails unless a rule or an aggregate can name this: a transaction's field, or `metadata.NAME`.
pub fn check_field(name: &str) -> Checked {
    let is_known =
        name == "amount" || name.starts_with("metadata.") || FILTERS[2..].contains(&name);
    fault::require(is_known, format!("a transaction has no field {name}"))
}

impl Recorded {
    pub fn field(&self, name: &str) -> &Value {
        name.split('.').fold(&self.fields, |value, member| &value[member])
    }
}

impl Transactions {
    pub fn iter(&self) -> impl Iterator<Item = &Recorded> {
        self.0.iter()
    }

    pub fn find(&self, id: &str) -> Option<&Recorded> {
        self.iter().find(|recorded| recorded.fields["transaction_id"] == id)
    }

    pub fn ingest(&mut self, request: &Request) -> Answer {
        let transaction = request.json()?;
        self.check(&transaction)?;
        Ok(Reply::created(self.record(&transaction, request)))
    }

    /// All or none are recorded. The proxy flags a request as a whole, so each entry gets its flags.
    pub fn ingest_bulk(&mut self, request: &Request) -> Answer {
        let Bulk { transactions } = request.json()?;
        let is_in_range = (1..=MAX_BULK).contains(&transactions.len());
        fault::require(is_in_range, format!("transactions must have 1 to {MAX_BULK} entries"))?;
        let mut ids = HashSet::new();
        for transaction in &transactions {
            self.check(transaction)?;
            if !ids.insert(&transaction.transaction_id) {
                return Err(Fault::conflict("duplicate", "a transaction_id is repeated"));
            }
        }
        let items: Vec<_> = transactions.iter().map(|entry| self.record(entry, request)).collect();
        Ok(Reply::created(json!({ "created": items.len(), "items": items })))
    }

    pub fn list(&self, request: &Request) -> Answer {
        listing::page(self.iter().map(|recorded| &recorded.fields), FILTERS, request)
    }

    fn check(&self, transaction: &Transaction) -> Checked {
        fault::text("transaction_id", &transaction.transaction_id, 100)?;
        fault::text("user_id", &transaction.user_id, 100)?;
        fault::require(transaction.amount > 0.0, "amount must be above 0")?;
        fault::optional(&transaction.currency, |code| fault::capitals("currency", code, 3))?;
        fault::require(
            json!(transaction).to_string().len() <= 4096,
            "a transaction is over 4 KiB",
        )?;
        match self.find(&transaction.transaction_id) {
            Some(_) => Err(Fault::conflict("duplicate", "this transaction_id is already recorded")),
            None => Ok(()),
        }
    }

    fn record(&mut self, transaction: &Transaction, request: &Request) -> Value {
        let (mut fields, flags) = (json!(transaction), request.flags());
        fields["overall_status"] = json!(if flags.is_empty() { "clean" } else { "flagged" });
        fields["flags"] = json!(flags);
        fields["risk_score"] = json!(request.score());
        fields["created_at"] = json!(request.now);
        self.0.add(Recorded { at: request.now, fields }).fields.clone()
    }
}
