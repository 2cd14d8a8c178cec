//! One condition of a rule: a test of a transaction's field, or of an aggregate that it is part of.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{
    aggregate::{Function, Window, is_within},
    transactions::{Recorded, Transactions, check_field},
};
use crate::example::fault::{self, Checked};

/// The documented rule for "more than 10 transactions over 100,000" has no field for its 10.
const DEFAULT_THRESHOLD: u64 = 10;

#[derive(Clone, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Condition {
    field: String,
    operator: Operator,
    value: Value,
    aggregate_function: Option<Function>,
    time_window: Option<Window>,
    #[serde(default)]
    group_by: Vec<String>,
    /// With `count`, the test picks the transactions to count, and there must be more than this.
    threshold: Option<u64>,
}

#[derive(Clone, Copy, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
enum Operator {
    Eq,
    Ne,
    Gt,
    Gte,
    Lt,
    Lte,
    In,
    NotIn,
    Contains,
    StartsWith,
    EndsWith,
}

pub struct Evaluation {
    pub holds: bool,
    pub aggregated_data: Option<Value>,
}

impl Condition {
    pub fn check(&self) -> Checked {
        self.group_by.iter().chain([&self.field]).try_for_each(|name| check_field(name))?;
        let (fits, kind) = match self.operator {
            Operator::Eq | Operator::Ne => (true, ""),
            Operator::In | Operator::NotIn => (self.value.is_array(), "a list"),
            Operator::Gt | Operator::Gte | Operator::Lt | Operator::Lte => {
                (self.value.is_number(), "a number")
            }
            Operator::Contains | Operator::StartsWith | Operator::EndsWith => {
                (self.value.is_string(), "a string")
            }
        };
        fault::require(fits, format!("the value for this operator must be {kind}"))?;
        let is_plain = self.time_window.is_none() && self.group_by.is_empty();
        fault::require(
            is_plain || self.aggregate_function.is_some(),
            "time_window and group_by need an aggregate_function",
        )?;
        let counts = self.aggregate_function == Some(Function::Count);
        fault::require(counts || self.threshold.is_none(), "threshold needs count")
    }

    /// A window ends at the transaction's own time, so screening it later gives the same result.
    pub fn evaluate(&self, transaction: &Recorded, all: &Transactions) -> Evaluation {
        let Some(function) = self.aggregate_function else {
            let holds = self.passes(transaction.field(&self.field));
            return Evaluation { holds, aggregated_data: None };
        };
        let counts = function == Function::Count;
        let group = all.iter().filter(|other| {
            is_within(self.time_window.as_ref(), transaction.at, other)
                && self.group_by.iter().all(|name| other.field(name) == transaction.field(name))
                && (!counts || self.passes(other.field(&self.field)))
        });
        let value = function.of(&self.field, group);
        let holds = match counts {
            true => value.as_u64() > Some(self.threshold.unwrap_or(DEFAULT_THRESHOLD)),
            false => self.passes(&value),
        };
        let data = json!({
            "value": value,
            "function": function,
            "field": self.field,
            "time_window": self.time_window,
            "group_by": self.group_by,
        });
        Evaluation { holds, aggregated_data: Some(data) }
    }

    fn passes(&self, actual: &Value) -> bool {
        let equals = |wanted: &Value| {
            actual == wanted || (actual.is_number() && actual.as_f64() == wanted.as_f64())
        };
        let is_listed = || self.value.as_array().is_some_and(|listed| listed.iter().any(equals));
        let numbers = actual.as_f64().zip(self.value.as_f64());
        let texts = actual.as_str().zip(self.value.as_str());
        match self.operator {
            Operator::Eq => equals(&self.value),
            Operator::Ne => !equals(&self.value),
            Operator::In => is_listed(),
            Operator::NotIn => !is_listed(),
            Operator::Gt => numbers.is_some_and(|(actual, bound)| actual > bound),
            Operator::Gte => numbers.is_some_and(|(actual, bound)| actual >= bound),
            Operator::Lt => numbers.is_some_and(|(actual, bound)| actual < bound),
            Operator::Lte => numbers.is_some_and(|(actual, bound)| actual <= bound),
            Operator::Contains => texts.is_some_and(|(text, part)| text.contains(part)),
            Operator::StartsWith => texts.is_some_and(|(text, part)| text.starts_with(part)),
            Operator::EndsWith => texts.is_some_and(|(text, part)| text.ends_with(part)),
        }
    }
}
