//! The start of a caller's connection: the PROXY header, TLS, and which HTTP it speaks.

use std::future::poll_fn;
use std::net::{IpAddr, SocketAddr};
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::Poll;

use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;

use super::counts::{ConnectionCounts, ConnectionPermit};
use super::linger::LINGER_PAUSE;
use super::proxy_protocol::read_proxy_header;
use super::{http1, http2};
use crate::http::tls::ALPN_HTTP2;
use crate::policy::{Network, Policy};
use crate::proxy::exchange::Rejection;
use crate::proxy::http1::Http1Connection;
use crate::proxy::transport::{Deadline, Peer, PeerScheme, TransportError};
use crate::proxy::worker::Worker;

const DEFAULT_MAX_PER_ADDRESS: usize = 1024;

enum Opened {
    Http1(Peer, Http1Connection),
    Http2(Peer, Http1Connection),
    /// Its address has too many connections.
    OverLimit(Http1Connection),
}

/// Serves a connection in a new task.
pub fn start(
    worker: &Rc<Worker>,
    socket: std::net::TcpStream,
    from: SocketAddr,
    mut permit: ConnectionPermit,
) {
    let Ok(socket) = TcpStream::from_std(socket) else { return };
    let worker = worker.clone();
    tokio::task::spawn_local(async move {
        let mut deadline = Deadline::default();
        let mut opening = boxed(|| open(&worker, socket, from.ip().to_canonical(), &mut permit));
        let opened = poll_fn(|cx| match opening.as_mut().poll(cx) {
            Poll::Pending if deadline.poll_expired(cx, worker.listen().header_timeout) => {
                Poll::Ready(None)
            }
            polled => polled.map(Result::ok),
        });
        let opened = opened.await;
        drop(opening);
        match opened {
            Some(Opened::Http1(peer, connection)) => {
                http1::serve(&worker, peer, connection, deadline).await
            }
            Some(Opened::Http2(peer, connection)) => {
                boxed(|| http2::serve(worker, peer, connection.into_io())).await
            }
            Some(Opened::OverLimit(connection)) => {
                reject(
                    &worker,
                    &permit.counts,
                    connection,
                    "max_connections_per_ip",
                    Rejection::TOO_MANY_FROM_ADDRESS,
                );
            }
            None => {}
        }
        drop(permit);
    });
}

/// Makes a large future outside its caller's stack frame, which each poll of a connection enters.
#[inline(never)]
fn boxed<F>(make: impl FnOnce() -> F) -> Pin<Box<F>> {
    Box::pin(make())
}

/// For a connection past `max_connections`.
pub fn reject_over_limit(
    worker: &Worker,
    counts: &Arc<ConnectionCounts>,
    socket: std::net::TcpStream,
) {
    let Ok(socket) = TcpStream::from_std(socket) else { return };
    reject(
        worker,
        counts,
        Http1Connection::new(Box::new(socket)),
        "max_connections",
        Rejection::TOO_MANY_CONNECTIONS,
    );
}

fn reject(
    worker: &Worker,
    counts: &Arc<ConnectionCounts>,
    connection: Http1Connection,
    setting: &str,
    rejection: Rejection,
) {
    // A TLS handshake costs too much to spend on a refusal.
    let is_plain = worker.current().config.loaded.listener_tls.is_none();
    if let Some(permit) = counts.reject(setting).filter(|_| is_plain) {
        tokio::task::spawn_local(async move {
            http1::reject(connection, rejection, LINGER_PAUSE).await;
            drop(permit);
        });
    }
}

async fn open(
    worker: &Worker,
    socket: TcpStream,
    mut address: IpAddr,
    permit: &mut ConnectionPermit,
) -> Result<Opened, TransportError> {
    let mut connection = Http1Connection::new(Box::new(socket));
    let current = worker.current();
    let (policy, tls) = (current.policy(), current.config.loaded.listener_tls.clone());
    let is_proxied =
        policy.listen.proxy_protocol && Network::any_holds(&policy.trusted_proxies, address);
    let mut scheme = PeerScheme::Http;
    if is_proxied {
        let header = read_proxy_header(&mut connection).await?;
        (address, scheme) = (header.source.unwrap_or(address).to_canonical(), header.scheme);
    }
    if max_connections_for(address, policy).is_some_and(|max| !permit.claim(address, max)) {
        return Ok(Opened::OverLimit(connection));
    }
    drop(current);
    let peer = Peer { address, scheme: if tls.is_some() { PeerScheme::Https } else { scheme } };
    if let Some(tls) = tls {
        let stream = TlsAcceptor::from(tls.config).accept(connection.into_io()).await?;
        let is_http2 = stream.get_ref().1.alpn_protocol().map(|agreed| agreed == ALPN_HTTP2);
        connection = Http1Connection::new(Box::new(stream));
        // RFC 9113, 3.2 and 3.4: once ALPN has chosen, anything else is a protocol error.
        match is_http2 {
            Some(true) => return Ok(Opened::Http2(peer, connection)),
            Some(false) => {
                poll_fn(|cx| connection.poll_fill(cx)).await?;
                return Ok(Opened::Http1(peer, connection));
            }
            None => {}
        }
    }
    // With prior knowledge, HTTP/2 starts with its preface.
    while http2::PREFACE.starts_with(connection.input.bytes()) {
        poll_fn(|cx| connection.poll_fill(cx)).await?;
    }
    let is_http2 = connection.input.bytes().starts_with(http2::PREFACE);
    Ok(if is_http2 { Opened::Http2(peer, connection) } else { Opened::Http1(peer, connection) })
}

/// A trusted proxy speaks for many callers, and so may a process on the same machine.
fn max_connections_for(address: IpAddr, policy: &Policy) -> Option<usize> {
    let usual = (!address.is_loopback()).then_some(DEFAULT_MAX_PER_ADDRESS);
    let max = policy.listen.max_connections_per_ip.or(usual);
    max.filter(|_| !Network::any_holds(&policy.trusted_proxies, address))
}
