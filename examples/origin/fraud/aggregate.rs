//! Sums, counts, averages, minimums and maximums of transactions over a window of time.

use indexmap::IndexMap;
use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::{
    listing::Filters,
    transactions::{FILTERS, Recorded, Transactions, check_field},
};
use crate::example::{fault, reply::Reply, request::Request, service::Answer};

#[derive(Clone, Copy, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Function {
    Sum,
    Count,
    Avg,
    Min,
    Max,
}

impl Function {
    /// Of the transactions that have `field`. No numbers have no average, minimum or maximum.
    pub fn of<'r>(self, field: &str, all: impl Iterator<Item = &'r Recorded>) -> Value {
        let values: Vec<_> =
            all.map(|recorded| recorded.field(field)).filter(|value| !value.is_null()).collect();
        let numbers = || values.iter().filter_map(|value| value.as_f64());
        let sum = numbers().reduce(|sum, number| sum + number);
        match self {
            Self::Count => json!(values.len()),
            Self::Sum => json!(sum.unwrap_or(0.0)),
            Self::Avg => json!(sum.map(|sum| sum / numbers().count() as f64)),
            Self::Min => json!(numbers().reduce(f64::min)),
            Self::Max => json!(numbers().reduce(f64::max)),
        }
    }
}

/// So many minutes, hours or days: `15m`, `24h`, `7d`.
#[derive(Clone, Deserialize, Serialize)]
#[serde(try_from = "String", into = "String")]
pub struct Window {
    text: String,
    length: SignedDuration,
}

impl TryFrom<String> for Window {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let minutes = [('m', 1), ('h', 60), ('d', 24 * 60)].into_iter().find_map(|(unit, each)| {
            Some(i64::from(text.strip_suffix(unit)?.parse::<u16>().ok()?) * each)
        });
        match minutes {
            Some(minutes @ 1..) => Ok(Self { text, length: SignedDuration::from_mins(minutes) }),
            _ => Err("a time_window is such as 15m, 24h or 7d"),
        }
    }
}

impl From<Window> for String {
    fn from(window: Window) -> Self {
        window.text
    }
}

/// Whether a transaction came in the window that ends at `end`. No window is all time until then.
pub fn is_within(window: Option<&Window>, end: Timestamp, recorded: &Recorded) -> bool {
    let age = end.duration_since(recorded.at);
    !age.is_negative() && window.is_none_or(|window| age < window.length)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Query {
    aggregate_function: Function,
    field: String,
    #[serde(default)]
    group_by: Vec<String>,
    #[serde(default)]
    filters: Map<String, Value>,
    time_window: Option<Window>,
}

/// Answers with the value of all the transactions that pass, and that of each group of them.
pub fn compute(transactions: &Transactions, request: &Request) -> Answer {
    let Query { aggregate_function, field, group_by, filters, time_window } = request.json()?;
    fault::require(group_by.len() <= 10, "group_by has at most 10 fields")?;
    group_by.iter().chain([&field]).try_for_each(|name| check_field(name))?;
    let filters = Filters::from_json(&filters, FILTERS)?;
    let wanted = || {
        transactions.iter().filter(|recorded| {
            is_within(time_window.as_ref(), request.now, recorded) && filters.pass(&recorded.fields)
        })
    };
    let mut groups = IndexMap::<Map<String, Value>, Vec<&Recorded>>::new();
    for recorded in wanted().filter(|_| !group_by.is_empty()) {
        let group = group_by.iter().map(|name| (name.clone(), recorded.field(name).clone()));
        groups.entry(group.collect()).or_default().push(recorded);
    }
    let groups = groups.into_iter().map(|(group, members)| {
        json!({ "group": group, "value": aggregate_function.of(&field, members.into_iter()) })
    });
    Ok(Reply::ok(json!({
        "value": aggregate_function.of(&field, wanted()),
        "groups": groups.collect::<Vec<_>>(),
        "function": aggregate_function,
        "field": field,
        "time_window": time_window,
        "group_by": group_by,
    })))
}
