//! A connected socket, and who is at its other end.

use std::any::Any;
use std::io::{self, ErrorKind};
use std::net::IpAddr;
use std::os::fd::AsFd;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use rustix::io::Errno;
use rustix::net::{RecvFlags, SendFlags};
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio::net::TcpStream;
use tokio_rustls::server::TlsStream;

/// A TCP or Unix socket, with or without TLS.
pub trait Io: AsyncRead + AsyncWrite + Unpin + Any {}

impl<T: AsyncRead + AsyncWrite + Unpin + Any> Io for T {}

/// Who is at the other end of a connection.
#[derive(Clone, Copy)]
pub struct Peer {
    /// From the PROXY header, where there is one.
    pub address: IpAddr,
    pub scheme: PeerScheme,
}

/// What the connection says about whether the caller used TLS.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum PeerScheme {
    Http,
    Https,
    /// A trusted proxy sent a PROXY header with no SSL field, so it may set `X-Forwarded-Proto`.
    Forwarded,
}

/// The TCP socket under a caller's connection.
pub fn tcp_socket(io: &dyn Io) -> Option<&TcpStream> {
    let io: &dyn Any = io;
    if let Some(tls) = io.downcast_ref::<TlsStream<Box<dyn Io>>>() {
        tcp_socket(&**tls.get_ref().0)
    } else if let Some(rewound) = io.downcast_ref::<Rewind>() {
        tcp_socket(&*rewound.io)
    } else {
        io.downcast_ref()
    }
}

/// The socket itself, if no layer such as TLS stands above it.
#[inline]
pub fn plain_tcp_socket(io: &dyn Io) -> Option<&TcpStream> {
    (io as &dyn Any).downcast_ref()
}

/// Reads from a socket that tokio has found readable. `None` if it has nothing after all.
///
/// This and [`send_now`] make the system call themselves. That avoids libc's thread cancellation
/// and several calls, all of which run on a cold cache after each return from the kernel.
#[inline]
pub fn receive_now(socket: &TcpStream, room: &mut [u8]) -> Option<io::Result<usize>> {
    let mut read = Err(Errno::AGAIN);
    _ = socket.try_io(Interest::READABLE, || {
        read = rustix::net::recv(socket, &mut *room, RecvFlags::empty()).map(|(count, _)| count);
        // A short read has emptied the socket. `WouldBlock` makes tokio wait for the next event.
        let is_short = read.is_ok_and(|count| (1..room.len()).contains(&count));
        let is_empty = is_short || read == Err(Errno::AGAIN);
        if is_empty { Err(ErrorKind::WouldBlock.into()) } else { Ok(()) }
    });
    (read != Err(Errno::AGAIN)).then(|| Ok(read?))
}

/// Sends as much as the socket takes now.
#[inline]
pub fn send_now(socket: &TcpStream, bytes: &[u8], flags: SendFlags) -> io::Result<usize> {
    match rustix::net::send(socket, bytes, flags | SendFlags::NOSIGNAL) {
        Err(Errno::AGAIN) => Ok(0),
        sent => Ok(sent?),
    }
}

/// Whether tokio knows of nothing to read, not even a close. It takes no system call.
#[inline]
pub fn is_silent(socket: &TcpStream) -> bool {
    socket.try_io(Interest::READABLE, || Ok(())).is_err()
}

/// A connection whose first bytes have been read once, and are to be read again.
pub struct Rewind {
    pub unread: Vec<u8>,
    pub io: Box<dyn Io>,
}

impl AsyncRead for Rewind {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.unread.is_empty() {
            return Pin::new(&mut self.io).poll_read(cx, buffer);
        }
        let count = self.unread.len().min(buffer.remaining());
        buffer.put_slice(&self.unread[..count]);
        self.unread = self.unread.split_off(count);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Rewind {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.io).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.io).poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.io.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_shutdown(cx)
    }
}

/// Sets `TCP_NODELAY`, and keep-alive probes to detect a peer that vanished from a silent stream.
pub fn set_tcp_options(socket: &impl AsFd) -> io::Result<()> {
    let socket = SockRef::from(socket);
    let probes = TcpKeepalive::new().with_time(Duration::from_secs(60));
    socket.set_tcp_keepalive(&probes.with_interval(Duration::from_secs(10)))?;
    socket.set_tcp_nodelay(true)
}
