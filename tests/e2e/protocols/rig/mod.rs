//! Both ends of a proxy in one test's hands, so that it can move each a step at a time.

mod http2;
mod relay;

use std::io::{self, Read};
use std::sync::LazyLock;
use std::sync::mpsc::{Receiver, channel};

use tokio::runtime::{Builder, Handle};

pub use http2::{Client, Server, Stream, request};
pub use relay::{Authority, behind_tls, on_unix_socket, serve_one_over_tls};

use crate::support::{Ask, Connection, Headgate, Message, Origin, PATIENCE, Ran, Setup, respond};

pub const NO_LIMITS: &str = "limits: {}\n";
pub const QUOTA_OF_100: &str = "limits: { yearly: { per: ip, quota: 100/year } }\n";
pub const CHUNKED_200: &str = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n";

/// One thread, so that there is one origin pool, and no store on disk.
pub fn setup(policy: &str) -> Setup {
    Setup::new(policy).env("HEADGATE_STORE", "memory").env("HEADGATE_THREADS", "1")
}

/// A proxy with no limits and these `settings`, before an origin that answers `ok`.
pub fn plain(settings: &str) -> (Headgate, Origin) {
    let origin = Origin::plain();
    (setup(&format!("{NO_LIMITS}{settings}")).origin(&origin).start(), origin)
}

/// Preloads `tests/fixtures/faults.c`, which says what it changes.
pub fn with_faults(setup: Setup) -> Setup {
    let library = setup.folder.path("faults.so");
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/faults.c");
    let mut compile = std::process::Command::new("cc");
    Ran::of(compile.args(["-shared", "-fPIC", source, "-ldl", "-o"]).arg(&library)).ok();
    setup.env("LD_PRELOAD", library.to_str().unwrap())
}

/// An origin that leaves each connection for the test to serve.
pub struct Idle {
    pub origin: Origin,
    accepted: Receiver<Connection>,
}

impl Idle {
    pub fn new() -> Self {
        let (sender, accepted) = channel();
        let origin = Origin::raw(move |connection| {
            let copy = Connection::over(connection.socket().try_clone()?)?;
            sender.send(copy).map_err(|_| io::ErrorKind::BrokenPipe.into())
        });
        Self { origin, accepted }
    }

    #[track_caller]
    pub fn accept(&self) -> Connection {
        self.accepted.recv_timeout(PATIENCE).expect("the proxy did not connect to the origin")
    }
}

pub struct Rig {
    pub proxy: Headgate,
    pub idle: Idle,
}

impl Rig {
    pub fn new(policy: &str) -> Self {
        Self::of(setup(policy))
    }

    pub fn of(setup: Setup) -> Self {
        let idle = Idle::new();
        Self { proxy: setup.origin(&idle.origin).start(), idle }
    }

    /// The caller's and the origin's ends of new connections, once the origin has read the head.
    #[track_caller]
    pub fn open(&self, ask: &Ask) -> (Connection, Connection) {
        let (caller, origin, _) = self.open_with(ask.bytes());
        (caller, origin)
    }

    #[track_caller]
    pub fn open_with(&self, sent: impl AsRef<[u8]>) -> (Connection, Connection, Message) {
        let mut caller = self.proxy.connect();
        caller.put(sent);
        let mut origin = self.idle.accept();
        let head = origin.head();
        (caller, origin, head)
    }
}

/// Steps that must succeed.
pub trait Steps {
    fn put(&mut self, bytes: impl AsRef<[u8]>);
    fn head(&mut self) -> Message;
    fn message(&mut self) -> Message;
    /// Reads exactly these bytes.
    fn expect(&mut self, text: &str);
    fn answer_ok(&mut self);
    /// What comes until the connection is closed or reset.
    fn rest(&mut self) -> String;
}

impl Steps for Connection {
    #[track_caller]
    fn put(&mut self, bytes: impl AsRef<[u8]>) {
        self.write(bytes).unwrap();
    }

    #[track_caller]
    fn head(&mut self) -> Message {
        Message::read_head(&mut self.0).unwrap()
    }

    #[track_caller]
    fn message(&mut self) -> Message {
        self.read().unwrap()
    }

    #[track_caller]
    fn expect(&mut self, text: &str) {
        let mut bytes = vec![0; text.len()];
        self.0.read_exact(&mut bytes).unwrap();
        assert_eq!(String::from_utf8_lossy(&bytes), text);
    }

    #[track_caller]
    fn answer_ok(&mut self) {
        respond(self, 200, &[], "ok").unwrap();
    }

    #[track_caller]
    fn rest(&mut self) -> String {
        let mut bytes = Vec::new();
        if let Err(error) = self.0.read_to_end(&mut bytes) {
            assert_eq!(error.kind(), io::ErrorKind::ConnectionReset);
        }
        String::from_utf8_lossy(&bytes).into()
    }
}

pub fn chunk(text: &str) -> String {
    format!("{:x}\r\n{text}\r\n", text.len())
}

/// Text in which a piece that is lost, repeated or out of place shows.
pub fn counting(bytes: usize) -> String {
    (0..bytes / 8).map(|number| format!("{number:07x} ")).collect()
}

/// An origin that answers with the request's body.
pub fn echo() -> Origin {
    Origin::answering(|request, connection| respond(connection, 200, &[], request.text()))
}

/// Drives the tests' HTTP/2 and TLS connections.
static RUNTIME: LazyLock<Handle> = LazyLock::new(|| {
    let runtime = Builder::new_current_thread().enable_all().build().unwrap();
    let handle = runtime.handle().clone();
    std::thread::spawn(move || runtime.block_on(std::future::pending::<()>()));
    handle
});

#[track_caller]
fn finish<T>(future: impl Future<Output = T>) -> T {
    RUNTIME.block_on(async { tokio::time::timeout(PATIENCE, future).await }).expect("timed out")
}
