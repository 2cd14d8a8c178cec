//! A request that is written in a scenario or on the command line.

use std::net::{IpAddr, Ipv4Addr};

use bytes::Bytes;
use http::{HeaderName, Method};
use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Map, Value};

use crate::auth::{Identity, caller_address};
use crate::gate::{CallerSource, Gate, Request, Rules, is_reserved};
use crate::http::basic::BasicCredentials;
use crate::http::{HeadLimits, RequestHead};
use crate::policy::{KeySource, Policy, Selector};
use crate::source::{Json, List, text_value};

/// From a range kept for documentation (RFC 5737), so it is no trusted proxy by accident.
const DEFAULT_PEER: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1));

/// `METHOD /path?query`.
#[derive(Clone, Debug)]
pub struct RequestLine {
    method: Method,
    target: String,
}

impl RequestLine {
    pub fn parse(text: &str) -> Result<Self, String> {
        let advice =
            || format!("`{text}` is not a request; write one such as `GET /v1/items?page=2`");
        let (method, target) = match text.split_whitespace().collect::<Vec<_>>()[..] {
            [target] => ("GET", target),
            [method, target] => (method, target),
            _ => return Err(advice()),
        };
        let method = method.to_ascii_uppercase().parse().map_err(|_| advice())?;
        if !target.starts_with('/') && !target.contains("://") {
            return Err(advice());
        }
        // A client does not send a URL's fragment.
        Ok(Self { method, target: target.split('#').next().unwrap_or(target).into() })
    }
}

impl std::fmt::Display for RequestLine {
    /// Leaves out the query, which may hold a key.
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} {}", self.method, self.target.split('?').next().unwrap_or_default())
    }
}

text_value!(RequestLine, RequestLine::parse, "A method and a path, such as GET /v1/items?page=2");

/// The address that connects.
#[derive(Clone, Copy, Debug)]
pub struct PeerAddress(pub IpAddr);

fn peer(text: &str) -> Result<PeerAddress, String> {
    let advice = |_| format!("`{text}` is not an IP address; write one such as 192.0.2.7");
    text.parse().map(PeerAddress).map_err(advice)
}

text_value!(PeerAddress, peer, "An IP address");

/// Each name with its value, or its values if it is repeated.
pub type Pairs = IndexMap<String, List<String>>;
/// [`Pairs`] as the JSON Schema shows it.
pub type PairsSchema = std::collections::BTreeMap<String, List<serde_json::Value>>;

/// What a request has besides its method and path.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct RequestSpec {
    /// The address that connects. Default: 192.0.2.1.
    pub from: Option<PeerAddress>,
    /// An API key, which is sent in the first place that the policy's `auth.from` names, or `none`.
    pub key: Option<String>,
    /// In place of `key`: the claims of a token that is taken to be validly signed.
    pub claims: Option<Json>,
    #[schemars(with = "PairsSchema")]
    pub headers: Pairs,
    /// The fields of a URL-encoded body.
    #[schemars(with = "Option<PairsSchema>")]
    pub form: Option<Pairs>,
    /// A body to send as JSON.
    pub json: Option<Json>,
    /// A body to send as it is.
    #[schemars(with = "Option<String>")]
    #[serde(deserialize_with = "text_as_bytes")]
    pub body: Option<Bytes>,
}

pub fn text_as_bytes<'de, D: serde::Deserializer<'de>>(from: D) -> Result<Option<Bytes>, D::Error> {
    Ok(Option::<String>::deserialize(from)?.map(Bytes::from))
}

impl RequestSpec {
    pub fn is_empty(&self) -> bool {
        self.from.is_none()
            && self.key.is_none()
            && self.claims.is_none()
            && self.headers.is_empty()
            && self.bodies() == 0
    }

    fn bodies(&self) -> usize {
        usize::from(self.form.is_some())
            + usize::from(self.json.is_some())
            + usize::from(self.body.is_some())
    }

    /// Takes from `defaults` what this does not say: each header by itself, and a body whole.
    pub fn or(mut self, defaults: &Self) -> Self {
        for (name, values) in &defaults.headers {
            if !self.headers.keys().any(|own| own.eq_ignore_ascii_case(name)) {
                self.headers.insert(name.clone(), values.clone());
            }
        }
        let body = if self.bodies() == 0 { defaults.clone() } else { self.clone() };
        let (key, claims) = match (self.key, self.claims) {
            (None, None) => (defaults.key.clone(), defaults.claims.clone()),
            own => own,
        };
        Self { from: self.from.or(defaults.from), key, claims, headers: self.headers, ..body }
    }
}

/// A request as the proxy would hand it to the gate.
#[derive(Clone, Debug)]
pub struct SyntheticRequest {
    claims: Option<Map<String, Value>>,
    pub head: RequestHead,
    pub body: Bytes,
    address: IpAddr,
}

impl SyntheticRequest {
    pub fn new(line: &RequestLine, spec: RequestSpec, policy: &Policy) -> Result<Self, String> {
        let claims = match &spec.claims {
            None => None,
            Some(_) if policy.auth.jwt.is_none() => {
                return Err("the policy has no `auth.jwt`, so no request has claims".into());
            }
            Some(_) if spec.key.is_some() => return Err("give `key` or `claims`, not both".into()),
            Some(Json(Value::Object(claims))) => Some(claims.clone()),
            Some(_) => return Err("write `claims` as a map, such as { sub: user-1 }".into()),
        };
        if spec.bodies() > 1 {
            return Err("a request has one body; keep one of `form`, `json` and `body`".into());
        }
        let mut head = RequestHead { method: line.method.clone(), ..RequestHead::default() };
        for (name, value) in each(&spec.headers) {
            HeaderName::from_bytes(name.as_bytes()).map_err(|_| {
                format!("`{name}` cannot be a header's name; use letters, digits and hyphens")
            })?;
            head.fields.add(name, value);
        }
        let (content_type, body) = match (&spec.form, &spec.json) {
            (Some(form), _) => {
                (Some("application/x-www-form-urlencoded"), encode(each(form)).into())
            }
            (_, Some(Json(json))) => (Some("application/json"), json.to_string().into()),
            _ => (None, spec.body.unwrap_or_default()),
        };
        for (name, value) in [("Content-Type", content_type), ("Host", Some("localhost"))] {
            if let Some(value) = value.filter(|_| !head.fields.has(name)) {
                head.fields.add(name, value);
            }
        }
        let listen = &policy.listen;
        let limits = HeadLimits {
            size: listen.max_header_size.0,
            fields: listen.max_headers,
            uri: listen.max_uri_length,
        };
        head.set_target(&line.target, limits)
            .map_err(|error| format!("the listener would not take this request: {error}"))?;
        if let Some(key) = spec.key.filter(|key| key != "none") {
            add_key(&mut head, &key, policy);
        }
        head.fields.remove_hop_by_hop();
        head.fields.retain(|name| !is_reserved(name));
        let peer = spec.from.map_or(DEFAULT_PEER, |peer| peer.0);
        let address = caller_address(peer, &head.fields, policy);
        Ok(Self { claims, head, body, address })
    }

    /// The caller that its `claims` stand for, if it has any.
    pub async fn caller(&self, gate: &Gate, rules: &Rules) -> Option<CallerSource> {
        Some(match gate.authenticator().assume_token(rules.auth()?, self.claims.as_ref()?).await {
            Ok(identity) => CallerSource::Key(identity),
            Err(error) => CallerSource::Rejected(Identity::default(), error.cause()),
        })
    }

    pub fn request(&self) -> Request<'_> {
        let RequestHead { method, target, fields, .. } = &self.head;
        Request { method, target, headers: fields, address: self.address }
    }
}

pub fn each(pairs: &Pairs) -> impl Iterator<Item = (&str, &str)> {
    pairs
        .iter()
        .flat_map(|(name, values)| values.iter().map(|value| (name.as_str(), value.as_str())))
}

fn encode<'a>(pairs: impl IntoIterator<Item = (&'a str, &'a str)>) -> String {
    form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish()
}

fn add_key(head: &mut RequestHead, key: &str, policy: &Policy) {
    match policy.auth.from.first() {
        Some(KeySource::Authorization(scheme)) => {
            head.fields.add("Authorization", format!("{scheme} {key}"));
        }
        Some(KeySource::BasicUser) => {
            head.fields
                .add("Authorization", format!("Basic {}", BasicCredentials::encode(key, "")));
        }
        Some(KeySource::BasicPassword) => {
            head.fields
                .add("Authorization", format!("Basic {}", BasicCredentials::encode("", key)));
        }
        Some(KeySource::Selected(Selector::Header(name))) => head.fields.add(name, key),
        Some(KeySource::Selected(Selector::Cookie(name))) => {
            let key =
                percent_encoding::utf8_percent_encode(key, percent_encoding::NON_ALPHANUMERIC);
            head.fields.add("Cookie", format!("{name}={key}"));
        }
        Some(KeySource::Selected(Selector::Query(name) | Selector::Param(name))) => {
            head.target.push(if head.target.contains('?') { '&' } else { '?' });
            head.target += &encode([(name.as_str(), key)]);
        }
        _ => {}
    }
}
