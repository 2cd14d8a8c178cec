//! The PROXY protocol header with which a load balancer starts a connection.

use std::future::poll_fn;
use std::net::IpAddr;

use ppp::{HeaderResult, PartialResult, v1, v2};

use crate::http::Malformed;
use crate::proxy::http1::Http1Connection;
use crate::proxy::transport::TransportError;

const MAX_PROXY_HEADER: usize = 4096;

/// The source address in a header of version 1 or 2. A balancer's own health check has none.
pub async fn read_proxy_header(
    connection: &mut Http1Connection,
) -> Result<Option<IpAddr>, TransportError> {
    loop {
        poll_fn(|cx| connection.poll_fill(cx)).await?;
        let bytes = connection.input.bytes();
        // The parser of version 1 takes some lines that are cut short for wrong ones.
        let is_cut_short = bytes.starts_with(b"P") && bytes.len() < 107 && !bytes.contains(&b'\n');
        let (size, address) = match HeaderResult::parse(bytes) {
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
        return Ok(address);
    }
}
