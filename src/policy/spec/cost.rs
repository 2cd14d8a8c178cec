//! A limit's `cost`, `costs`, `retries` and `each` as they are written, and their validation.

use std::collections::BTreeMap;

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::json::Path;
use crate::limit::Amount;
use crate::policy::limits::selector::Header;
use crate::policy::limits::{
    Cause, Cost, CostReport, Each, Measured, ResponseCost, Retries, Selected, Selector,
};
use crate::policy::routing::Route;
use crate::source::{At, List, Problem, ShortOr, filled, text_value};
use crate::time::Span;

/// Each is followed through every response, and may have a value held for it.
const MAX_RESPONSE_PATHS: usize = 16;

/// One cost, or a list of them to add up.
pub type CostSpec = At<List<At<ShortOr<Amount, MeasuredCost>>>>;

/// A cost that depends on the request or the response. It has exactly one of `count`, `sum`,
/// `request_bytes`, `response`, `response_header`, `response_bytes` and `response_events`.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct MeasuredCost {
    /// The number of this selector's values.
    count: Option<Selector>,
    /// The sum of this selector's values.
    sum: Option<Selector>,
    /// Beside `count` or `sum`: the cost when nothing is selected. Default: 0.
    default: Option<At<Amount>>,
    /// So much for each byte of the request's body.
    request_bytes: Option<Amount>,
    /// Where a JSON response or a stream of events reports the cost: a path, a list of paths to add
    /// up, or a map of path to weight.
    #[schemars(with = "Option<List<ShortOr<JsonPath, BTreeMap<String, Amount>>>>")]
    response: Option<List<ShortOr<JsonPath, IndexMap<JsonPath, Amount>>>>,
    /// The header or trailer in which the origin reports the cost.
    response_header: Option<Header>,
    /// So much for each byte of the response's body.
    response_bytes: Option<Amount>,
    /// So much for each server-sent event or line of NDJSON.
    response_events: Option<Amount>,
    /// What must fit at admission, and is charged until the response shows the cost. Default: 1.
    #[serde(default, deserialize_with = "filled")]
    reserve: Option<CostSpec>,
    /// The cost of a response that reports none, breaks off or loses its caller. Default: what was
    /// reserved.
    #[serde(default, deserialize_with = "filled")]
    missing: Option<CostSpec>,
}

/// A path as it is written.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct JsonPath(Path);

fn json_path(text: &str) -> Result<JsonPath, String> {
    if !text.starts_with('$') {
        return Err(format!("`{text}` is not a JSONPath; write one that starts with `$.`"));
    }
    Path::parse(text).map(JsonPath).map_err(|error| error.to_string())
}

text_value!(JsonPath, json_path, "A JSONPath, such as $.usage.total_tokens");

/// The items of a cost, sorted by kind.
#[derive(Default)]
struct Parts<'s> {
    request: Vec<Cost>,
    report: Option<CostReport>,
    per_byte: Amount,
    per_event: Amount,
    /// Some item is about the response.
    needs_response: bool,
    reserve: Option<&'s CostSpec>,
    missing: Option<&'s CostSpec>,
}

impl<'s> Parts<'s> {
    fn of(spec: &'s CostSpec) -> Result<Self, Problem> {
        if spec.is_empty() {
            return Err(spec.problem("this cost is empty; write a number, or `0` if it is free"));
        }
        let mut parts = Self::default();
        for item in spec.iter() {
            match &item.value {
                ShortOr::Short(amount) => parts.request.push(Cost::Fixed(*amount)),
                ShortOr::Full(cost) => parts.add(cost).map_err(|message| item.problem(message))?,
            }
        }
        Ok(parts)
    }

    fn add(&mut self, cost: &'s MeasuredCost) -> Result<(), &'static str> {
        let default = cost.default.as_deref().copied().unwrap_or_default();
        let selected = |selector: &Selector| Selected { selector: selector.clone(), default };
        let request = [
            cost.count.as_ref().map(selected).map(Cost::Count),
            cost.sum.as_ref().map(selected).map(Cost::Sum),
            cost.request_bytes.map(Cost::RequestBytes),
        ];
        let reports = [
            cost.response.as_deref().map(weighted_paths).transpose()?.map(CostReport::Body),
            cost.response_header.as_ref().map(|header| CostReport::Header(header.0.clone())),
        ];
        let sizes = [cost.response_bytes, cost.response_events];
        let of_response = reports.iter().flatten().count() + sizes.iter().flatten().count();
        if request.iter().flatten().count() + of_response != 1 {
            return Err("a cost has exactly one of `count`, `sum`, `request_bytes`, `response`, \
                 `response_header`, `response_bytes` and `response_events`; to add several up, write a list");
        } else if cost.default.is_some() && cost.count.is_none() && cost.sum.is_none() {
            return Err(
                "`default` goes beside `count` or `sum`; for a response with no cost, write `missing`",
            );
        } else if of_response == 0 && (cost.reserve.is_some() || cost.missing.is_some()) {
            return Err("`reserve` and `missing` need a cost that the response shows; remove them");
        }
        self.request.extend(request.into_iter().flatten());
        self.per_byte += cost.response_bytes.unwrap_or_default();
        self.per_event += cost.response_events.unwrap_or_default();
        self.needs_response |= of_response > 0;
        set_once(&mut self.report, reports.into_iter().flatten().next())?;
        set_once(&mut self.reserve, cost.reserve.as_ref())?;
        set_once(&mut self.missing, cost.missing.as_ref())
    }

    fn measured(mut self) -> Measured {
        let only = (self.request.len() == 1).then(|| self.request.pop()).flatten();
        let request = only.unwrap_or(Cost::Total(self.request));
        Measured { request, per_byte: self.per_byte, per_event: self.per_event }
    }
}

fn set_once<T>(field: &mut Option<T>, value: Option<T>) -> Result<(), &'static str> {
    match value.and_then(|value| field.replace(value)) {
        Some(_) => Err("a cost has one `response` or `response_header`, one `reserve` and one \
             `missing`; to add up several paths, list them under one `response`"),
        None => Ok(()),
    }
}

fn weighted_paths(
    written: &[ShortOr<JsonPath, IndexMap<JsonPath, Amount>>],
) -> Result<Vec<(Path, Amount)>, &'static str> {
    let mut paths = Vec::new();
    for item in written {
        match item {
            ShortOr::Short(path) => paths.push((path.0.clone(), Amount::ONE)),
            ShortOr::Full(map) => paths.extend(map.iter().map(|(path, by)| (path.0.clone(), *by))),
        }
    }
    match paths.len() {
        1..=MAX_RESPONSE_PATHS => Ok(paths),
        _ => Err("`response` takes 1 to 16 paths; write one such as `$.usage.total_tokens`"),
    }
}

pub fn cost(spec: &CostSpec, cause: Cause) -> Result<Cost, Problem> {
    let mut parts = Parts::of(spec)?;
    if spec.len() > 1 && spec.iter().all(|item| matches!(item.value, ShortOr::Short(_))) {
        return Err(spec.problem("expected one value, but found a list of numbers; write their sum, or `costs` for a cost on each route"));
    }
    if !parts.needs_response {
        return Ok(parts.measured().request);
    }
    if matches!(cause, Cause::Concurrent | Cause::Max) {
        let kind = cause.name();
        let message =
            format!("a `{kind}` limit needs its cost before the response; write a number");
        return Err(spec.problem(message));
    }
    Ok(Cost::Response(Box::new(ResponseCost {
        reserve: parts.reserve.map_or(Ok(Cost::Fixed(Amount::ONE)), reserve)?,
        missing: parts.missing.map(missing).transpose()?,
        report: parts.report.take(),
        measured: parts.measured(),
    })))
}

fn reserve(spec: &CostSpec) -> Result<Cost, Problem> {
    let parts = Parts::of(spec)?;
    if parts.needs_response {
        return Err(spec.problem(
            "`reserve` is charged before the response; write a number, `count`, `sum` or `request_bytes`",
        ));
    }
    Ok(parts.measured().request)
}

fn missing(spec: &CostSpec) -> Result<Measured, Problem> {
    let parts = Parts::of(spec)?;
    if parts.report.is_some() || parts.reserve.is_some() || parts.missing.is_some() {
        return Err(spec.problem(
            "`missing` is for a response that reports no cost; write a number, `count`, `sum`, \
             `request_bytes`, `response_bytes` or `response_events`",
        ));
    }
    Ok(parts.measured())
}

pub fn by_route(table: &IndexMap<Route, CostSpec>, cause: Cause) -> Result<Cost, Problem> {
    let mut costs = IndexMap::new();
    for (route, spec) in table {
        let cost = cost(spec, cause)?;
        if let Some(of_response) = cost.of_response() {
            return Err(spec.problem(match of_response.header() {
                Some(_) => {
                    "`response_header` holds for a whole limit; write it under `cost`, and have the \
                     origin report each route's"
                }
                None => "a cost from the response holds for a whole limit; write it under `cost`",
            }));
        }
        if costs.insert(route.identity(), cost).is_some() {
            return Err(spec.problem(format!("`{route}` has a cost already; keep one")));
        }
    }
    Ok(Cost::ByRoute(costs))
}

/// A request that repeats one that stayed charged costs this limit nothing.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct RetriesSpec {
    /// The value that a retry repeats, such as an idempotency key. The caller, method, path and body
    /// must be the same too.
    by: Selector,
    /// How long a request is remembered.
    within: Span,
}

pub fn retries(spec: &At<RetriesSpec>, cause: Cause) -> Result<Retries, Problem> {
    if !matches!(cause, Cause::Rate | Cause::Quota) {
        return Err(spec.problem("only a `rate` or a `quota` has `retries`; remove this"));
    } else if spec.by.names_element() {
        return Err(spec.problem("a retry repeats a whole request; write `$` in place of `@`"));
    } else if spec.within < Span::millis(1) {
        return Err(
            spec.problem("`within` is too short to remember a request; write one such as 24h")
        );
    }
    Ok(Retries { by: spec.by.clone(), within: spec.within })
}

/// A path to the elements, or a map of route to path.
pub type EachSpec = At<ShortOr<JsonPath, IndexMap<At<Route>, JsonPath>>>;
/// [`EachSpec`] as the JSON Schema shows it.
pub type EachSchema = ShortOr<JsonPath, BTreeMap<String, JsonPath>>;

/// `routes` are the limit's.
pub fn each(spec: &EachSpec, routes: &[Route], cost: &Cost) -> Result<Each, Problem> {
    if cost.of_response().is_some() {
        return Err(spec.problem("a response has one cost for all the elements; remove `each`"));
    }
    let selector = |path: &JsonPath| Selector::Json(path.0.clone());
    let by_route = match &spec.value {
        ShortOr::Short(path) => return Ok(Each::OnAllRoutes(selector(path))),
        ShortOr::Full(by_route) if by_route.is_empty() => {
            return Err(spec.problem("`each` is empty; write a path such as `$.items[*]`"));
        }
        ShortOr::Full(by_route) => by_route,
    };
    let mut selectors = IndexMap::new();
    for (route, path) in by_route {
        let (identity, name) = (route.identity(), &route.value);
        if routes.iter().all(|listed| listed.identity() != identity) {
            return Err(route.problem(format!("`{name}` is not in the limit's `routes`; add it")));
        } else if selectors.insert(identity, selector(path)).is_some() {
            return Err(route.problem(format!("`{name}` has a path already; keep one")));
        }
    }
    Ok(Each::ByRoute(selectors))
}

#[cfg(test)]
mod tests {
    use crate::policy::Policy;
    use crate::source::Source;

    #[test]
    fn a_cost_that_cannot_work_says_what_to_write() {
        let rate = |fields| format!("per: ip, rate: 9/s, {fields}");
        for (fields, words) in [
            (rate("cost: []"), "is empty"),
            (rate("cost: { sum: $.a, count: $.b }"), "write a list"),
            (rate("cost: { response: $.a, default: 1 }"), "write `missing`"),
            (rate("cost: { sum: $.a, reserve: 1 }"), "a cost that the response shows"),
            (rate("cost: { response: usage.total }"), "starts with `$.`"),
            (rate("cost: [{ response: $.a }, { response: $.b }]"), "under one `response`"),
            (
                rate("cost: { response: $.a, reserve: { response_bytes: 1 } }"),
                "before the response",
            ),
            (rate("cost: { response: $.a, missing: { response: $.b } }"), "reports no cost"),
            (rate("costs: { /a: { response: $.a } }"), "write it under `cost`"),
            (rate("cost: { sum: '@.n' }"), "an element of `each`"),
            (rate("each: '$[*]', cost: { response: $.a }"), "remove `each`"),
            (rate("routes: /a, each: { /b: '$[*]' }"), "not in the limit's `routes`"),
            (rate("starts: first_request"), "`algorithm: fixed`"),
            ("per: ip, concurrent: 1, cost: { response_bytes: 1 }".into(), "before the response"),
            ("per: ip, concurrent: 1, retries: { by: $.a, within: 1h }".into(), "only a `rate`"),
            ("per: ip, max: 1".into(), "has no counter"),
            ("max: 1, action: delay".into(), "waiting cannot"),
            (rate("max: 1"), "one of its own"),
        ] {
            let text = format!("version: 1\nlimits: {{ it: {{ {fields} }} }}");
            let error = Policy::parse(&Source::new("policy", &text)).err().map(|it| it.to_string());
            assert!(error.as_ref().is_some_and(|it| it.contains(words)), "{fields}: {error:?}");
        }
    }
}
