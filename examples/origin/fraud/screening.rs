//! Screens recorded transactions by the active rules, and keeps each result.

use std::time::Instant;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::{
    listing::{self, Filters},
    rules::{ActionType, RuleVersion, Rules},
    transactions::{FILTERS, Recorded, Transactions},
};
use crate::example::{
    fault::{self, Fault},
    records::{Records, uuid},
    reply::Reply,
    request::Request,
    service::Answer,
};

const MAX_BATCH: usize = 1000;

#[derive(Default)]
pub struct Screening {
    results: Records<Value>,
    batches: Records<Value>,
    last_result_id: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
enum Status {
    Clean,
    Flagged,
    Blocked,
}

#[derive(Serialize)]
struct RuleResult {
    id: u64,
    transaction_id: Value,
    rule_id: usize,
    rule_name: String,
    rule_version: usize,
    status: Status,
    risk_score: f64,
    details: Value,
    aggregated_data: Option<Value>,
    screening_type: &'static str,
    batch_id: Option<String>,
    created_at: Timestamp,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Batch {
    name: Option<String>,
    #[serde(default)]
    filters: Map<String, Value>,
    /// Default: every active rule.
    rule_ids: Option<Vec<usize>>,
}

/// What all the results of one call have in common.
struct Run<'r> {
    transactions: &'r Transactions,
    rules: Vec<&'r RuleVersion>,
    batch_id: Option<String>,
    now: Timestamp,
}

impl Screening {
    pub fn screen_one(
        &mut self,
        id: &str,
        transactions: &Transactions,
        rules: &Rules,
        request: &Request,
    ) -> Answer {
        let started = Instant::now();
        let transaction = transactions.find(id).ok_or_else(|| Fault::not_found("transaction"))?;
        let run = Run { transactions, rules: rules.active(), batch_id: None, now: request.now };
        let results = self.screen(transaction, &run);
        Ok(Reply::ok(json!({
            "transaction_id": id,
            "results": results,
            "overall_status": overall_status(&results),
            "total_risk_score": results.iter().fold(0.0, |sum, result| sum + result.risk_score),
            "screening_duration_ms": started.elapsed().as_secs_f64() * 1000.0,
        })))
    }

    /// A batch is small enough to have completed by the time that it is answered.
    pub fn run_batch(
        &mut self,
        transactions: &Transactions,
        rules: &Rules,
        request: &Request,
    ) -> Answer {
        let Batch { name, filters, rule_ids } = request.json()?;
        fault::optional(&name, |name| fault::text("name", name, 200))?;
        let filters = Filters::from_json(&filters, FILTERS)?;
        let mut rules = rules.active();
        if let Some(ids) = rule_ids {
            rules.retain(|rule| ids.contains(&rule.id));
            if ids.iter().any(|id| rules.iter().all(|rule| rule.id != *id)) {
                return Err(Fault::not_found("active rule"));
            }
        }
        let wanted: Vec<_> = transactions.iter().filter(|one| filters.pass(&one.fields)).collect();
        let too_many = format!("a batch has at most {MAX_BATCH} transactions; add filters");
        fault::require(wanted.len() <= MAX_BATCH, too_many)?;

        let run = Run { transactions, rules, batch_id: Some(uuid()), now: request.now };
        let statuses = wanted.iter().map(|one| overall_status(&self.screen(one, &run)));
        let flagged = statuses.filter(|&status| status != Status::Clean).count();
        let batch = json!({
            "batch_id": run.batch_id,
            "name": name,
            "status": "completed",
            "total_transactions": wanted.len(),
            "flagged_transactions": flagged,
            "created_at": request.now,
        });
        Ok(Reply::created(self.batches.add(batch).clone()))
    }

    pub fn list_batches(&self, request: &Request) -> Answer {
        listing::page(self.batches.iter(), &["batch_id", "status"], request)
    }

    pub fn list_results(&self, request: &Request) -> Answer {
        let filters = [
            "transaction_id",
            "rule_id",
            "status",
            "screening_type",
            "batch_id",
            "min_risk_score",
            "max_risk_score",
        ];
        listing::page(self.results.iter(), &filters, request)
    }

    fn screen(&mut self, transaction: &Recorded, run: &Run<'_>) -> Vec<RuleResult> {
        let screen_by = |rule: &&RuleVersion| {
            self.last_result_id += 1;
            let result = evaluate(self.last_result_id, rule, transaction, run);
            self.results.add(json!(result));
            result
        };
        run.rules.iter().map(screen_by).collect()
    }
}

fn overall_status(results: &[RuleResult]) -> Status {
    results.iter().map(|result| result.status).max().unwrap_or(Status::Clean)
}

fn evaluate(id: u64, version: &RuleVersion, transaction: &Recorded, run: &Run<'_>) -> RuleResult {
    let (started, rule) = (Instant::now(), &version.rule);
    let evaluations: Vec<_> =
        rule.conditions.iter().map(|one| one.evaluate(transaction, run.transactions)).collect();
    let conditions_met = evaluations.iter().filter(|evaluation| evaluation.holds).count();
    let is_triggered = conditions_met == evaluations.len();
    let actions = if is_triggered { &rule.actions[..] } else { &[] };
    let statuses = actions.iter().map(|action| match action.action_type {
        ActionType::Block => Status::Blocked,
        ActionType::Flag | ActionType::Alert => Status::Flagged,
        ActionType::Score => Status::Clean,
    });
    RuleResult {
        id,
        transaction_id: transaction.fields["transaction_id"].clone(),
        rule_id: version.id,
        rule_name: rule.name.clone(),
        rule_version: version.version,
        status: statuses.max().unwrap_or(Status::Clean),
        risk_score: actions.iter().map(|action| action.risk_score()).fold(0.0, f64::max),
        details: json!({
            "rule_triggered": is_triggered,
            "conditions_met": conditions_met,
            "evaluation_time_ms": started.elapsed().as_secs_f64() * 1000.0,
            "actions": actions,
        }),
        aggregated_data: evaluations.into_iter().find_map(|one| one.aggregated_data),
        screening_type: if run.batch_id.is_some() { "batch" } else { "real_time" },
        batch_id: run.batch_id.clone(),
        created_at: run.now,
    }
}
