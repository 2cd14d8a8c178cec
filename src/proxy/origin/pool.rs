//! One worker's connections to the origin.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::time::Duration;

use http::Method;
use rustix::io::Errno;
use tokio::time::{self, Instant};

use super::connector::{Connected, Connector, HttpVersion};
use crate::control::Loaded;
use crate::http::{Length, RequestHead, ResponseHead};
use crate::policy::{self, Protocol};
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
    address: Option<SocketAddr>,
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

    /// Which of the origin's addresses the next request goes to. `None` if any will do.
    pub fn next_address(&self) -> Option<SocketAddr> {
        self.connector.addresses.next_in_turn(self.now.get())
    }

    /// Queues a request's head on a connection that is open already, if there is one.
    pub fn reuse(
        &self,
        head: &RequestHead,
        length: Length,
        version: HttpVersion,
        address: Option<SocketAddr>,
    ) -> Option<OriginStream> {
        let is_wanted = |other: Option<SocketAddr>| address.is_none() || address == other;
        // A cleartext origin that takes gRPC over HTTP/2 may not take other requests so.
        if version == HttpVersion::Http2 || (version == HttpVersion::Either && self.is_tls()) {
            for pooled in self.shared.borrow_mut().iter_mut() {
                if is_wanted(pooled.address)
                    && pooled.connection.has_room()
                    && let Ok(stream) = pooled.connection.send(head, length, self.is_tls())
                {
                    pooled.last_used = self.now.get();
                    return Some(OriginStream::Http2(Box::new(stream)));
                }
            }
        }
        if version == HttpVersion::Http2 {
            return None;
        }
        let mut idle = self.idle.borrow_mut();
        while let Some(index) = idle.iter().rposition(|pooled| is_wanted(pooled.address)) {
            let mut pooled = idle.remove(index);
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
        address: Option<SocketAddr>,
    ) -> Result<OriginStream, ConnectError> {
        let timeout = self.settings.connect_timeout.duration();
        let connecting = time::timeout(timeout, self.connector.connect(version, address, timeout));
        let Connected { io, is_http2, address } = match connecting.await {
            Ok(Ok(connected)) => connected,
            Ok(Err(error)) if error.kind() != ErrorKind::TimedOut => {
                return Err(TransportError::Io(error).into());
            }
            _ => return Err(ConnectError::TimedOut),
        };
        if is_http2 {
            let mut connection = Http2Client::open(io).await.map_err(TransportError::from)?;
            let stream = connection.send(head, length, self.is_tls())?;
            self.shared.borrow_mut().push(self.pooled(connection, address));
            return Ok(OriginStream::Http2(Box::new(stream)));
        }
        let mut connection = Http1Upstream::new(io);
        connection.send(head, length);
        Ok(OriginStream::Http1(Box::new(self.pooled(connection, address))))
    }

    /// Whether the origin answers `OPTIONS *` (RFC 9110, 9.3.7) on a new connection, with any
    /// status. The request names no resource, so the result depends on no caller and no route.
    pub async fn ping(&self) -> bool {
        let fields = [("Host", self.connector.url.host_header()), ("User-Agent", "headgate")];
        let request = RequestHead {
            method: Method::OPTIONS,
            target: "*".into(),
            fields: fields.into_iter().collect(),
            ..RequestHead::default()
        };
        let ask = async |version| {
            let mut origin = self.open(&request, Length::None, version, None).await.ok()?;
            let (upstream, mut response) = (origin.upstream(), ResponseHead::default());
            poll_fn(|cx| upstream.body().poll_flush(cx)).await.ok()?;
            match poll_fn(|cx| upstream.poll_head(cx, &mut response)).await {
                Err(error) if !error.is_stream_reset() => None,
                _ => Some(()),
            }
        };
        let ask_in_any_version = async {
            match self.settings.protocol {
                Protocol::Http1 => ask(HttpVersion::Http1).await,
                Protocol::Http2 => ask(HttpVersion::Http2).await,
                Protocol::Auto => match ask(HttpVersion::Either).await {
                    // It may serve only gRPC.
                    None if !self.is_tls() => ask(HttpVersion::Http2).await,
                    answer => answer,
                },
            }
        };
        let timeout = self.settings.connect_timeout.min(self.settings.response_timeout);
        time::timeout(timeout.duration(), ask_in_any_version).await == Ok(Some(()))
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

    fn pooled<C>(&self, connection: C, address: Option<SocketAddr>) -> Pooled<C> {
        Pooled { connection, address, opened: self.now.get(), last_used: self.now.get() }
    }
}
