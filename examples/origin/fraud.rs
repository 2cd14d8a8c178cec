//! Takes in transactions, and records with each the flags and score that the proxy gave it.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::example::{
    fault::{self, Fault},
    records::{Page, Records, uuid},
    reply::Reply,
    request::Request,
    service::{Answer, Api},
};

#[derive(Default)]
pub struct Fraud {
    transactions: Records<Screened>,
}

#[derive(Deserialize, Serialize)]
struct Transaction {
    #[serde(default = "uuid")]
    transaction_id: String,
    user_id: String,
    amount: f64,
    currency: Option<String>,
}

#[derive(Serialize)]
struct Screened {
    #[serde(flatten)]
    transaction: Transaction,
    overall_status: &'static str,
    flags: Vec<String>,
    risk_score: u32,
}

impl Api for Fraud {
    fn route(&mut self, request: &Request) -> Option<Answer> {
        Some(match (request.method(), request.segments().as_slice()) {
            ("POST", ["api", "v1", "transactions"]) => self.ingest(request),
            ("GET", ["api", "v1", "transactions"]) => self.list(request),
            _ => return None,
        })
    }

    fn envelope(&self, fault: &Fault) -> Value {
        json!({ "detail": fault.message })
    }
}

impl Fraud {
    fn ingest(&mut self, request: &Request) -> Answer {
        let transaction: Transaction = request.json()?;
        let id = &transaction.transaction_id;
        fault::text("transaction_id", id, 100)?;
        fault::text("user_id", &transaction.user_id, 100)?;
        fault::require(transaction.amount > 0.0, "amount must be above 0")?;
        fault::optional(&transaction.currency, |code| fault::capitals("currency", code, 3))?;
        if self.transactions.iter().any(|known| known.transaction.transaction_id == *id) {
            return Err(Fault::conflict("duplicate", "this transaction_id is already recorded"));
        }
        let flags = request.flags();
        let overall_status = if flags.is_empty() { "clean" } else { "flagged" };
        let screened = Screened { transaction, overall_status, flags, risk_score: request.score() };
        Ok(Reply::created(json!(self.transactions.add(screened))))
    }

    fn list(&self, request: &Request) -> Answer {
        let size = request.page_size("page_size", 100, 1000)?;
        let number: usize = request.parsed_query("page")?.unwrap_or(1);
        fault::require(number > 0, "page starts at 1")?;
        let user = request.query("user_id");
        let amounts = request.parsed_query("min_amount")?.unwrap_or(0.0)
            ..=request.parsed_query("max_amount")?.unwrap_or(f64::MAX);
        let wanted = self.transactions.iter().filter(|Screened { transaction, .. }| {
            user.as_ref().is_none_or(|user| *user == transaction.user_id)
                && amounts.contains(&transaction.amount)
        });
        let page = Page::of(wanted, (number - 1).saturating_mul(size), size);
        Ok(Reply::ok(json!({ "items": page.items, "page": number, "has_more": page.has_more })))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::example::testing::Client;

    #[test]
    fn a_transaction_keeps_the_flags_and_score_it_came_with() {
        let mut client = Client::new();
        let clean = client.post("/api/v1/transactions/", json!({ "user_id": "u1", "amount": 5 }));
        assert_eq!(clean.body["overall_status"], "clean");
        client.set("x-headgate-flags", "large, daily").set("x-headgate-score", "90");
        client.post("/api/v1/transactions/", json!({ "user_id": "u1", "amount": 600_000.5 }));

        let listed = client.get("/api/v1/transactions/?user_id=u1&min_amount=6").body;
        assert_eq!(listed["items"][0]["flags"], json!(["large", "daily"]));
        assert_eq!(listed["items"][0]["risk_score"], 90);
    }
}
