//! One kept-alive connection that never waits for an answer, and reconnects when the server closes.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use crate::response::{self, MAX_BYTES};

pub const TIMEOUT: Duration = Duration::from_secs(30);

pub struct Connection {
    address: SocketAddr,
    stream: Option<TcpStream>,
    /// The stream was already open when the request was written to it.
    kept: bool,
    /// Small enough for one write: a socket with no request in flight has an empty buffer.
    pub request: Vec<u8>,
    buffer: Vec<u8>,
    received: usize,
    pub reconnects: u64,
    pub resent: u64,
}

impl Connection {
    pub fn open(address: SocketAddr) -> io::Result<Self> {
        Ok(Self {
            address,
            stream: Some(connect(address)?),
            kept: true,
            request: Vec::new(),
            buffer: vec![0; MAX_BYTES],
            received: 0,
            reconnects: 0,
            resent: 0,
        })
    }

    pub fn send(&mut self) -> io::Result<()> {
        self.kept = self.stream.is_some();
        self.received = 0;
        let stream = match &mut self.stream {
            Some(stream) => stream,
            none => {
                self.reconnects += 1;
                none.insert(connect(self.address)?)
            }
        };
        stream.write_all(&self.request).or_else(|cause| self.resend(cause))
    }

    /// The answer's status, once all of the answer has come.
    pub fn poll(&mut self) -> io::Result<Option<u16>> {
        match self.read() {
            Ok(()) => {}
            Err(cause) if cause.kind() == ErrorKind::WouldBlock => return Ok(None),
            Err(cause) => return self.resend(cause).map(|()| None),
        }
        let Some(response) = response::parse(&self.buffer[..self.received])? else {
            return Ok(None);
        };
        if response.closes {
            self.close();
        }
        Ok(Some(response.status))
    }

    pub fn close(&mut self) {
        self.stream = None;
    }

    fn read(&mut self) -> io::Result<()> {
        if self.received == MAX_BYTES {
            return Err(io::Error::other(format!("an answer is over {MAX_BYTES} bytes")));
        }
        let stream = self.stream.as_mut().ok_or(ErrorKind::NotConnected)?;
        match stream.read(&mut self.buffer[self.received..])? {
            0 => return Err(ErrorKind::UnexpectedEof.into()),
            count => self.received += count,
        }
        Ok(())
    }

    /// A server may close an idle connection just as a request is sent on it. As other clients do,
    /// this then sends the request once more on a new connection (RFC 9112, section 9.3.1).
    fn resend(&mut self, cause: io::Error) -> io::Result<()> {
        use ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
        let closed = matches!(cause.kind(), BrokenPipe | ConnectionReset | UnexpectedEof);
        if !(closed && self.kept && self.received == 0) {
            return Err(cause);
        }
        self.resent += 1;
        self.close();
        self.send()
    }
}

fn connect(address: SocketAddr) -> io::Result<TcpStream> {
    let stream = TcpStream::connect_timeout(&address, TIMEOUT)?;
    stream.set_nodelay(true)?;
    stream.set_nonblocking(true)?;
    Ok(stream)
}
