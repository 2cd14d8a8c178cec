//! What a step expects, and how what happened differs from it.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::sync::Arc;

use bytes::Bytes;
use http::StatusCode;
use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::Value;

use crate::http::{Fields, ResponseHead};
use crate::limit::Amount;
use crate::policy::{Cause, Limit, Policy, units};
use crate::source::{At, Json, List, Problem, nearest, text_value};
use crate::time::Span;

/// What became of one request.
#[derive(Default)]
pub struct Observed {
    pub head: ResponseHead,
    /// Empty unless headgate made the response.
    pub body: Bytes,
    pub cause: Option<Cause>,
    pub is_admitted: bool,
    /// The headers that the origin was sent, if the request was admitted.
    pub forwarded: Option<Fields>,
    pub refused_by: Option<Arc<str>>,
    pub exceeded: Vec<Arc<str>>,
    pub waited: Span,
}

/// With `times`, `status` must hold for every request, and the rest for the last.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Expect {
    /// Default: that the request is admitted, unless `refused_by` is given.
    status: Option<Status>,
    /// Headers of the response.
    #[schemars(with = "BTreeMap<String, HeaderExpectation>")]
    headers: IndexMap<String, HeaderExpectation>,
    /// Text that the body of headgate's own response contains.
    body: Option<String>,
    /// The JSON body of headgate's own response has these members, and may have others.
    json: Option<Json>,
    /// Headers that the origin is sent.
    #[schemars(with = "BTreeMap<String, HeaderExpectation>")]
    forwarded: IndexMap<String, HeaderExpectation>,
    /// The limit that gives the refusal.
    refused_by: Option<At<String>>,
    /// All the limits that the request goes over unrefused: in shadow, with a flag or as overage.
    exceeded: Option<List<At<String>>>,
    /// How long the request is held in a queue.
    waited: Option<Waited>,
}

#[derive(Clone, Copy, Debug)]
pub struct Status(pub StatusCode);

impl Status {
    pub fn parse(text: &str) -> Result<Self, String> {
        let status = text.parse().ok().filter(|status: &StatusCode| status.as_u16() >= 200);
        status.map(Self).ok_or_else(|| format!("`{text}` is not a status; write one such as 200"))
    }
}

#[derive(Clone, Debug)]
enum HeaderExpectation {
    Absent,
    Present,
    Value(String),
}

fn wanted(text: &str) -> Result<HeaderExpectation, String> {
    Ok(match text {
        "absent" => HeaderExpectation::Absent,
        "present" => HeaderExpectation::Present,
        _ => HeaderExpectation::Value(text.into()),
    })
}

#[derive(Clone, Copy, Debug)]
struct Waited(Span);

text_value!(Status, Status::parse, "An HTTP status");
text_value!(HeaderExpectation, wanted, "The header's value, present or absent");
text_value!(Waited, |text| units::duration(text).map(Waited), "A duration, such as 0 or 250ms");

pub fn differs(what: impl Display, expected: impl Display, actual: impl Display) -> String {
    format!("{what}: expected {expected}, got {actual}")
}

pub fn limit_named<'p>(policy: &'p Policy, name: &At<String>) -> Result<&'p Limit, Problem> {
    policy.limit_named(name).ok_or_else(|| {
        let advice = nearest(name, policy.limits.iter().map(|limit| &*limit.name));
        name.problem(format!("the policy has no limit named `{}`; {advice}", name.value))
    })
}

impl Expect {
    pub fn status(status: Status) -> Self {
        Self { status: Some(status), ..Self::default() }
    }

    pub fn check_names(&self, policy: &Policy) -> Result<(), Problem> {
        let mut names = self.refused_by.iter().chain(self.exceeded.as_deref().unwrap_or_default());
        names.try_for_each(|name| limit_named(policy, name).map(drop))
    }

    /// One line for each way in which `observed` is not as expected.
    pub fn differences(&self, observed: &Observed, is_last: bool) -> Vec<String> {
        let mut found = Vec::from_iter(self.status_difference(observed));
        if !is_last {
            return found;
        }
        found.extend(header_differences("header", &self.headers, &observed.head.fields));
        match &observed.forwarded {
            Some(sent) => found.extend(header_differences("forwarded", &self.forwarded, sent)),
            None if self.forwarded.is_empty() => {}
            None => found.push(differs("forwarded", "a request to the origin", "none")),
        }
        found.extend(self.body_differences(&observed.body));
        let refused_by = observed.refused_by.as_deref();
        if let Some(name) = self.refused_by.as_ref().filter(|name| refused_by != Some(name)) {
            found.push(differs("refused_by", &name.value, refused_by.unwrap_or("no limit")));
        }
        if let Some(names) = &self.exceeded {
            let expected = as_set(names.iter().map(|name| name.as_str()).collect());
            let actual = as_set(observed.exceeded.iter().map(|name| &**name).collect());
            found.extend((expected != actual).then(|| differs("exceeded", expected, actual)));
        }
        if let Some(Waited(span)) = self.waited.filter(|waited| waited.0 != observed.waited) {
            let shown = |span: Span| if span == Span::ZERO { "0".into() } else { span.to_string() };
            found.push(differs("waited", shown(span), shown(observed.waited)));
        }
        found
    }

    fn status_difference(&self, observed: &Observed) -> Option<String> {
        let expected = match (self.status, &self.refused_by) {
            (Some(Status(status)), _) if status != observed.head.status => {
                status.as_str().to_owned()
            }
            (None, None) if !observed.is_admitted => "the request to be admitted".into(),
            (None, Some(_)) if observed.is_admitted => "a refusal".into(),
            _ => return None,
        };
        let why = match (&observed.refused_by, observed.cause) {
            (Some(limit), _) => format!(" from the limit {limit}"),
            (None, Some(cause)) => format!(" for {}", cause.name()),
            (None, None) if observed.forwarded.is_some() => " from the origin".into(),
            (None, None) => String::new(),
        };
        Some(differs("status", expected, format_args!("{}{why}", observed.head.status.as_str())))
    }

    fn body_differences(&self, body: &[u8]) -> Vec<String> {
        let text = String::from_utf8_lossy(body);
        let mut found = Vec::new();
        if let Some(part) = self.body.as_ref().filter(|part| !text.contains(part.as_str())) {
            found.push(differs("body", format_args!("text with {part:?}"), format!("{text:?}")));
        }
        match (&self.json, serde_json::from_slice(body)) {
            (Some(Json(expected)), Ok(actual)) => compare("json", expected, &actual, &mut found),
            (Some(_), Err(_)) => found.push(differs("json", "a JSON body", format!("{text:?}"))),
            (None, _) => {}
        }
        found
    }
}

fn as_set(mut names: Vec<&str>) -> String {
    names.sort_unstable();
    names.dedup();
    format!("[{}]", names.join(", "))
}

fn header_differences(
    what: &str,
    expected: &IndexMap<String, HeaderExpectation>,
    fields: &Fields,
) -> impl Iterator<Item = String> {
    expected.iter().filter_map(move |(name, wanted)| {
        // RFC 9110, 5.3: repeated lines mean the same as one list.
        let values: Vec<_> = fields.all(name).map(String::from_utf8_lossy).collect();
        let actual = (!values.is_empty()).then(|| values.join(", "));
        let expected = match (wanted, &actual) {
            (HeaderExpectation::Absent, Some(_)) => "none",
            (HeaderExpectation::Present, None) => "one",
            (HeaderExpectation::Value(value), _) if actual.as_ref() != Some(value) => value,
            _ => return None,
        };
        Some(differs(format_args!("{what} {name}"), expected, actual.as_deref().unwrap_or("none")))
    })
}

/// An object may have more members than are expected. An array has exactly as many items.
fn compare(path: &str, expected: &Value, actual: &Value, found: &mut Vec<String>) {
    match (expected, actual) {
        (Value::Object(members), Value::Object(actual)) => {
            for (name, expected) in members {
                let path = format!("{path}.{name}");
                match actual.get(name) {
                    Some(actual) => compare(&path, expected, actual, found),
                    None => found.push(differs(path, expected, "no such member")),
                }
            }
        }
        (Value::Array(items), Value::Array(actual)) if items.len() == actual.len() => {
            for (index, (expected, actual)) in items.iter().zip(actual).enumerate() {
                compare(&format!("{path}[{index}]"), expected, actual, found);
            }
        }
        (Value::Number(one), Value::Number(other)) if is_same_amount(one, other) => {}
        _ if expected == actual => {}
        _ => found.push(differs(path, expected, actual)),
    }
}

/// `1.50` is `1.5`.
fn is_same_amount(one: &serde_json::Number, other: &serde_json::Number) -> bool {
    let amount = |number: &serde_json::Number| Amount::parse_exact(number.as_str()).ok();
    amount(one).is_some() && amount(one) == amount(other)
}
