//! An origin that records what it is sent, and answers as a test tells it to.

use std::io;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use parking_lot::Mutex;

use super::{Connection, Message};

pub struct Origin {
    pub address: SocketAddr,
    seen: Arc<Mutex<Vec<Message>>>,
    is_stopped: Arc<AtomicBool>,
}

/// Writes a whole response. Each of `headers` is a line without its ending.
pub fn respond(to: &mut Connection, status: u16, headers: &[&str], body: &str) -> io::Result<()> {
    let headers: String = headers.iter().map(|line| format!("{line}\r\n")).collect();
    to.write(format!(
        "HTTP/1.1 {status} X\r\n{headers}Content-Length: {}\r\n\r\n{body}",
        body.len()
    ))
}

impl Origin {
    /// Answers `ok`, with the status that a path such as `/status/500` names, or else 200.
    pub fn plain() -> Self {
        Self::answering(|request, connection| {
            let status =
                request.target().strip_prefix("/status/").and_then(|code| code.parse().ok());
            respond(connection, status.unwrap_or(200), &[], "ok")
        })
    }

    /// Reads each request whole, then calls `answer`. An error from it closes the connection.
    pub fn answering(
        answer: impl Fn(&Message, &mut Connection) -> io::Result<()> + Send + Sync + 'static,
    ) -> Self {
        let seen = Arc::new(Mutex::new(Vec::new()));
        let record = seen.clone();
        let mut origin = Self::raw(move |connection| {
            loop {
                let request = connection.read()?;
                record.lock().push(request.clone());
                answer(&request, connection)?;
            }
        });
        origin.seen = seen;
        origin
    }

    /// Gives each connection to `serve` on a thread of its own, and records nothing.
    pub fn raw(serve: impl Fn(&mut Connection) -> io::Result<()> + Send + Sync + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        let (serve, is_stopped) = (Arc::new(serve), Arc::new(AtomicBool::new(false)));
        let stopped = is_stopped.clone();
        std::thread::spawn(move || {
            for socket in listener.incoming().flatten().take_while(|_| !stopped.load(SeqCst)) {
                let serve = serve.clone();
                std::thread::spawn(move || serve(&mut Connection::over(socket)?));
            }
        });
        Self { address, seen: Arc::default(), is_stopped }
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    pub fn seen(&self) -> Vec<Message> {
        self.seen.lock().clone()
    }

    pub fn count(&self) -> usize {
        self.seen.lock().len()
    }

    pub fn last(&self) -> Message {
        self.seen.lock().last().expect("the origin has had no request").clone()
    }
}

impl Drop for Origin {
    fn drop(&mut self) {
        self.is_stopped.store(true, SeqCst);
        let _ = TcpStream::connect(self.address);
    }
}
