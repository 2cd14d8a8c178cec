//! Opens a connection to the origin.

use std::cell::RefCell;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use http::uri::Authority;
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use tokio::net::{TcpStream, UnixStream};
use tokio::time::{self, Instant};
use tokio_rustls::TlsConnector;

use crate::http::tls::{ALPN_HTTP1, ALPN_HTTP2};
use crate::policy::OriginUrl;
use crate::proxy::transport::{Io, set_tcp_options};

/// How long the answer to a DNS query is used for new connections.
const ADDRESS_LIFETIME: Duration = Duration::from_secs(1);

/// The version of HTTP that a request needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HttpVersion {
    Http1,
    Http2,
    /// HTTP/2 if the origin offers it over TLS.
    Either,
}

/// Resolves the origin's name, connects and does the TLS handshake.
pub struct Connector {
    pub url: OriginUrl,
    pub tls: Option<Arc<ClientConfig>>,
    resolved: RefCell<Option<(Instant, Vec<SocketAddr>)>>,
}

/// A new connection, by the protocol to speak on it.
pub enum Connected {
    Http1(Box<dyn Io>),
    Http2(Box<dyn Io>),
}

impl Connector {
    pub fn new(url: OriginUrl, tls: Option<Arc<ClientConfig>>) -> Self {
        Self { url, tls, resolved: RefCell::default() }
    }

    /// Whether the origin's addresses can change.
    pub fn is_by_name(&self) -> bool {
        matches!(&self.url, OriginUrl::Tcp { authority, .. } if host(authority).parse::<IpAddr>().is_err())
    }

    pub async fn connect(&self, version: HttpVersion, timeout: Duration) -> io::Result<Connected> {
        let plain = if version == HttpVersion::Http2 { Connected::Http2 } else { Connected::Http1 };
        let authority = match &self.url {
            OriginUrl::Unix(path) => return Ok(plain(Box::new(UnixStream::connect(path).await?))),
            OriginUrl::Tcp { authority, .. } => authority,
        };
        let socket = self.connect_tcp(authority, timeout).await?;
        let Some(config) = self.tls.clone() else { return Ok(plain(Box::new(socket))) };
        let name = ServerName::try_from(host(authority).to_owned()).map_err(io::Error::other)?;
        let offered = match version {
            HttpVersion::Http1 => vec![ALPN_HTTP1.into()],
            HttpVersion::Http2 => vec![ALPN_HTTP2.into()],
            HttpVersion::Either => vec![ALPN_HTTP2.into(), ALPN_HTTP1.into()],
        };
        let stream = TlsConnector::from(config).with_alpn(offered).connect(name, socket).await?;
        let is_http2 = stream.get_ref().1.alpn_protocol() == Some(ALPN_HTTP2);
        Ok(if is_http2 { Connected::Http2(Box::new(stream)) } else { plain(Box::new(stream)) })
    }

    /// Tries each address in turn, so that one that is silent leaves time for the others.
    async fn connect_tcp(&self, authority: &Authority, timeout: Duration) -> io::Result<TcpStream> {
        let addresses = self.addresses(authority, timeout).await?;
        let mut failure = io::Error::other("its name has no address");
        for address in &addresses {
            match time::timeout(timeout / addresses.len() as u32, TcpStream::connect(address)).await
            {
                Ok(Ok(socket)) => return set_tcp_options(&socket).map(|()| socket),
                Ok(Err(error)) => failure = error,
                Err(elapsed) => failure = elapsed.into(),
            }
        }
        Err(failure)
    }

    /// While the name cannot be looked up, its last addresses are used.
    async fn addresses(
        &self,
        authority: &Authority,
        timeout: Duration,
    ) -> io::Result<Vec<SocketAddr>> {
        let known = match &mut *self.resolved.borrow_mut() {
            Some((at, addresses)) if at.elapsed() < ADDRESS_LIFETIME => {
                return Ok(addresses.clone());
            }
            Some((at, addresses)) => {
                // Other requests go on with these, and do not each wait for the resolver.
                *at = Instant::now();
                Some(addresses.clone())
            }
            None => None,
        };
        let port = authority.port_u16().unwrap_or(if self.tls.is_some() { 443 } else { 80 });
        let lookup = tokio::net::lookup_host((host(authority), port));
        let addresses = match known {
            None => lookup.await?.collect(),
            Some(known) => match time::timeout(timeout / 2, lookup).await {
                Ok(Ok(addresses)) => addresses.collect(),
                _ => known,
            },
        };
        Ok(self.resolved.borrow_mut().insert((Instant::now(), addresses)).1.clone())
    }
}

fn host(authority: &Authority) -> &str {
    authority.host().trim_matches(['[', ']'])
}
