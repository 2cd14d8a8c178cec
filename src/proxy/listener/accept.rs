//! Accepts callers' connections, and hands each to the worker that has fewest.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tracing::{error, warn};

use super::connection;
use super::counts::{ConnectionCounts, ConnectionPermit};
use crate::proxy::transport::set_tcp_options;
use crate::proxy::worker::{Stop, Worker};

/// Accepting fails when no file descriptor is free, and trying again at once would spin.
const ACCEPT_BACKOFF: Duration = Duration::from_millis(50);
const WARNING_INTERVAL: Duration = Duration::from_secs(10);

/// Where a worker's connections come from.
pub enum ConnectionSource {
    /// The first worker accepts for all.
    Listeners(Acceptor, Vec<std::net::TcpListener>),
    Channel(UnboundedReceiver<AcceptedSocket>),
}

impl ConnectionSource {
    /// One for each worker, in order.
    pub fn for_workers(
        listeners: Vec<std::net::TcpListener>,
        counts: &Arc<ConnectionCounts>,
    ) -> io::Result<impl Iterator<Item = Self>> {
        // Accepted sockets inherit these options.
        listeners.iter().try_for_each(set_tcp_options)?;
        let (others, receivers): (_, Vec<_>) =
            (1..counts.workers()).map(|_| unbounded_channel()).unzip();
        let first = Self::Listeners(Acceptor { counts: counts.clone(), others }, listeners);
        Ok([first].into_iter().chain(receivers.into_iter().map(Self::Channel)))
    }

    /// Starts a task for each connection, until the proxy stops accepting. The other workers
    /// learn of that when the first drops their channels.
    pub async fn serve(self, worker: &Rc<Worker>) {
        match self {
            Self::Listeners(acceptor, listeners) => {
                let run = async |listener| {
                    if let Err(cause) = acceptor.run(worker, listener).await {
                        error!("cannot watch a listening socket: {cause}");
                    }
                };
                join_all(listeners.into_iter().map(run)).await;
            }
            Self::Channel(mut accepted) => {
                while let Some(AcceptedSocket { socket, from, permit }) = accepted.recv().await {
                    if let Ok(socket) = TcpStream::from_std(socket) {
                        connection::start(worker, socket, from, permit);
                    }
                }
            }
        }
    }
}

/// A connection on its way to another worker, not yet registered with that worker's runtime.
pub struct AcceptedSocket {
    socket: std::net::TcpStream,
    from: SocketAddr,
    permit: ConnectionPermit,
}

/// Runs on the first worker.
pub struct Acceptor {
    counts: Arc<ConnectionCounts>,
    /// To the other workers. `max_connections` bounds these queues.
    others: Vec<UnboundedSender<AcceptedSocket>>,
}

impl Acceptor {
    /// Returns when the proxy begins to stop.
    async fn run(&self, worker: &Rc<Worker>, listener: std::net::TcpListener) -> io::Result<()> {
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
                Ok((socket, from)) => self.dispatch(worker, socket, from),
                Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    if Instant::now() >= next_warning {
                        next_warning = Instant::now() + WARNING_INTERVAL;
                        warn!("cannot accept connections: {error}");
                    }
                    tokio::time::sleep(ACCEPT_BACKOFF).await;
                }
            }
        };
        // Closing the socket would reset the connections in its backlog, so they are served.
        let listener = listener.into_std()?;
        let max = if stop == Stop::Exit { worker.listen().max_connections } else { 0 };
        for (socket, from) in std::iter::from_fn(|| listener.accept().ok()).take(max) {
            socket.set_nonblocking(true)?;
            self.dispatch(worker, TcpStream::from_std(socket)?, from);
        }
        Ok(())
    }

    fn dispatch(&self, worker: &Rc<Worker>, socket: TcpStream, from: SocketAddr) {
        let max = worker.current().policy().listen.max_connections;
        let Some(permit) = self.counts.acquire(max) else {
            return connection::reject_over_limit(worker, &self.counts, socket);
        };
        match permit.worker.checked_sub(1) {
            None => connection::start(worker, socket, from, permit),
            Some(other) => {
                // If either step fails, dropping the socket closes it.
                let _ = socket
                    .into_std()
                    .map(|socket| self.others[other].send(AcceptedSocket { socket, from, permit }));
            }
        }
    }
}
