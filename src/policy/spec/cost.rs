//! A limit's `cost` or `costs` as it is written, and the checks that turn it into a [`Cost`].

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::limit::Amount;
use crate::policy::limits::selector::Header;
use crate::policy::{Cause, Cost, Route, Selector};
use crate::source::{At, Problem, ShortOr};

pub type CostSpec = At<ShortOr<Amount, MeasuredCost>>;

/// A cost that depends on the request or the response. Give exactly one field.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct MeasuredCost {
    count: Option<Selector>,
    sum: Option<Selector>,
    response_header: Option<Header>,
}

pub fn cost(spec: &CostSpec, cause: Cause) -> Result<Cost, Problem> {
    let measured = match &spec.value {
        ShortOr::Short(amount) => return Ok(Cost::Fixed(*amount)),
        ShortOr::Full(measured) => measured,
    };
    match (&measured.count, &measured.sum, &measured.response_header) {
        (Some(selector), None, None) => Ok(Cost::Count(selector.clone())),
        (None, Some(selector), None) => Ok(Cost::Sum(selector.clone())),
        (None, None, Some(_)) if cause == Cause::Concurrent => {
            Err(spec
                .problem("a `concurrent` limit needs its cost before the response; write a number"))
        }
        (None, None, Some(header)) => Ok(Cost::Reported(header.0.clone())),
        _ => Err(spec.problem("a cost has exactly one of `count`, `sum` and `response_header`")),
    }
}

pub fn by_route(table: &IndexMap<Route, CostSpec>, cause: Cause) -> Result<Cost, Problem> {
    let mut costs = IndexMap::new();
    for (route, spec) in table {
        let cost = cost(spec, cause)?;
        if matches!(cost, Cost::Reported(_)) {
            return Err(spec.problem(
                "`response_header` holds for a whole limit; write it under `cost`, and have the \
                 origin report each route's",
            ));
        }
        if costs.insert(route.identity(), cost).is_some() {
            return Err(spec.problem(format!("`{route}` has a cost already; keep one")));
        }
    }
    Ok(Cost::ByRoute(costs))
}
