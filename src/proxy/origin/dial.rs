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
use tokio::time::{Instant, timeout};
use tokio_rustls::TlsConnector;

use super::Speak;
use crate::http::tls::{ALPN_HTTP1, ALPN_HTTP2};
use crate::policy::OriginUrl;
use crate::proxy::accept::tune;
use crate::proxy::http1::Io;

/// How long the answer to a DNS query is used for new connections.
const ADDRESS_LIFETIME: Duration = Duration::from_secs(1);

pub struct Dialer {
    pub url: OriginUrl,
    pub tls: Option<Arc<ClientConfig>>,
    found: RefCell<Option<(Instant, Vec<SocketAddr>)>>,
}

pub enum Dialled {
    Http1(Box<dyn Io>),
    Http2(Box<dyn Io>),
}

impl Dialer {
    pub fn new(url: OriginUrl, tls: Option<Arc<ClientConfig>>) -> Self {
        Self { url, tls, found: RefCell::default() }
    }

    /// Whether the origin's addresses can change.
    pub fn is_by_name(&self) -> bool {
        matches!(&self.url, OriginUrl::Tcp { authority, .. } if host(authority).parse::<IpAddr>().is_err())
    }

    pub async fn dial(&self, speak: Speak, patience: Duration) -> io::Result<Dialled> {
        let plain = if speak == Speak::Http2 { Dialled::Http2 } else { Dialled::Http1 };
        let authority = match &self.url {
            OriginUrl::Unix(path) => return Ok(plain(Box::new(UnixStream::connect(path).await?))),
            OriginUrl::Tcp { authority, .. } => authority,
        };
        let socket = self.connect(authority, patience).await?;
        let Some(config) = self.tls.clone() else { return Ok(plain(Box::new(socket))) };
        let name = ServerName::try_from(host(authority).to_owned()).map_err(io::Error::other)?;
        let offered = match speak {
            Speak::Http1 => vec![ALPN_HTTP1.into()],
            Speak::Http2 => vec![ALPN_HTTP2.into()],
            Speak::Either => vec![ALPN_HTTP2.into(), ALPN_HTTP1.into()],
        };
        let stream = TlsConnector::from(config).with_alpn(offered).connect(name, socket).await?;
        let is_http2 = stream.get_ref().1.alpn_protocol() == Some(ALPN_HTTP2);
        Ok(if is_http2 { Dialled::Http2(Box::new(stream)) } else { plain(Box::new(stream)) })
    }

    /// Tries each address in turn, so that one that is silent leaves time for the others.
    async fn connect(&self, authority: &Authority, patience: Duration) -> io::Result<TcpStream> {
        let addresses = self.addresses(authority, patience).await?;
        let mut failure = io::Error::other("its name has no address");
        for address in &addresses {
            match timeout(patience / addresses.len() as u32, TcpStream::connect(address)).await {
                Ok(Ok(socket)) => return tune(&socket).map(|()| socket),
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
        patience: Duration,
    ) -> io::Result<Vec<SocketAddr>> {
        let known = match &mut *self.found.borrow_mut() {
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
            Some(known) => match timeout(patience / 2, lookup).await {
                Ok(Ok(addresses)) => addresses.collect(),
                _ => known,
            },
        };
        Ok(self.found.borrow_mut().insert((Instant::now(), addresses)).1.clone())
    }
}

fn host(authority: &Authority) -> &str {
    authority.host().trim_matches(['[', ']'])
}
