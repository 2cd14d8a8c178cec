//! Accepts callers' connections, counts them, and hands each to the worker that has fewest.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::os::fd::AsFd;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::process::{Resource, getrlimit};
use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tracing::warn;

use super::worker::Worker;
use super::{Shared, Stop, connection};
use crate::auth::counted_address;

/// Files left for the store, the logs and the admin listener.
const FILES_SET_ASIDE: usize = 48;
/// This many refused connections at a time are told why. Any more are closed unanswered.
const MOST_TURNED_AWAY: usize = 16;
/// Accepting fails when no file descriptor is free, and trying again at once would spin.
const PAUSE: Duration = Duration::from_millis(50);
const BETWEEN_WARNINGS: Duration = Duration::from_secs(10);

/// Counts the open connections.
pub struct Census {
    by_worker: Box<[AtomicUsize]>,
    by_address: Mutex<HashMap<Ipv6Addr, usize>>,
    /// Counted apart, so that those who are refused take no place from anyone.
    turned_away: AtomicUsize,
    /// Leaves a quarter of the files for connections to the origin.
    most_by_files: usize,
}

impl Census {
    pub fn new(workers: usize) -> Self {
        let files = getrlimit(Resource::Nofile).current.map_or(usize::MAX, |files| files as usize);
        Self {
            by_worker: (0..workers).map(|_| AtomicUsize::new(0)).collect(),
            by_address: Mutex::default(),
            turned_away: AtomicUsize::new(0),
            most_by_files: (files.saturating_sub(FILES_SET_ASIDE) / 4 * 3).max(files / 8),
        }
    }

    pub fn of_worker(&self, worker: usize) -> usize {
        self.by_worker[worker].load(Relaxed)
    }
}

/// A connection's place in the census, which it gives up when this is dropped.
pub struct Seat {
    shared: Arc<Shared>,
    worker: usize,
    address: Option<Ipv6Addr>,
}

/// A place for a connection that is only to be told why it is refused.
pub struct Doorstep(Arc<Shared>);

impl Doorstep {
    /// Counts a refusal by the setting that is named `cause`.
    pub fn take(shared: &Arc<Shared>, cause: &str) -> Option<Self> {
        shared.node.events.metrics.connections_refused.with_label_values(&[cause]).inc();
        let place = Self(shared.clone());
        (shared.census.turned_away.fetch_add(1, Relaxed) < MOST_TURNED_AWAY).then_some(place)
    }
}

impl Drop for Doorstep {
    fn drop(&mut self) {
        self.0.census.turned_away.fetch_sub(1, Relaxed);
    }
}

impl Seat {
    /// Counts the connection against its caller's address, unless that has `most` already.
    pub fn claim(&mut self, address: IpAddr, most: usize) -> bool {
        let address = counted_address(address);
        let mut by_address = self.shared.census.by_address.lock();
        let count = by_address.entry(address).or_default();
        if *count < most {
            (*count, self.address) = (*count + 1, Some(address));
        }
        self.address.is_some()
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let census = &self.shared.census;
        census.by_worker[self.worker].fetch_sub(1, Relaxed);
        self.shared.node.events.metrics.connections.dec();
        if let Some(address) = self.address
            && let Entry::Occupied(mut count) = census.by_address.lock().entry(address)
        {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
    }
}

/// A connection on its way to another worker, whose runtime is yet to watch it.
pub struct Handed {
    pub socket: std::net::TcpStream,
    pub from: SocketAddr,
    pub seat: Seat,
}

/// Runs on the first worker.
pub struct Acceptor {
    /// To the other workers. The census bounds what is in these queues.
    others: Vec<UnboundedSender<Handed>>,
}

impl Acceptor {
    pub fn new(workers: usize) -> (Self, Vec<UnboundedReceiver<Handed>>) {
        let (others, receivers) = (1..workers).map(|_| unbounded_channel()).unzip();
        (Self { others }, receivers)
    }

    /// Returns when the proxy begins to stop, which also tells the other workers that no more come.
    pub async fn run(self, worker: &Rc<Worker>, listener: std::net::TcpListener) -> io::Result<()> {
        let listener = TcpListener::from_std(listener)?;
        let mut next_warning = Instant::now();
        let mut stop = pin!(worker.until_stop());
        let stop = loop {
            let accepted = tokio::select! {
                biased;
                stop = &mut stop => break stop,
                accepted = listener.accept() => accepted,
            };
            match accepted {
                Ok((socket, from)) => self.place(worker, socket, from),
                Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    if Instant::now() >= next_warning {
                        next_warning = Instant::now() + BETWEEN_WARNINGS;
                        warn!("cannot accept connections: {error}");
                    }
                    tokio::time::sleep(PAUSE).await;
                }
            }
        };
        // Closing the socket would reset the connections that the kernel has already made.
        let listener = listener.into_std()?;
        let most = if stop == Stop::Exit { worker.listen().max_connections } else { 0 };
        for (socket, from) in std::iter::from_fn(|| listener.accept().ok()).take(most) {
            socket.set_nonblocking(true)?;
            self.place(worker, TcpStream::from_std(socket)?, from);
        }
        Ok(())
    }

    fn place(&self, worker: &Rc<Worker>, socket: TcpStream, from: SocketAddr) {
        let (shared, census) = (&worker.shared, &worker.shared.census);
        let metrics = &shared.node.events.metrics;
        let most = worker.current().policy().listen.max_connections.min(census.most_by_files);
        let workers = 0..census.by_worker.len();
        let open: usize = workers.clone().map(|index| census.of_worker(index)).sum();
        if open >= most {
            return connection::refuse(worker, socket);
        }
        let index = workers.min_by_key(|&index| census.of_worker(index)).unwrap_or_default();
        census.by_worker[index].fetch_add(1, Relaxed);
        metrics.connections.inc();
        let seat = Seat { shared: shared.clone(), worker: index, address: None };
        match index.checked_sub(1) {
            None => connection::start(worker, socket, from, seat),
            Some(other) => {
                // If either step fails, dropping the socket closes it.
                let _ = socket
                    .into_std()
                    .map(|socket| self.others[other].send(Handed { socket, from, seat }));
            }
        }
    }
}

/// Sends small writes at once, and finds out when the peer of a silent stream has vanished.
pub fn tune(socket: &impl AsFd) -> io::Result<()> {
    let socket = SockRef::from(socket);
    let probes = TcpKeepalive::new().with_time(Duration::from_secs(60));
    socket.set_tcp_keepalive(&probes.with_interval(Duration::from_secs(10)))?;
    socket.set_tcp_nodelay(true)
}
