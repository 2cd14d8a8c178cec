//! One entry of `webhooks`.

use std::path::{Path, PathBuf};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::signature::{SignatureScheme, SignatureSpec, Signer, SigningKey};
use super::url::{ServiceUrl, UrlError};
use crate::policy::name::check_name;
use crate::source::{At, List, Problem, ShortOr, text_value};
use crate::time::Span;

const LONGEST_TIMEOUT: Span = Span::MINUTE;

/// A receiver of events.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct WebhookSpec {
    url: WebhookUrl,
    secret: At<SigningKey>,
    /// The events to send. Default: all.
    events: Option<At<List<EventKind>>>,
    /// `standard` for the Standard Webhooks scheme, or where an HMAC-SHA256 of the body is sent.
    signature: Option<ShortOr<SignatureScheme, SignatureSpec>>,
    /// A PEM file with the certificates that the receiver's must chain to. Default: the system's.
    ca: Option<PathBuf>,
    /// How long one attempt may take, up to 1min. Default: 10s.
    timeout: Option<At<Span>>,
    /// How long an event is tried for. Default: 3d.
    retry_for: Option<Span>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum EventKind {
    /// A counter reached one of its limit's `alert_at` shares.
    Alert,
    /// A quota is used up.
    Exhausted,
    /// A request was flagged.
    Flag,
    /// A caller was banned.
    Ban,
}

/// A receiver of events, validated.
#[derive(Clone, Debug)]
pub struct Webhook {
    pub name: String,
    pub url: ServiceUrl,
    pub signer: Signer,
    events: Option<List<EventKind>>,
    pub ca: Option<PathBuf>,
    pub timeout: Span,
    pub retry_for: Span,
}

impl Webhook {
    pub fn wants(&self, kind: EventKind) -> bool {
        self.events.as_ref().is_none_or(|events| events.contains(&kind))
    }
}

#[derive(Debug)]
struct WebhookUrl(ServiceUrl);

impl WebhookUrl {
    fn parse(text: &str) -> Result<Self, &'static str> {
        ServiceUrl::parse(text).map(Self).map_err(|error| match error {
            UrlError::Malformed => "this is not a URL; write one such as https://example.com/hooks",
            UrlError::HasLogin => {
                "a webhook's URL cannot hold a user or password; verify the signature instead"
            }
            UrlError::Plaintext => {
                "webhooks go over plain http only to loopback; write an https:// URL"
            }
        })
    }
}

text_value!(WebhookUrl, WebhookUrl::parse, "An https:// URL, or an http:// one on loopback");

impl WebhookSpec {
    pub(super) fn compile(self, name: At<String>, folder: &Path) -> Result<Webhook, Problem> {
        check_name(&name)?;
        if let Some(events) = self.events.as_ref().filter(|events| events.is_empty()) {
            return Err(events.problem("`events` is empty; list some, or remove it to send all"));
        }
        if let Some(timeout) = self.timeout.as_ref().filter(|time| time.value > LONGEST_TIMEOUT) {
            return Err(timeout.problem(format!("write a timeout of {LONGEST_TIMEOUT} or less")));
        }
        let signer = Signer::compile(&self.secret, self.signature)?;
        Ok(Webhook {
            name: name.value,
            url: self.url.0,
            signer,
            events: self.events.map(|events| events.value),
            ca: self.ca.map(|ca| folder.join(ca)),
            timeout: self.timeout.map_or(Span::seconds(10), |timeout| timeout.value),
            retry_for: self.retry_for.unwrap_or(Span::DAY.times(3)),
        })
    }
}
