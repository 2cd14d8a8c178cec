//! The addresses that the origin's name resolves to, which requests take in turn.

use std::cell::{Cell, RefCell};
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::time::{self, Instant};

/// How long the answer to a DNS query is used for new connections.
const LOOKUP_LIFETIME: Duration = Duration::from_secs(1);
/// How long an address that refused a connection, or did not answer, loses its turn.
const FAILURE_PENALTY: Duration = Duration::from_secs(10);

/// One worker's view of the origin's addresses.
#[derive(Default)]
pub struct Addresses {
    looked_up: Cell<Option<Instant>>,
    known: RefCell<Vec<Endpoint>>,
    turn: Cell<usize>,
}

#[derive(Clone, Copy)]
struct Endpoint {
    address: SocketAddr,
    /// Set by a failure, and cleared by a connection.
    skipped_until: Option<Instant>,
}

impl Addresses {
    /// The address whose turn it is. `None` if any will do.
    #[inline]
    pub fn next_in_turn(&self, now: Instant) -> Option<SocketAddr> {
        let mut known = self.known.borrow_mut();
        let count = Some(known.len()).filter(|&count| count > 1)?;
        (0..count).find_map(|_| {
            self.turn.update(|turn| (turn + 1) % count);
            let endpoint = &mut known[self.turn.get()];
            match &mut endpoint.skipped_until {
                Some(until) if now < *until => return None,
                // One request tries it again, and the others do not wait to see.
                Some(until) => *until = now + FAILURE_PENALTY,
                None => {}
            }
            Some(endpoint.address)
        })
    }

    pub fn record(&self, address: SocketAddr, is_reachable: bool) {
        for endpoint in self.known.borrow_mut().iter_mut().filter(|one| one.address == address) {
            endpoint.skipped_until = (!is_reachable).then(|| Instant::now() + FAILURE_PENALTY);
        }
    }

    /// All addresses in the order to try them: `preferred` first, and those that failed last.
    pub fn in_order(&self, preferred: Option<SocketAddr>) -> Vec<SocketAddr> {
        let mut known = self.known.borrow().clone();
        known.sort_by_key(|one| (Some(one.address) != preferred, one.skipped_until));
        known.iter().map(|one| one.address).collect()
    }

    /// Looks the name up, unless that was just done. While that fails, the last addresses stay.
    pub async fn refresh(&self, host: &str, port: u16, timeout: Duration) -> io::Result<()> {
        let lookup = tokio::net::lookup_host((host, port));
        let found = match self.looked_up.get() {
            None => lookup.await?,
            Some(at) if at.elapsed() < LOOKUP_LIFETIME => return Ok(()),
            Some(_) => {
                // Other requests go on with the last addresses, and do not wait for the resolver.
                self.looked_up.set(Some(Instant::now()));
                let Ok(Ok(found)) = time::timeout(timeout, lookup).await else { return Ok(()) };
                found
            }
        };
        let mut known = self.known.borrow_mut();
        let mut endpoints: Vec<Endpoint> = Vec::new();
        for address in found {
            let is_it = |one: &&Endpoint| one.address == address;
            if !endpoints.iter().any(|one| is_it(&one)) {
                let skipped_until = known.iter().find(is_it).and_then(|one| one.skipped_until);
                endpoints.push(Endpoint { address, skipped_until });
            }
        }
        *known = endpoints;
        self.looked_up.set(Some(Instant::now()));
        Ok(())
    }
}
