//! The settings of the listeners and of the origin.

use std::fmt;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::path::PathBuf;

use http::Uri;
use http::uri::Authority;
use schemars::JsonSchema;
use serde::Deserialize;

use super::Size;
use crate::http::tls::TlsVersion;
use crate::source::{ShortOr, text_value};
use crate::time::Span;

/// An address to listen on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address(pub SocketAddr);

impl Address {
    pub const fn loopback(port: u16) -> Self {
        Self(SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), port))
    }

    /// Where to connect to it. A listener on every address is reached over loopback.
    pub fn reachable(self) -> SocketAddr {
        match self.0 {
            address if !address.ip().is_unspecified() => address,
            SocketAddr::V4(any) => (Ipv4Addr::LOCALHOST, any.port()).into(),
            SocketAddr::V6(any) => (Ipv6Addr::LOCALHOST, any.port()).into(),
        }
    }

    /// A port alone is a port on loopback.
    pub fn parse(text: &str) -> Result<Self, String> {
        if let Ok(port) = text.strip_prefix(':').unwrap_or(text).parse() {
            return Ok(Self::loopback(port));
        }
        let bare = text.strip_prefix("http://").unwrap_or(text).trim_end_matches('/');
        let found: Vec<SocketAddr> = bare.to_socket_addrs().into_iter().flatten().collect();
        let address = found.iter().find(|address| address.is_ipv4()).or(found.first());
        address.copied().map(Self).ok_or_else(|| {
            format!("`{text}` is not an address and port; write one such as 127.0.0.1:8080 or 0.0.0.0:8080")
        })
    }
}

text_value!(Address, Address::parse, "An address and port, such as 127.0.0.1:8080");

/// The listener that callers connect to.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Listen {
    pub address: Address,
    pub tls: Option<Tls>,
    /// Connections from `trusted_proxies` start with a PROXY protocol header.
    pub proxy_protocol: bool,
    /// Lowered to three quarters of the limit on open files, where that is less.
    pub max_connections: usize,
    /// Never applied to `trusted_proxies`. Default: 1024, for any address but loopback.
    pub max_connections_per_ip: Option<usize>,
    /// The most that a request's line and headers may take together.
    pub max_header_size: Size,
    pub max_headers: usize,
    pub max_uri_length: usize,
    /// How long a caller has for its TLS handshake, and for each request's headers.
    pub header_timeout: Span,
    /// How long a caller may pause while sending a body or reading a response.
    pub body_timeout: Span,
    /// How long a connection may sit between requests.
    pub idle_timeout: Span,
    /// HTTP/2 streams open at once on one connection.
    pub max_streams: u32,
    /// HTTP/2 streams that may be reset before they are served, on one connection.
    pub max_resets: usize,
    /// How long requests in flight have to finish at shutdown.
    pub drain_timeout: Span,
}

impl Default for Listen {
    fn default() -> Self {
        Self {
            address: Address::loopback(8080),
            tls: None,
            proxy_protocol: false,
            max_connections: 16_384,
            max_connections_per_ip: None,
            max_header_size: Size(32 << 10),
            max_headers: 100,
            max_uri_length: 8192,
            header_timeout: Span::seconds(10),
            body_timeout: Span::seconds(60),
            idle_timeout: Span::seconds(75),
            max_streams: 128,
            max_resets: 32,
            drain_timeout: Span::seconds(25),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Tls {
    /// A PEM file with the certificate chain.
    pub cert: PathBuf,
    /// A PEM file with the private key.
    pub key: PathBuf,
    #[serde(default)]
    pub min_version: TlsVersion,
}

fn tls_version(text: &str) -> Result<TlsVersion, String> {
    match text.trim_start_matches(|character: char| !character.is_ascii_digit()) {
        "1.2" => Ok(TlsVersion::V1_2),
        "1.3" => Ok(TlsVersion::V1_3),
        _ => Err(format!("TLS `{text}` is not offered; write 1.2 or 1.3")),
    }
}

text_value!(TlsVersion, tls_version, "1.2 or 1.3");

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum AdminAddress {
    /// [`AdminAddress::USUAL`], if it is free.
    #[default]
    Unset,
    Off,
    At(Address),
}

impl AdminAddress {
    pub const USUAL: Address = Address::loopback(9090);

    pub fn parse(text: &str) -> Result<Self, String> {
        match text.to_ascii_lowercase().as_str() {
            "off" | "false" | "none" => Ok(Self::Off),
            _ => Address::parse(text).map(Self::At),
        }
    }
}

text_value!(AdminAddress, AdminAddress::parse, "An address and port, or off");

/// The listener for health checks, metrics, the admin API and the dashboard.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Admin {
    pub address: AdminAddress,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum OriginUrl {
    Tcp { authority: Authority, tls: bool },
    Unix(PathBuf),
}

impl OriginUrl {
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

/// A section that may be written as its address alone.
pub fn in_full<S, F: Default>(
    written: Option<ShortOr<S, F>>,
    set_address: impl FnOnce(&mut F, S),
) -> F {
    match written {
        Some(ShortOr::Full(full)) => full,
        Some(ShortOr::Short(address)) => {
            let mut full = F::default();
            set_address(&mut full, address);
            full
        }
        None => F::default(),
    }
}
