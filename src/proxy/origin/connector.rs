//! Opens a connection to the origin.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use tokio::net::{TcpStream, UnixStream};
use tokio::time;
use tokio_rustls::TlsConnector;

use super::addresses::Addresses;
use crate::http::tls::{ALPN_HTTP1, ALPN_HTTP2, with_advice};
use crate::policy::OriginUrl;
use crate::proxy::transport::{Io, set_tcp_options};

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
    pub addresses: Addresses,
}

/// A new connection.
pub struct Connected {
    pub io: Box<dyn Io>,
    pub is_http2: bool,
    /// `None` for a Unix socket.
    pub address: Option<SocketAddr>,
}

impl Connector {
    pub fn new(url: OriginUrl, tls: Option<Arc<ClientConfig>>) -> Self {
        Self { url, tls, addresses: Addresses::default() }
    }

    /// Whether the origin's addresses can change.
    pub fn is_by_name(&self) -> bool {
        matches!(&self.url, OriginUrl::Tcp { authority, .. } if OriginUrl::host_and_port(authority, false).0.parse::<IpAddr>().is_err())
    }

    /// Connects to `preferred`, or else to any other address of the origin.
    pub async fn connect(
        &self,
        version: HttpVersion,
        preferred: Option<SocketAddr>,
        timeout: Duration,
    ) -> io::Result<Connected> {
        let is_http2 = version == HttpVersion::Http2;
        let (host, port) = match &self.url {
            OriginUrl::Unix(path) => {
                let io = Box::new(UnixStream::connect(path).await?);
                return Ok(Connected { io, is_http2, address: None });
            }
            OriginUrl::Tcp { authority, tls } => OriginUrl::host_and_port(authority, *tls),
        };
        self.addresses.refresh(host, port, timeout / 2).await?;
        let (socket, address) = self.connect_tcp(preferred, timeout).await?;
        let Some(config) = self.tls.clone() else {
            return Ok(Connected { io: Box::new(socket), is_http2, address: Some(address) });
        };
        let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
        let offered = match version {
            HttpVersion::Http1 => vec![ALPN_HTTP1.into()],
            HttpVersion::Http2 => vec![ALPN_HTTP2.into()],
            HttpVersion::Either => vec![ALPN_HTTP2.into(), ALPN_HTTP1.into()],
        };
        let handshake = TlsConnector::from(config).with_alpn(offered).connect(name, socket).await;
        self.addresses.record(address, handshake.is_ok());
        let stream = handshake.map_err(with_advice)?;
        let is_http2 = is_http2 || stream.get_ref().1.alpn_protocol() == Some(ALPN_HTTP2);
        Ok(Connected { io: Box::new(stream), is_http2, address: Some(address) })
    }

    /// Tries each address in turn, so that one that is silent leaves time for the others.
    async fn connect_tcp(
        &self,
        preferred: Option<SocketAddr>,
        timeout: Duration,
    ) -> io::Result<(TcpStream, SocketAddr)> {
        let addresses = self.addresses.in_order(preferred);
        let mut failure = io::Error::other("its name has no address");
        for &address in &addresses {
            let share = timeout / addresses.len() as u32;
            let connected = time::timeout(share, TcpStream::connect(address)).await;
            let connected = connected.map_err(io::Error::from).flatten();
            self.addresses.record(address, connected.is_ok());
            match connected {
                Ok(socket) => return set_tcp_options(&socket).map(|()| (socket, address)),
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }
}
