//! The `webhooks`, `access_log` and `audit_log` sections.

use std::path::{Path, PathBuf};

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;

use super::webhook::{Webhook, WebhookSpec};
use crate::policy::limits::{Limit, Selector};
use crate::source::{At, List, Problem, ShortOr, text_value};

const MAX_WEBHOOKS: usize = 16;

/// Where events and log lines are sent.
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

/// Where a log is written.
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
