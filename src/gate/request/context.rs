//! A request as the policy sees it: the values of its selectors.

use std::borrow::Cow;
use std::net::IpAddr;

use bytes::Bytes;
use http::Method;
use percent_encoding::percent_decode;
use serde_json::Value;
use smallvec::SmallVec;

use crate::gate::request::body::{self, BodySource, Form};
use crate::gate::{Caller, Refused};
use crate::http::Fields;
use crate::limit::Amount;
use crate::policy::{Condition, Hit, JsonSelector, KeySource, Matches, Policy, Selector};

/// A request's head.
#[derive(Clone, Copy, Debug)]
pub struct Request<'r> {
    pub method: &'r Method,
    /// The path and query.
    pub target: &'r str,
    pub headers: &'r Fields,
    /// The caller's, after `trusted_proxies`.
    pub address: IpAddr,
}

impl<'r> Request<'r> {
    pub fn path(&self) -> &'r str {
        let end = self.target.bytes().position(|byte| byte == b'?');
        end.map_or(self.target, |end| &self.target[..end])
    }

    pub fn query(&self) -> &'r str {
        self.target.split_once('?').map_or("", |(_, query)| query)
    }
}

pub type Values<'v> = SmallVec<[Cow<'v, str>; 1]>;

pub struct RequestContext<'r> {
    pub request: Request<'r>,
    pub matches: Matches<'r>,
    /// The key as it was sent, kept only where there is no keys file to give it a name.
    pub unnamed_key: Option<String>,
    /// Values that an operator gives in place of a request's, to look a caller up.
    pub stated: &'r [(Selector, String)],
    body: Option<Box<ReadBody>>,
}

struct ReadBody {
    /// As it came. The caller's side holds the same bytes, within `body.max_total`.
    sent: Bytes,
    form: Option<Form>,
    json: Option<Value>,
}

/// What a selector's value depends on, beyond the request itself.
#[derive(Clone, Copy)]
pub struct SelectorScope<'c> {
    pub caller: &'c Caller<'c>,
    /// The route by which the limit in question applies.
    pub hit: Option<Hit<'c>>,
}

impl<'r> RequestContext<'r> {
    #[inline(always)]
    pub fn new(policy: &'r Policy, request: Request<'r>) -> Self {
        let matches = policy.router.find(request.method, request.path());
        Self { request, matches, unnamed_key: None, stated: &[], body: None }
    }

    /// Reads and parses as much of the body as `selector` needs, unless that is done already.
    pub async fn prepare(
        &mut self,
        selector: &Selector,
        policy: &Policy,
        source: &mut impl BodySource,
    ) -> Result<(), Refused<'static>> {
        let Request { method, headers, .. } = self.request;
        if self.is_prepared(selector) {
            return Ok(());
        }
        let body = match &mut self.body {
            Some(body) => body,
            None if source.is_too_large(&policy.body) => {
                return Err(Refused::too_large(&policy.body));
            }
            None => {
                let sent = source.read(&policy.body).await?;
                self.body.insert(Box::new(ReadBody { sent, form: None, json: None }))
            }
        };
        let decoded = body::decode(body.sent.clone(), headers, &policy.body)?;
        match selector {
            Selector::Json(_) => body.json = Some(body::parse_json(&decoded, &policy.body)?),
            _ => body.form = Some(Form::parse(&decoded, method, headers)?),
        }
        Ok(())
    }

    pub fn is_prepared(&self, selector: &Selector) -> bool {
        match selector {
            Selector::Param(_) => self.form().is_some(),
            Selector::Json(_) => self.body.as_ref().is_some_and(|body| body.json.is_some()),
            _ => true,
        }
    }

    pub fn has_whole_body(&self) -> bool {
        self.body.is_some()
    }

    /// A parsed body can be thousands of times the size that was sent, so none is kept across a wait.
    pub fn forget_parsed_body(&mut self) {
        if let Some(body) = &mut self.body {
            (body.form, body.json) = (None, None);
        }
    }

    /// The one key that the request carries, in any of the places that the policy names.
    pub fn key(&self, policy: &Policy) -> Result<Option<Cow<'_, str>>, Refused<'static>> {
        let mut keys = Values::new();
        for source in &policy.auth.from {
            match source {
                KeySource::Selected(selector) => self.add_sent(selector, &mut keys),
                KeySource::Authorization(scheme) => {
                    let lines = self.request.headers.all("authorization");
                    keys.extend(lines.filter_map(|line| credentials(line, scheme)));
                }
            }
        }
        keys.retain(|key| !key.is_empty());
        only(keys)
            .map_err(|Conflict| Refused::bad_request("The request carries more than one API key."))
    }

    pub fn values<'v>(&'v self, selector: &Selector, context: SelectorScope<'v>) -> Values<'v> {
        let SelectorScope { caller, hit } = context;
        let known = |value: Option<&'v str>| value.map(Cow::Borrowed).into_iter().collect();
        if let Some((_, value)) = self.stated.iter().find(|(stated, _)| stated == selector) {
            return known(Some(value));
        }
        let unnamed = self.unnamed_key.as_deref();
        match selector {
            Selector::Ip => [Cow::Owned(self.request.address.to_string())].into(),
            Selector::Key => known(caller.key.map(|key| &*key.counts_as).or(unnamed)),
            Selector::Account => known(caller.account.map(|account| &*account.name).or(unnamed)),
            Selector::Plan => known(caller.plan.map(|plan| &*plan.name)),
            Selector::Mode => known(caller.kind.mode.map(|mode| mode.name())),
            Selector::Route => known(hit.map(|hit| hit.listing.identity.as_str())),
            Selector::Global => known(Some("")),
            Selector::Path(name) => known(hit.and_then(|hit| self.matches.segment(hit, name))),
            Selector::Json(selector) => {
                self.nodes(selector).into_iter().filter_map(json_text).collect()
            }
            sent => {
                let mut values = Values::new();
                self.add_sent(sent, &mut values);
                values
            }
        }
    }

    /// The value, where repeats must agree.
    pub fn value<'v>(
        &'v self,
        selector: &Selector,
        context: SelectorScope<'v>,
    ) -> Result<Option<Cow<'v, str>>, Refused<'static>> {
        only(self.values(selector, context)).map_err(|Conflict| {
            Refused::bad_request(format!("The request has conflicting values for {selector}."))
        })
    }

    pub fn count(&self, selector: &Selector, context: SelectorScope<'_>) -> usize {
        match selector {
            Selector::Json(selector) => self.nodes(selector).len(),
            _ => self.values(selector, context).len(),
        }
    }

    /// A condition holds if any value passes it. An origin may not read a doubtful form, so there
    /// it also holds if it would without that form.
    pub fn holds(
        &self,
        condition: &Condition,
        context: SelectorScope<'_>,
    ) -> Result<bool, Refused<'static>> {
        let values = self.values(&condition.selector, context);
        let may_be_absent = match (&condition.selector, self.form()) {
            (Selector::Param(name), Some(form)) if form.is_doubtful => {
                fields(self.query(), name).next().is_none()
            }
            _ => values.is_empty(),
        };
        let mut holds = false;
        for value in values.iter().map(|value| Some(&**value)).chain(may_be_absent.then_some(None))
        {
            holds |= condition.passes(value).map_err(|_| {
                Refused::bad_request(format!(
                    "The value of {} is not a number.",
                    condition.selector
                ))
            })?;
        }
        Ok(holds)
    }

    pub fn add_sent<'v>(&'v self, selector: &Selector, values: &mut Values<'v>) {
        let headers = self.request.headers;
        match selector {
            Selector::Header(name) => {
                values.extend(headers.all(name).map(text));
            }
            Selector::Query(name) => values.extend(fields(self.query(), name)),
            Selector::Param(name) => {
                values.extend(fields(self.query(), name));
                values.extend(self.form().into_iter().flat_map(|form| fields(&form.encoded, name)));
            }
            Selector::Cookie(name) => {
                let lines = headers.all("cookie");
                let cookies = lines.flat_map(|line| line.split(|&byte| byte == b';'));
                values.extend(cookies.filter_map(|cookie| cookie_value(cookie, name)));
            }
            _ => {}
        }
    }

    fn query(&self) -> &[u8] {
        self.request.query().as_bytes()
    }

    fn form(&self) -> Option<&Form> {
        self.body.as_ref()?.form.as_ref()
    }

    fn nodes(&self, selector: &JsonSelector) -> Vec<&Value> {
        let Some(json) = self.body.as_ref().and_then(|body| body.json.as_ref()) else {
            return Vec::new();
        };
        let nodes = selector.path.query(json).all();
        match nodes[..] {
            [Value::Array(items)] if selector.singular => items.iter().collect(),
            [Value::Null] if selector.singular => Vec::new(),
            _ => nodes,
        }
    }
}

struct Conflict;

fn only(mut values: Values<'_>) -> Result<Option<Cow<'_, str>>, Conflict> {
    let last = values.pop();
    if values.iter().all(|value| Some(value) == last.as_ref()) { Ok(last) } else { Err(Conflict) }
}

fn text(bytes: &[u8]) -> Cow<'_, str> {
    let bytes = bytes.trim_ascii();
    std::str::from_utf8(bytes).map_or_else(|_| String::from_utf8_lossy(bytes), Cow::Borrowed)
}

fn fields<'v>(encoded: &'v [u8], name: &str) -> impl Iterator<Item = Cow<'v, str>> {
    form_urlencoded::parse(encoded).filter(move |(field, _)| field == name).map(|(_, value)| value)
}

/// What follows `scheme` in an Authorization header. Schemes match in any case (RFC 9110, 11.1).
fn credentials<'v>(line: &'v [u8], scheme: &str) -> Option<Cow<'v, str>> {
    let (sent, rest) = line.split_at_checked(scheme.len())?;
    (sent.eq_ignore_ascii_case(scheme.as_bytes()) && rest.first()?.is_ascii_whitespace())
        .then(|| text(rest))
}

/// Unquoted and decoded, as most frameworks read it, so that respelling it gives no new counter.
fn cookie_value<'v>(cookie: &'v [u8], name: &str) -> Option<Cow<'v, str>> {
    let value = cookie
        .trim_ascii()
        .strip_prefix(name.as_bytes())?
        .trim_ascii()
        .strip_prefix(b"=")?
        .trim_ascii();
    let unquoted = value.strip_prefix(b"\"").and_then(|value| value.strip_suffix(b"\""));
    Some(percent_decode(unquoted.unwrap_or(value)).decode_utf8_lossy())
}

/// `7`, `7.0` and `"7"` give the same text, and so the same counter.
fn json_text(node: &Value) -> Option<Cow<'_, str>> {
    Some(match node {
        Value::Null => return None,
        Value::String(text) => Cow::Borrowed(text),
        Value::Number(number) => match Amount::parse_exact(number.as_str()) {
            Ok(amount) => Cow::Owned(amount.to_string()),
            Err(_) => Cow::Borrowed(number.as_str()),
        },
        other => Cow::Owned(other.to_string()),
    })
}
