//! The start of a caller's connection: the PROXY header, TLS, and which HTTP it speaks.

use std::future::poll_fn;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::task::Poll;

use ppp::{HeaderResult, PartialResult, v1, v2};
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;

use super::accept::{Doorstep, Seat};
use super::alarm::Alarm;
use super::flow::Fault;
use super::http1::{self, Wire};
use super::http2;
use super::problem::Problem;
use super::worker::Worker;
use crate::http::Malformed;
use crate::policy::{Network, Policy};

const USUAL_MAX_PER_ADDRESS: usize = 1024;
const MAX_PROXY_HEADER: usize = 4096;

/// Who is at the other end of a connection.
#[derive(Clone, Copy)]
pub struct Peer {
    /// From the PROXY header, where there is one.
    pub address: IpAddr,
    pub is_tls: bool,
}

enum Opened {
    Http1(Peer, Wire),
    Http2(Peer, Wire),
    /// Its address has too many connections.
    Unwelcome(Wire),
}

pub fn start(worker: &Rc<Worker>, socket: TcpStream, from: SocketAddr, mut seat: Seat) {
    let worker = worker.clone();
    tokio::task::spawn_local(async move {
        let mut alarm = Alarm::default();
        let mut opening = Box::pin(open(&worker, socket, from.ip().to_canonical(), &mut seat));
        let opened = poll_fn(|cx| match opening.as_mut().poll(cx) {
            Poll::Pending if alarm.has_rung(cx, worker.listen().header_timeout) => {
                Poll::Ready(None)
            }
            polled => polled.map(Result::ok),
        });
        let opened = opened.await;
        drop(opening);
        match opened {
            Some(Opened::Http1(peer, wire)) => http1::serve(&worker, peer, wire, alarm).await,
            Some(Opened::Http2(peer, wire)) => {
                Box::pin(http2::serve(worker, peer, wire.into_io())).await
            }
            Some(Opened::Unwelcome(wire)) => {
                turn_away(&worker, wire, "max_connections_per_ip", Problem::FULL_FOR_ADDRESS);
            }
            None => {}
        }
        drop(seat);
    });
}

/// For a connection past `max_connections`.
pub fn refuse(worker: &Worker, socket: TcpStream) {
    turn_away(worker, Wire::new(Box::new(socket)), "max_connections", Problem::FULL);
}

fn turn_away(worker: &Worker, wire: Wire, cause: &str, problem: Problem) {
    // A TLS handshake costs too much to spend on a refusal.
    let is_plain = worker.current().config.loaded.listener_tls.is_none();
    if let Some(place) = Doorstep::take(&worker.shared, cause).filter(|_| is_plain) {
        tokio::task::spawn_local(async move {
            http1::turn_away(wire, problem).await;
            drop(place);
        });
    }
}

async fn open(
    worker: &Worker,
    socket: TcpStream,
    mut address: IpAddr,
    seat: &mut Seat,
) -> Result<Opened, Fault> {
    let mut wire = Wire::new(Box::new(socket));
    let current = worker.current();
    let (policy, tls) = (current.policy(), current.config.loaded.listener_tls.clone());
    let is_proxied =
        policy.listen.proxy_protocol && Network::any_holds(&policy.trusted_proxies, address);
    if is_proxied {
        address = read_proxy_header(&mut wire).await?.unwrap_or(address).to_canonical();
    }
    if most_for(address, policy).is_some_and(|most| !seat.claim(address, most)) {
        return Ok(Opened::Unwelcome(wire));
    }
    drop(current);
    let peer = Peer { address, is_tls: tls.is_some() };
    if let Some(config) = tls {
        wire = Wire::new(Box::new(TlsAcceptor::from(config).accept(wire.into_io()).await?));
    }
    // Whether by ALPN or by prior knowledge, HTTP/2 starts with its preface.
    while http2::PREFACE.starts_with(wire.input.bytes()) {
        poll_fn(|cx| wire.poll_fill(cx)).await?;
    }
    let is_http2 = wire.input.bytes().starts_with(http2::PREFACE);
    Ok(if is_http2 { Opened::Http2(peer, wire) } else { Opened::Http1(peer, wire) })
}

/// A trusted proxy speaks for many callers, and so may a process on the same machine.
fn most_for(address: IpAddr, policy: &Policy) -> Option<usize> {
    let usual = (!address.is_loopback()).then_some(USUAL_MAX_PER_ADDRESS);
    let most = policy.listen.max_connections_per_ip.or(usual);
    most.filter(|_| !Network::any_holds(&policy.trusted_proxies, address))
}

/// The source address in a header of version 1 or 2. A balancer's own health check has none.
async fn read_proxy_header(wire: &mut Wire) -> Result<Option<IpAddr>, Fault> {
    loop {
        poll_fn(|cx| wire.poll_fill(cx)).await?;
        let bytes = wire.input.bytes();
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
        wire.input.consume(size);
        return Ok(address);
    }
}
