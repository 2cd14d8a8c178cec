//! The PROXY protocol header with which a load balancer starts a connection.

use std::future::poll_fn;
use std::net::IpAddr;

use ppp::{HeaderResult, PartialResult, v1, v2};

use crate::http::Malformed;
use crate::proxy::http1::Http1Connection;
use crate::proxy::transport::{PeerScheme, TransportError};

const MAX_PROXY_HEADER: usize = 4096;

/// `PP2_CLIENT_SSL`, in the first byte of the SSL field.
const CLIENT_USED_TLS: u8 = 0x01;

/// What a load balancer says of the caller.
pub struct ProxyHeader {
    /// A balancer's own health check has none.
    pub source: Option<IpAddr>,
    pub scheme: PeerScheme,
}

/// Reads a header of version 1 or 2.
pub async fn read_proxy_header(
    connection: &mut Http1Connection,
) -> Result<ProxyHeader, TransportError> {
    loop {
        poll_fn(|cx| connection.poll_fill(cx)).await?;
        let bytes = connection.input.bytes();
        // The parser of version 1 takes some lines that are cut short for wrong ones.
        let is_cut_short = bytes.starts_with(b"P") && bytes.len() < 107 && !bytes.contains(&b'\n');
        let parsed = HeaderResult::parse(bytes);
        let scheme = match &parsed {
            HeaderResult::V2(Ok(header)) => scheme(header),
            _ => PeerScheme::Forwarded,
        };
        let (size, source) = match parsed {
            _ if is_cut_short => continue,
            HeaderResult::V1(Ok(header)) => match header.addresses {
                v1::Addresses::Tcp4(ends) => {
                    (header.header.len(), Some(ends.source_address.into()))
                }
                v1::Addresses::Tcp6(ends) => {
                    (header.header.len(), Some(ends.source_address.into()))
                }
                v1::Addresses::Unknown => (header.header.len(), None),
            },
            HeaderResult::V2(Ok(header)) => match header.addresses {
                _ if header.command == v2::Command::Local => (header.len(), None),
                v2::Addresses::IPv4(ends) => (header.len(), Some(ends.source_address.into())),
                v2::Addresses::IPv6(ends) => (header.len(), Some(ends.source_address.into())),
                v2::Addresses::Unspecified | v2::Addresses::Unix(_) => (header.len(), None),
            },
            partial if partial.is_incomplete() && bytes.len() < MAX_PROXY_HEADER => continue,
            _ => {
                tracing::debug!("a trusted proxy's connection did not start with a PROXY header");
                return Err(Malformed::Syntax.into());
            }
        };
        connection.input.consume(size);
        return Ok(ProxyHeader { source, scheme });
    }
}

fn scheme(header: &v2::Header<'_>) -> PeerScheme {
    let ssl = header.tlvs().map_while(Result::ok).find(|field| field.kind == v2::Type::SSL as u8);
    match ssl.and_then(|field| field.value.first().copied()) {
        Some(client) if client & CLIENT_USED_TLS != 0 => PeerScheme::Https,
        Some(_) => PeerScheme::Http,
        None => PeerScheme::Forwarded,
    }
}
