//! One worker's connections to the origin.

use std::cell::{Cell, RefCell};
use std::io::ErrorKind;
use std::time::Duration;

use rustix::io::Errno;
use tokio::time::{self, Instant};

use super::connector::{Connected, Connector, HttpVersion};
use crate::control::Loaded;
use crate::http::{Length, RequestHead};
use crate::policy;
use crate::proxy::http1::Http1Upstream;
use crate::proxy::http2::{Http2Client, Http2Upstream};
use crate::proxy::transport::{TransportError, Upstream};

/// A connection to a DNS name takes no new request after this, so traffic follows the name.
const LIFETIME_BY_NAME: Duration = Duration::from_secs(60);

/// A request on its way to the origin.
pub enum OriginStream {
    Http1(Box<Pooled<Http1Upstream>>),
    Http2(Box<Http2Upstream>),
}

impl OriginStream {
    pub fn upstream(&mut self) -> &mut dyn Upstream {
        match self {
            Self::Http1(pooled) => &mut pooled.connection,
            Self::Http2(stream) => &mut **stream,
        }
    }
}

/// Why a request could not be sent at all.
#[derive(Debug, thiserror::Error)]
pub enum ConnectError {
    #[error("no connection was made within connect_timeout")]
    TimedOut,
    #[error(transparent)]
    Transport(#[from] TransportError),
}

impl ConnectError {
    /// Whether headgate itself has no file descriptor left.
    pub fn is_out_of_descriptors(&self) -> bool {
        matches!(self, Self::Transport(TransportError::Io(error))
            if matches!(Errno::from_io_error(error), Some(Errno::MFILE | Errno::NFILE)))
    }

    pub fn is_failed_handshake(&self) -> bool {
        match self {
            Self::Transport(TransportError::Io(error)) => error.kind() == ErrorKind::InvalidData,
            Self::Transport(_) => true,
            Self::TimedOut => false,
        }
    }
}

/// A connection, with the times that decide when it is dropped.
pub struct Pooled<C> {
    connection: C,
    opened: Instant,
    last_used: Instant,
}

/// Idle HTTP/1 connections, and shared HTTP/2 ones.
pub struct Pool {
    connector: Connector,
    settings: policy::Origin,
    lifetime: Duration,
    /// The most recently used is last.
    #[expect(clippy::vec_box, reason = "each moves in and out on every request")]
    idle: RefCell<Vec<Box<Pooled<Http1Upstream>>>>,
    shared: RefCell<Vec<Pooled<Http2Client>>>,
    /// The time of the last sweep, which is exact enough for ages.
    now: Cell<Instant>,
}

impl Pool {
    pub fn new(loaded: &Loaded) -> Self {
        let connector = Connector::new(loaded.origin.clone(), loaded.origin_tls.clone());
        Self {
            lifetime: if connector.is_by_name() { LIFETIME_BY_NAME } else { Duration::MAX },
            connector,
            settings: loaded.rules.policy.origin.clone(),
            idle: RefCell::default(),
            shared: RefCell::default(),
            now: Cell::new(Instant::now()),
        }
    }

    /// Whether the connections outlast a reload. A CA file may have changed under the same name.
    pub fn is_reusable_for(&self, loaded: &Loaded) -> bool {
        self.settings == loaded.rules.policy.origin && self.settings.ca.is_none()
    }

    /// Queues a request's head on a connection that is open already, if there is one.
    pub fn reuse(
        &self,
        head: &RequestHead,
        length: Length,
        version: HttpVersion,
    ) -> Option<OriginStream> {
        if version != HttpVersion::Http1 {
            let mut shared = self.shared.borrow_mut();
            for pooled in shared.iter_mut().filter(|pooled| pooled.connection.has_room()) {
                // A cleartext origin that takes gRPC over HTTP/2 may not take other requests so.
                if (version == HttpVersion::Http2 || self.is_tls())
                    && let Ok(stream) = pooled.connection.send(head, length, self.is_tls())
                {
                    pooled.last_used = self.now.get();
                    return Some(OriginStream::Http2(Box::new(stream)));
                }
            }
        }
        while let Some(mut pooled) =
            (version != HttpVersion::Http2).then(|| self.idle.borrow_mut().pop())?
        {
            if pooled.connection.is_open_and_idle() {
                pooled.connection.send(head, length);
                return Some(OriginStream::Http1(pooled));
            }
        }
        None
    }

    /// Queues a request's head on a new connection.
    pub async fn open(
        &self,
        head: &RequestHead,
        length: Length,
        version: HttpVersion,
    ) -> Result<OriginStream, ConnectError> {
        let timeout = self.settings.connect_timeout.duration();
        let connected = match time::timeout(timeout, self.connector.connect(version, timeout)).await
        {
            Ok(Ok(connected)) => connected,
            Ok(Err(error)) if error.kind() != ErrorKind::TimedOut => {
                return Err(TransportError::Io(error).into());
            }
            _ => return Err(ConnectError::TimedOut),
        };
        match connected {
            Connected::Http1(io) => {
                let mut connection = Http1Upstream::new(io);
                connection.send(head, length);
                Ok(OriginStream::Http1(Box::new(self.pooled(connection))))
            }
            Connected::Http2(io) => {
                let mut connection = Http2Client::open(io).await.map_err(TransportError::from)?;
                let stream = connection.send(head, length, self.is_tls())?;
                self.shared.borrow_mut().push(self.pooled(connection));
                Ok(OriginStream::Http2(Box::new(stream)))
            }
        }
    }

    /// Takes back a connection on which both bodies have ended.
    pub fn put_back(&self, origin: OriginStream) {
        let OriginStream::Http1(mut pooled) = origin else { return };
        let mut idle = self.idle.borrow_mut();
        pooled.last_used = self.now.get();
        if pooled.connection.finish()
            && idle.len() < self.settings.max_idle
            && self.is_fresh(&pooled)
        {
            idle.push(pooled);
        }
    }

    /// Drops connections that are old, idle or closed. Call it a few times a second.
    pub fn sweep(&self) {
        self.now.set(Instant::now());
        self.idle
            .borrow_mut()
            .retain_mut(|pooled| self.is_fresh(pooled) && pooled.connection.is_open_and_idle());
        self.shared.borrow_mut().retain_mut(|pooled| {
            if pooled.connection.open_streams() > 0 {
                pooled.last_used = self.now.get();
            }
            self.is_fresh(pooled) && !pooled.connection.is_closed()
        });
    }

    fn is_fresh<C>(&self, pooled: &Pooled<C>) -> bool {
        self.now.get() - pooled.opened < self.lifetime
            && self.now.get() - pooled.last_used < self.settings.idle_timeout.duration()
    }

    fn is_tls(&self) -> bool {
        self.connector.tls.is_some()
    }

    fn pooled<C>(&self, connection: C) -> Pooled<C> {
        Pooled { connection, opened: self.now.get(), last_used: self.now.get() }
    }
}
