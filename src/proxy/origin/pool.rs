//! One worker's connections to the origin.

use std::cell::{Cell, RefCell};
use std::io::ErrorKind;
use std::time::Duration;

use rustix::io::Errno;
use tokio::time::{Instant, timeout};

use super::dial::{Dialer, Dialled};
use crate::control::Loaded;
use crate::http::{Length, RequestHead};
use crate::policy;
use crate::proxy::flow::{Fault, Upstream};
use crate::proxy::{http1, http2};

/// A connection to a DNS name takes no new request after this, so traffic follows the name.
const LIFETIME_BY_NAME: Duration = Duration::from_secs(60);

/// The version of HTTP that a request needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Speak {
    Http1,
    Http2,
    /// HTTP/2 if the origin offers it over TLS.
    Either,
}

/// A request on its way to the origin.
pub enum Link {
    Http1(Box<Kept<http1::Origin>>),
    Http2(Box<http2::Origin>),
}

impl Link {
    pub fn side(&mut self) -> &mut dyn Upstream {
        match self {
            Self::Http1(kept) => &mut kept.connection,
            Self::Http2(stream) => &mut **stream,
        }
    }
}

/// Why nothing was sent.
#[derive(Debug, thiserror::Error)]
pub enum Unreached {
    #[error("no connection was made within connect_timeout")]
    TimedOut,
    #[error(transparent)]
    Fault(#[from] Fault),
}

impl Unreached {
    /// Whether it is headgate that has no file descriptor left.
    pub fn is_lack_of_files(&self) -> bool {
        matches!(self, Self::Fault(Fault::Io(error))
            if matches!(Errno::from_io_error(error), Some(Errno::MFILE | Errno::NFILE)))
    }

    pub fn is_failed_handshake(&self) -> bool {
        match self {
            Self::Fault(Fault::Io(error)) => error.kind() == ErrorKind::InvalidData,
            Self::Fault(_) => true,
            Self::TimedOut => false,
        }
    }
}

pub struct Kept<C> {
    connection: C,
    opened: Instant,
    last_used: Instant,
}

pub struct Pool {
    dialer: Dialer,
    settings: policy::Origin,
    lifetime: Duration,
    /// The most recently used is last.
    #[expect(clippy::vec_box, reason = "each moves in and out on every request")]
    idle: RefCell<Vec<Box<Kept<http1::Origin>>>>,
    shared: RefCell<Vec<Kept<http2::Connection>>>,
    /// The time of the last sweep, which is exact enough for ages.
    now: Cell<Instant>,
}

impl Pool {
    pub fn new(loaded: &Loaded) -> Self {
        let dialer = Dialer::new(loaded.origin.clone(), loaded.origin_tls.clone());
        Self {
            lifetime: if dialer.is_by_name() { LIFETIME_BY_NAME } else { Duration::MAX },
            dialer,
            settings: loaded.rules.policy.origin.clone(),
            idle: RefCell::default(),
            shared: RefCell::default(),
            now: Cell::new(Instant::now()),
        }
    }

    /// Whether the connections outlast a reload. A CA file may have changed under the same name.
    pub fn suits(&self, loaded: &Loaded) -> bool {
        self.settings == loaded.rules.policy.origin && self.settings.ca.is_none()
    }

    /// Queues a request's head on a connection that is open already, if there is one.
    pub fn reuse(&self, head: &RequestHead, length: Length, speak: Speak) -> Option<Link> {
        if speak != Speak::Http1 {
            let mut shared = self.shared.borrow_mut();
            for kept in shared.iter_mut().filter(|kept| kept.connection.has_room()) {
                // Without TLS, that the origin takes gRPC says nothing of other requests.
                if (speak == Speak::Http2 || self.is_tls())
                    && let Ok(stream) = kept.connection.send(head, length, self.is_tls())
                {
                    kept.last_used = self.now.get();
                    return Some(Link::Http2(Box::new(stream)));
                }
            }
        }
        while let Some(mut kept) = (speak != Speak::Http2).then(|| self.idle.borrow_mut().pop())? {
            if kept.connection.is_quiet() {
                kept.connection.send(head, length);
                return Some(Link::Http1(kept));
            }
        }
        None
    }

    /// Queues a request's head on a new connection.
    pub async fn open(
        &self,
        head: &RequestHead,
        length: Length,
        speak: Speak,
    ) -> Result<Link, Unreached> {
        let patience = self.settings.connect_timeout.duration();
        let dialled = match timeout(patience, self.dialer.dial(speak, patience)).await {
            Ok(Ok(dialled)) => dialled,
            Ok(Err(error)) if error.kind() != ErrorKind::TimedOut => {
                return Err(Fault::Io(error).into());
            }
            _ => return Err(Unreached::TimedOut),
        };
        match dialled {
            Dialled::Http1(io) => {
                let mut connection = http1::Origin::new(io);
                connection.send(head, length);
                Ok(Link::Http1(Box::new(self.kept(connection))))
            }
            Dialled::Http2(io) => {
                let mut connection = http2::Connection::open(io).await.map_err(Fault::from)?;
                let stream = connection.send(head, length, self.is_tls())?;
                self.shared.borrow_mut().push(self.kept(connection));
                Ok(Link::Http2(Box::new(stream)))
            }
        }
    }

    /// Takes back a link on which both bodies have ended.
    pub fn give_back(&self, link: Link) {
        let Link::Http1(mut kept) = link else { return };
        let mut idle = self.idle.borrow_mut();
        kept.last_used = self.now.get();
        if kept.connection.finish() && idle.len() < self.settings.max_idle && self.is_fresh(&kept) {
            idle.push(kept);
        }
    }

    /// Lets go of what is old, idle or closed. Call it a few times a second.
    pub fn sweep(&self) {
        self.now.set(Instant::now());
        self.idle.borrow_mut().retain_mut(|kept| self.is_fresh(kept) && kept.connection.is_quiet());
        self.shared.borrow_mut().retain_mut(|kept| {
            if kept.connection.open_streams() > 0 {
                kept.last_used = self.now.get();
            }
            self.is_fresh(kept) && !kept.connection.is_closed()
        });
    }

    fn is_fresh<C>(&self, kept: &Kept<C>) -> bool {
        self.now.get() - kept.opened < self.lifetime
            && self.now.get() - kept.last_used < self.settings.idle_timeout.duration()
    }

    fn is_tls(&self) -> bool {
        self.dialer.tls.is_some()
    }

    fn kept<C>(&self, connection: C) -> Kept<C> {
        Kept { connection, opened: self.now.get(), last_used: self.now.get() }
    }
}
