//! A transaction-monitoring API: transactions, rules with versions, screening and aggregates.
//!
//! A transaction is recorded with the flags and score that the proxy gave its request. Screening is
//! the service's own second look, by the rules that are stored here.

mod aggregate;
mod condition;
mod listing;
mod rules;
mod screening;
#[cfg(test)]
mod tests;
mod transactions;

use serde_json::{Value, json};

use self::{rules::Rules, screening::Screening, transactions::Transactions};
use crate::example::{
    fault::Fault,
    reply::Reply,
    request::Request,
    service::{Answer, Api},
};

#[derive(Default)]
pub struct Fraud {
    transactions: Transactions,
    rules: Rules,
    screening: Screening,
}

impl Api for Fraud {
    fn route(&mut self, request: &Request) -> Option<Answer> {
        let Self { transactions, rules, screening } = self;
        let segments = request.segments();
        if request.method() == "GET" && segments.is_empty() {
            return Some(Ok(Reply::ok(json!({ "name": "example origin", "health": "/health" }))));
        }
        Some(match (request.method(), segments.strip_prefix(&["api", "v1"])?) {
            ("POST", ["transactions"]) => transactions.ingest(request),
            ("POST", ["transactions", "bulk"]) => transactions.ingest_bulk(request),
            ("GET", ["transactions"]) => transactions.list(request),
            ("POST", ["rules"]) => rules.create(request),
            ("GET", ["rules"]) => rules.list(request),
            ("PUT", ["rules", id]) => rules.update(id, request),
            ("GET", ["rules", id, "versions"]) => rules.versions(id),
            ("POST", ["rules", id, "rollback", version]) => rules.roll_back(id, version, request),
            ("POST", ["screening", "transactions", id]) => {
                screening.screen_one(id, transactions, rules, request)
            }
            ("POST", ["screening", "batch"]) => screening.run_batch(transactions, rules, request),
            ("GET", ["screening", "batch"]) => screening.list_batches(request),
            ("GET", ["screening", "results"]) => screening.list_results(request),
            ("POST", ["screening", "aggregate"]) => aggregate::compute(transactions, request),
            _ => return None,
        })
    }

    fn envelope(&self, fault: &Fault) -> Value {
        json!({ "detail": fault.message })
    }
}
