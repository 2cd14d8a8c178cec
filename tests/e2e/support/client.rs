//! A blocking HTTP/1 client that sends exactly what it is given.

use std::io::{self, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};

use super::{Message, PATIENCE};

#[derive(Clone, Debug)]
pub struct Ask {
    head: String,
    body: Option<Vec<u8>>,
}

pub fn get(target: &str) -> Ask {
    Ask::new("GET", target)
}

pub fn post(target: &str, body: impl AsRef<[u8]>) -> Ask {
    Ask::new("POST", target).body(body)
}

impl Ask {
    pub fn new(method: &str, target: &str) -> Self {
        Self { head: format!("{method} {target} HTTP/1.1\r\nHost: api.test\r\n"), body: None }
    }

    pub fn header(mut self, name: &str, value: impl std::fmt::Display) -> Self {
        self.head += &format!("{name}: {value}\r\n");
        self
    }

    pub fn bearer(self, key: &str) -> Self {
        self.header("Authorization", format!("Bearer {key}"))
    }

    pub fn body(self, body: impl AsRef<[u8]>) -> Self {
        let body = body.as_ref();
        Self { body: Some(body.into()), ..self.header("Content-Length", body.len()) }
    }

    pub fn bytes(&self) -> Vec<u8> {
        [self.head.as_bytes(), b"\r\n", self.body.as_deref().unwrap_or_default()].concat()
    }
}

/// Either end of a connection.
pub struct Connection(pub BufReader<TcpStream>);

impl Connection {
    pub fn to(address: SocketAddr) -> io::Result<Self> {
        Self::over(TcpStream::connect(address)?)
    }

    pub fn over(socket: TcpStream) -> io::Result<Self> {
        socket.set_read_timeout(Some(PATIENCE))?;
        socket.set_nodelay(true)?;
        Ok(Self(BufReader::new(socket)))
    }

    pub fn socket(&self) -> &TcpStream {
        self.0.get_ref()
    }

    pub fn write(&mut self, bytes: impl AsRef<[u8]>) -> io::Result<()> {
        self.0.get_mut().write_all(bytes.as_ref())
    }

    pub fn read(&mut self) -> io::Result<Message> {
        let mut message = Message::read_head(&mut self.0)?;
        message.read_body(&mut self.0)?;
        Ok(message)
    }

    pub fn send(&mut self, ask: &Ask) -> io::Result<Message> {
        self.write(ask.bytes())?;
        if ask.head.starts_with("HEAD ") { Message::read_head(&mut self.0) } else { self.read() }
    }

    /// Waits for the other end to close, and says whether it did so with nothing more sent.
    pub fn is_closed(&mut self) -> bool {
        match self.0.read(&mut [0]) {
            Ok(count) => count == 0,
            Err(error) => error.kind() == io::ErrorKind::ConnectionReset,
        }
    }
}
