//! The data plane: listeners, TLS, the origin pool, streaming and draining. It knows no limit
//! arithmetic. Each worker is a thread with a runtime and an origin pool of its own.

mod accept;
mod alarm;
mod connection;
mod exchange;
mod flow;
mod forward;
mod headers;
mod held;
mod http1;
mod http2;
mod origin;
mod problem;
mod spare;
mod turn;
mod worker;

use std::io;
use std::net::TcpListener;
use std::sync::Arc;

use tokio::sync::watch;

use crate::control::Node;
use accept::{Acceptor, Census};
use held::Budget;
use origin::Breaker;
use worker::{Feed, Worker};

pub struct Proxy {
    stop: watch::Sender<Option<Stop>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    /// Waits for everything in flight, up to `drain_timeout`.
    Exit,
    /// Does not wait for streams that may never end, since new callers are waiting too.
    Replace,
    Now,
}

/// What the workers have in common.
struct Shared {
    node: Arc<Node>,
    census: Census,
    budget: Arc<Budget>,
    breaker: Breaker,
}

impl Proxy {
    pub fn start(node: &Arc<Node>, listener: TcpListener) -> io::Result<Self> {
        let threads = match node.config().loaded.rules.policy.threads {
            Some(threads) => usize::from(threads.get()),
            None => std::thread::available_parallelism().map_or(1, usize::from),
        };
        let shared = Arc::new(Shared {
            node: node.clone(),
            census: Census::new(threads),
            budget: Arc::default(),
            breaker: Breaker::new(node.events.metrics.origin_up.clone()),
        });
        // Accepted sockets inherit these options.
        accept::tune(&listener)?;
        let (acceptor, others) = Acceptor::new(threads);
        let feeds = [Feed::Accepting(acceptor, listener)]
            .into_iter()
            .chain(others.into_iter().map(Feed::Handed));
        let stop = watch::Sender::new(None);
        for (index, feed) in feeds.enumerate() {
            Worker::spawn(shared.clone(), index, feed, stop.subscribe())?;
        }
        Ok(Self { stop })
    }

    /// Returns when every worker has ended, and every charge is on record.
    pub async fn stop(&self, stop: Stop) {
        self.stop.send_replace(Some(stop));
        self.stop.closed().await;
    }
}
