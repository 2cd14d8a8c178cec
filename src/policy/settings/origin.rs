//! The `origin` section.

use std::fmt;
use std::path::PathBuf;

use http::Uri;
use http::uri::Authority;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::source::text_value;
use crate::time::Span;

/// The origin's address.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum OriginUrl {
    Tcp { authority: Authority, tls: bool },
    Unix(PathBuf),
}

impl OriginUrl {
    /// What to connect to.
    pub fn host_and_port(authority: &Authority, tls: bool) -> (&str, u16) {
        let port = authority.port_u16().unwrap_or(if tls { 443 } else { 80 });
        (authority.host().trim_matches(['[', ']']), port)
    }

    /// The origin's own name, as a request's `Host`.
    pub fn host_header(&self) -> &str {
        match self {
            Self::Tcp { authority, .. } => authority.as_str(),
            Self::Unix(_) => "localhost",
        }
    }

    pub fn parse(text: &str) -> Result<Self, String> {
        if let Some(path) = text.strip_prefix("unix://").or(text.strip_prefix("unix:")) {
            return Ok(Self::Unix(path.into()));
        }
        let example = "write one such as http://127.0.0.1:3000 or unix:/run/api.sock";
        if text.contains('@') {
            return Err(format!("the origin's URL cannot hold a user or password; {example}"));
        }
        let invalid = || format!("`{text}` is not an origin's URL; {example}");
        let uri: Uri = text.parse().map_err(|_| invalid())?;
        let authority =
            uri.authority().filter(|authority| !authority.host().is_empty()).ok_or_else(invalid)?;
        let has_bad_port = authority.port_u16().is_none() && authority.as_str() != authority.host();
        let tls = match uri.scheme_str() {
            _ if has_bad_port => return Err(invalid()),
            Some("http") => false,
            Some("https") => true,
            None if authority.port().is_some() => false,
            _ => return Err(invalid()),
        };
        if !matches!(uri.path(), "" | "/") || uri.query().is_some() {
            return Err(format!(
                "paths are forwarded as they come, so the origin's URL cannot have one; {example}"
            ));
        }
        Ok(Self::Tcp { authority: authority.clone(), tls })
    }
}

impl fmt::Display for OriginUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp { authority, tls: false } => write!(f, "http://{authority}"),
            Self::Tcp { authority, tls: true } => write!(f, "https://{authority}"),
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}

text_value!(OriginUrl, OriginUrl::parse, "http://host:port, https://host or unix:/path");

/// The service that admitted requests go to.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Origin {
    /// Needed to run, from here or from `--origin`.
    pub url: Option<OriginUrl>,
    pub protocol: Protocol,
    /// A PEM file with the certificates that an https origin's must chain to. Default: the system's.
    pub ca: Option<PathBuf>,
    /// Send the caller's Host. Default: true, but false for an https origin.
    pub preserve_host: Option<bool>,
    pub connect_timeout: Span,
    /// How long the origin has to start its response, once it has the whole request.
    pub response_timeout: Span,
    /// How long an unused connection to the origin is kept.
    pub idle_timeout: Span,
    /// Unused connections kept by each worker.
    pub max_idle: usize,
    pub breaker: Breaker,
}

impl Default for Origin {
    fn default() -> Self {
        Self {
            url: None,
            protocol: Protocol::Auto,
            ca: None,
            preserve_host: None,
            connect_timeout: Span::seconds(5),
            response_timeout: Span::seconds(60),
            idle_timeout: Span::seconds(30),
            max_idle: 256,
            breaker: Breaker::default(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Protocol {
    /// HTTP/2 for gRPC and where an https origin offers it; otherwise HTTP/1.1.
    Auto,
    Http1,
    Http2,
}

/// Stops sending to an origin that cannot be reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Breaker {
    /// Failures in a row that open the breaker. 0 switches it off.
    pub failures: u32,
    /// How long it stays open before a request is let through as a probe.
    pub cooldown: Span,
}

impl Default for Breaker {
    fn default() -> Self {
        Self { failures: 20, cooldown: Span::SECOND }
    }
}
