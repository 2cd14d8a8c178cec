//! A connected socket, and who is at its other end.

use std::any::Any;
use std::io;
use std::net::IpAddr;
use std::os::fd::AsFd;
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite};

/// A TCP or Unix socket, with or without TLS.
pub trait Io: AsyncRead + AsyncWrite + Unpin + Any {}

impl<T: AsyncRead + AsyncWrite + Unpin + Any> Io for T {}

/// Who is at the other end of a connection.
#[derive(Clone, Copy)]
pub struct Peer {
    /// From the PROXY header, where there is one.
    pub address: IpAddr,
    pub is_tls: bool,
}

/// Sets `TCP_NODELAY`, and keep-alive probes to detect a peer that vanished from a silent stream.
pub fn set_tcp_options(socket: &impl AsFd) -> io::Result<()> {
    let socket = SockRef::from(socket);
    let probes = TcpKeepalive::new().with_time(Duration::from_secs(60));
    socket.set_tcp_keepalive(&probes.with_interval(Duration::from_secs(10)))?;
    socket.set_tcp_nodelay(true)
}
