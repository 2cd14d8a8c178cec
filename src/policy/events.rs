//! Where a policy sends word of what happens: `webhooks`, `access_log` and `audit_log`.

use std::fmt;
use std::net::IpAddr;
use std::path::{Path, PathBuf};

use http::{HeaderName, Uri};
use indexmap::IndexMap;
use ring::hmac;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::selector::Header;
use super::{Limit, Selector, check_name};
use crate::source::{At, List, Problem, ShortOr, text_value};
use crate::time::Span;

const MAX_WEBHOOKS: usize = 16;
const MIN_SECRET_LENGTH: usize = 16;
const LONGEST_TIMEOUT: Span = Span::MINUTE;

#[derive(Debug, Default)]
pub struct Reporting {
    pub webhooks: Vec<Webhook>,
    pub access_log: Option<LogTarget>,
    pub audit_log: Option<AuditLog>,
    /// The headers and cookies whose values go into a request's line.
    pub logged_values: Vec<Selector>,
    /// Whether any of this needs to see each request.
    pub follows_requests: bool,
}

/// A receiver of events.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct WebhookSpec {
    url: WebhookUrl,
    secret: SigningKey,
    /// The events to send. Default: all.
    events: Option<At<List<EventKind>>>,
    #[serde(default)]
    signature: SignatureSpec,
    /// A PEM file with the certificates that the receiver's must chain to. Default: the system's.
    ca: Option<PathBuf>,
    /// How long one attempt may take, up to 1min. Default: 10s.
    timeout: Option<At<Span>>,
    /// How long an event is tried for. Default: 3d.
    retry_for: Option<Span>,
}

/// How the HMAC-SHA256 of the body is sent.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
struct SignatureSpec {
    /// Default: X-Webhook-Signature.
    header: Option<At<Header>>,
    encoding: SignatureEncoding,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum SignatureEncoding {
    #[default]
    Base64,
    Hex,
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

#[derive(Clone, Debug)]
pub struct Webhook {
    pub name: String,
    pub url: WebhookUrl,
    pub key: SigningKey,
    events: Option<List<EventKind>>,
    pub signature_header: HeaderName,
    pub signature_encoding: SignatureEncoding,
    pub ca: Option<PathBuf>,
    pub timeout: Span,
    pub retry_for: Span,
}

impl Webhook {
    pub fn wants(&self, kind: EventKind) -> bool {
        self.events.as_ref().is_none_or(|events| events.contains(&kind))
    }
}

/// Its path and query may be a credential, so it is never shown.
#[derive(Clone)]
pub struct WebhookUrl(pub Uri);

impl WebhookUrl {
    fn parse(text: &str) -> Result<Self, String> {
        let url = text.parse().map(Self).ok().filter(|url| {
            let has_port =
                |uri: &Uri| uri.authority().is_some_and(|all| all.as_str() != all.host());
            !url.host().is_empty()
                && matches!(url.0.scheme_str(), Some("http" | "https"))
                && (text.contains('@') || has_port(&url.0) == url.0.port_u16().is_some())
        });
        let url = url.ok_or("this is not a URL; write one such as https://example.com/hooks")?;
        let is_loopback = url.host().eq_ignore_ascii_case("localhost")
            || url.host().parse().is_ok_and(|address: IpAddr| address.is_loopback());
        if url.0.authority().is_some_and(|authority| authority.as_str().contains('@')) {
            Err("a webhook's URL cannot hold a user or password; verify the signature instead"
                .into())
        } else if !url.is_https() && !is_loopback {
            Err("webhooks go over plain http only to loopback; write an https:// URL".into())
        } else {
            Ok(url)
        }
    }

    pub fn is_https(&self) -> bool {
        self.0.scheme_str() == Some("https")
    }

    pub fn host(&self) -> &str {
        self.0.host().unwrap_or_default().trim_matches(['[', ']'])
    }

    pub fn port(&self) -> u16 {
        self.0.port_u16().unwrap_or(if self.is_https() { 443 } else { 80 })
    }
}

impl fmt::Debug for WebhookUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.host())
    }
}

text_value!(WebhookUrl, WebhookUrl::parse, "An https:// URL, or an http:// one on loopback");

#[derive(Clone, Debug)]
pub struct SigningKey(pub hmac::Key);

fn signing_key(text: &str) -> Result<SigningKey, String> {
    if text.len() < MIN_SECRET_LENGTH {
        return Err(format!(
            "this secret has fewer than {MIN_SECRET_LENGTH} characters; make one with `openssl rand -hex 32`"
        ));
    }
    Ok(SigningKey(hmac::Key::new(hmac::HMAC_SHA256, text.as_bytes())))
}

text_value!(SigningKey, signing_key, "At least 16 characters, best given as ${VARIABLE}");

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum LogTarget {
    Off,
    Stdout,
    File(PathBuf),
}

fn log_target(text: &str) -> Result<LogTarget, String> {
    match text.to_ascii_lowercase().as_str() {
        "off" | "false" => Ok(LogTarget::Off),
        "stdout" | "-" | "/dev/stdout" => Ok(LogTarget::Stdout),
        "" | "on" | "true" | "stderr" => Err("write a file's path, `stdout` or `off`".into()),
        _ => Ok(LogTarget::File(text.into())),
    }
}

text_value!(LogTarget, log_target, "A file's path, stdout or off");

/// A line of JSON for each request.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct AccessLogSpec {
    path: LogTarget,
    /// Headers and cookies to log besides those that the limits read, such as header.User-Agent.
    #[serde(default)]
    include: List<At<Selector>>,
}

/// A hash-chained record of starts, reloads and admin actions.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct AuditLogSpec {
    path: LogTarget,
    /// Record each request too.
    #[serde(default)]
    requests: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AuditLog {
    pub path: PathBuf,
    pub requests: bool,
}

impl Reporting {
    pub fn compile(
        webhooks: IndexMap<At<String>, WebhookSpec>,
        access_log: Option<ShortOr<LogTarget, AccessLogSpec>>,
        audit_log: Option<At<ShortOr<LogTarget, AuditLogSpec>>>,
        limits: &[Limit],
        folder: &Path,
    ) -> Result<Self, Problem> {
        if let Some((name, _)) = webhooks.get_index(MAX_WEBHOOKS) {
            return Err(name.problem(format!("a policy has at most {MAX_WEBHOOKS} webhooks")));
        }
        let webhooks = webhooks.into_iter().map(|(name, spec)| spec.compile(name, folder));
        let webhooks = webhooks.collect::<Result<Vec<_>, _>>()?;
        let (target, include) = match access_log {
            None => (LogTarget::Off, List::default()),
            Some(ShortOr::Short(target)) => (target, List::default()),
            Some(ShortOr::Full(spec)) => (spec.path, spec.include),
        };
        let access_log = match target {
            LogTarget::Off => None,
            LogTarget::Stdout => Some(target),
            LogTarget::File(path) => Some(LogTarget::File(folder.join(path))),
        };
        let audit_log = audit_log.map(|spec| compile_audit_log(&spec, access_log.as_ref(), folder));
        let audit_log = audit_log.transpose()?.flatten();
        let follows_requests = !webhooks.is_empty()
            || access_log.is_some()
            || audit_log.as_ref().is_some_and(|log| log.requests);
        let logged_values = logged_values(&include, limits)?;
        Ok(Self { webhooks, access_log, audit_log, logged_values, follows_requests })
    }
}

impl WebhookSpec {
    fn compile(self, name: At<String>, folder: &Path) -> Result<Webhook, Problem> {
        check_name(&name)?;
        if let Some(events) = self.events.as_ref().filter(|events| events.is_empty()) {
            return Err(events.problem("`events` is empty; list some, or remove it to send all"));
        }
        if let Some(timeout) = self.timeout.as_ref().filter(|time| time.value > LONGEST_TIMEOUT) {
            return Err(timeout.problem(format!("write a timeout of {LONGEST_TIMEOUT} or less")));
        }
        let taken = ["host", "content-type", "content-length", "transfer-encoding", "connection"];
        let signature_header = match self.signature.header {
            Some(header) if taken.contains(&header.0.as_str()) => {
                return Err(header.problem("HTTP needs this header; write one such as X-Signature"));
            }
            Some(header) => header.value.0,
            None => HeaderName::from_static("x-webhook-signature"),
        };
        Ok(Webhook {
            name: name.value,
            url: self.url,
            key: self.secret,
            events: self.events.map(|events| events.value),
            signature_header,
            signature_encoding: self.signature.encoding,
            ca: self.ca.map(|ca| folder.join(ca)),
            timeout: self.timeout.map_or(Span::seconds(10), |timeout| timeout.value),
            retry_for: self.retry_for.unwrap_or(Span::DAY.times(3)),
        })
    }
}

fn compile_audit_log(
    spec: &At<ShortOr<LogTarget, AuditLogSpec>>,
    access_log: Option<&LogTarget>,
    folder: &Path,
) -> Result<Option<AuditLog>, Problem> {
    let (target, requests) = match &spec.value {
        ShortOr::Short(target) => (target, false),
        ShortOr::Full(spec) => (&spec.path, spec.requests),
    };
    match target {
        LogTarget::Off => Ok(None),
        LogTarget::Stdout => {
            Err(spec
                .problem("the audit log is read back to continue its chain; write a file's path"))
        }
        LogTarget::File(path) if access_log == Some(&LogTarget::File(folder.join(path))) => {
            Err(spec.problem("this is the access log's file; give the audit log its own"))
        }
        LogTarget::File(path) => Ok(Some(AuditLog { path: folder.join(path), requests })),
    }
}

fn logged_values(include: &[At<Selector>], limits: &[Limit]) -> Result<Vec<Selector>, Problem> {
    let is_loggable =
        |selector: &Selector| matches!(selector, Selector::Header(_) | Selector::Cookie(_));
    if let Some(other) = include.iter().find(|selector| !is_loggable(selector)) {
        return Err(other.problem("only header.NAME and cookie.NAME can be included; remove this"));
    }
    let read = limits.iter().flat_map(Limit::selectors).filter(|selector| is_loggable(selector));
    let all: indexmap::IndexSet<_> = include.iter().map(|at| &at.value).chain(read).collect();
    Ok(all.into_iter().cloned().collect())
}
