//! What a token says about its caller, checked against the policy's `auth.jwt`.

use std::sync::Arc;

use serde_json::{Map, Value};

use crate::policy::{Jwt, check_new_name};
use crate::time::{Moment, Span};

/// A token can arrive before this node's clock reaches its `nbf`. `exp` gets no such allowance.
const CLOCK_SKEW: Span = Span::seconds(5);
/// Objects within a token's payload are followed this deep.
const MAX_DEPTH: usize = 4;

/// The claims of one token.
pub struct Claims {
    pub account: Arc<str>,
    pub subject: Arc<str>,
    pub plan: Option<Box<str>>,
    /// `None` for all scopes, where the policy names no claim for them.
    pub scopes: Option<Box<[String]>>,
    pub expires: Moment,
    not_before: Option<Moment>,
    /// Each claim's name and value, with one entry for each element of a list.
    values: Box<[(Arc<str>, Box<str>)]>,
}

impl Claims {
    /// `None` if the token is not for this API, or a claim that is read is missing or malformed.
    pub fn read(payload: &Map<String, Value>, settings: &Jwt) -> Option<Self> {
        let is_ours = |audience: &Value| settings.audience.iter().any(|own| audience == own);
        if *payload.get("iss")? != settings.issuer || !elements(payload.get("aud")?).any(is_ours) {
            return None;
        }
        let optional = |name: &Option<String>| find(payload, name.as_ref()?);
        let scopes = match optional(&settings.scopes) {
            Some(claim) => Some(scopes(claim)?),
            None => settings.scopes.as_ref().map(|_| Box::default()),
        };
        let plan = match optional(&settings.plan) {
            Some(claim) => Some(claim.as_str()?.into()),
            None => None,
        };
        let mut values = Vec::new();
        flatten(payload, payload, "", 1, &mut values);
        Some(Self {
            account: name(find(payload, &settings.account)?)?,
            subject: name(payload.get("sub")?)?,
            plan,
            scopes,
            expires: time(payload.get("exp")?)?,
            not_before: payload.get("nbf").map_or(Some(None), |start| time(start).map(Some))?,
            values: values.into(),
        })
    }

    /// Reads the time only if the token has an `nbf`.
    pub fn has_begun(&self, now: impl FnOnce() -> Moment) -> bool {
        self.not_before.is_none_or(|start| start <= now() + CLOCK_SKEW)
    }

    /// What `claim.NAME` selects.
    pub fn values<'c>(&'c self, name: &str) -> impl Iterator<Item = &'c str> {
        self.values.iter().filter(move |(own, _)| **own == *name).map(|(_, value)| &**value)
    }

    /// About how many bytes of memory the values take.
    pub fn size(&self) -> usize {
        self.values.iter().map(|(name, value)| 64 + name.len() + value.len()).sum()
    }
}

/// The member with this very name, or else the one that its dots lead to. `null` is absent.
fn find<'p>(payload: &'p Map<String, Value>, name: &str) -> Option<&'p Value> {
    let nested = || {
        let mut objects = name.match_indices('.').filter_map(|(dot, _)| {
            Some((payload.get(&name[..dot])?.as_object()?, &name[dot + 1..]))
        });
        objects.find_map(|(object, rest)| find(object, rest))
    };
    payload.get(name).or_else(nested).filter(|value| !value.is_null())
}

fn flatten(
    payload: &Map<String, Value>,
    object: &Map<String, Value>,
    prefix: &str,
    depth: usize,
    values: &mut Vec<(Arc<str>, Box<str>)>,
) {
    for (member, value) in object {
        let name: Arc<str> = format!("{prefix}{member}").into();
        match value {
            _ if depth > 1 && payload.contains_key(&*name) => {}
            Value::Object(inner) if depth < MAX_DEPTH => {
                flatten(payload, inner, &format!("{name}."), depth + 1, values);
            }
            _ => values.extend(elements(value).filter_map(text).map(|text| (name.clone(), text))),
        }
    }
}

fn elements(value: &Value) -> std::slice::Iter<'_, Value> {
    value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice).iter()
}

fn text(value: &Value) -> Option<Box<str>> {
    match value {
        Value::String(text) => Some(text.as_str().into()),
        Value::Number(_) | Value::Bool(_) => Some(value.to_string().into()),
        Value::Null | Value::Array(_) | Value::Object(_) => None,
    }
}

/// An account's name or a key's id, which go into headers and bills as they are.
fn name(claim: &Value) -> Option<Arc<str>> {
    claim.as_str().filter(|name| check_new_name(name).is_ok()).map(Into::into)
}

/// One string with spaces between the scopes (RFC 8693, 4.2), or a list of strings.
fn scopes(claim: &Value) -> Option<Box<[String]>> {
    match claim {
        Value::String(text) => Some(text.split(' ').map(Into::into).collect()),
        _ => claim.as_array()?.iter().map(|scope| scope.as_str().map(Into::into)).collect(),
    }
}

/// Seconds since the epoch, which may have a fraction (RFC 7519, 2).
fn time(claim: &Value) -> Option<Moment> {
    claim.as_f64().map(|seconds| Moment::from_micros((seconds * 1e6) as i64))
}
