//! Many callers at once.

use std::thread;

use super::{Headgate, get};

/// Sends `times` requests as `acme` on each of `connections` to each proxy, all at once.
/// Gives the statuses.
pub fn flood(proxies: &[Headgate], connections: usize, times: usize) -> Vec<u16> {
    thread::scope(|scope| {
        let send = |proxy: &Headgate| {
            let mut connection = proxy.connect();
            scope.spawn(move || {
                (0..times)
                    .map(|_| connection.send(&get("/").bearer("acme-key")).unwrap().status())
                    .collect::<Vec<_>>()
            })
        };
        let callers: Vec<_> = (0..connections).flat_map(|_| proxies).map(send).collect();
        callers.into_iter().flat_map(|caller| caller.join().unwrap()).collect()
    })
}

pub fn count(statuses: &[u16], status: u16) -> usize {
    statuses.iter().filter(|other| **other == status).count()
}
