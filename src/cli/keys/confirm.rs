//! Waits until the running proxies have the keys file as it now is.
//!
//! A proxy is asked by the hash of the file's text. So a yes proves that it enforces this very edit,
//! wherever it has the file mounted, and no token is needed.

use std::time::{Duration, Instant};

use super::{Place, note};
use crate::admin::KeysInForce;
use crate::cli::Failure;
use crate::cli::client::{Client, ClientError};
use crate::policy::{Address, AdminAddress};
use crate::source::Source;

/// A proxy takes up a change to a file within this time.
const RELOAD_TIME: Duration = Duration::from_secs(1);
const POLL: Duration = Duration::from_millis(25);
const TIMEOUT: Duration = Duration::from_secs(5);

enum Doubt {
    /// There is no sign that any proxy serves this file.
    NoProxy(String),
    /// There is, and it may still have the keys as they were.
    Stale(String),
}

/// For an edit that ends a key: it is an error if a proxy may still accept that key.
pub fn demand(place: &Place) -> Result<(), Failure> {
    let started = Instant::now();
    let (mut failures, mut is_unsure) = (Vec::new(), false);
    for doubt in doubts(place) {
        match doubt {
            Doubt::Stale(cause) => failures.push(cause),
            Doubt::NoProxy(cause) => {
                is_unsure = true;
                note(format_args!(
                    "Not confirmed: {cause}. If a proxy serves this file, pass its admin address \
                     as --admin."
                ));
            }
        }
    }
    if is_unsure {
        // A proxy that could not be found has then had the time that it needs.
        std::thread::sleep(RELOAD_TIME.saturating_sub(started.elapsed()));
    }
    match failures.is_empty() {
        true => Ok(()),
        false => Err(Failure(format!(
            "Not confirmed: the keys file is saved, but the key may still work: {}.",
            failures.join("; ")
        ))),
    }
}

/// For any other edit. It has been saved, and a script that took it for failed would repeat it.
pub fn report(place: &Place) {
    for Doubt::NoProxy(cause) | Doubt::Stale(cause) in doubts(place) {
        note(format_args!("Saved, but not confirmed to be in force: {cause}."));
    }
}

fn doubts(place: &Place) -> Vec<Doubt> {
    let by_policy = [place.policy.as_ref().map(|policy| policy.admin).unwrap_or_default()];
    let admins = if place.admins.is_empty() { &by_policy } else { &place.admins[..] };
    let wait = |admin: &AdminAddress| match *admin {
        AdminAddress::Off => Err(Doubt::NoProxy("the admin listener is off".into())),
        AdminAddress::Unset => wait_for(place, AdminAddress::USUAL),
        AdminAddress::At(address) => wait_for(place, address),
    };
    admins.iter().filter_map(|admin| wait(admin).err()).collect()
}

fn wait_for(place: &Place, address: Address) -> Result<(), Doubt> {
    let (client, started) = (Client::new(address, TIMEOUT), Instant::now());
    // A proxy that the operator named is taken to be there, and to serve this file.
    let (address, is_named) = (client.address, !place.admins.is_empty());
    loop {
        // Another edit may have followed this one, and the proxy may go straight to that.
        let keys = Source::read(&place.keys).map_err(|error| Doubt::Stale(error.0))?;
        let answer: KeysInForce = match client.get(&KeysInForce::question(&keys)) {
            Ok(answer) => answer,
            Err(error @ ClientError::Broken(..)) => return Err(Doubt::Stale(error.to_string())),
            Err(error) if is_named => return Err(Doubt::Stale(error.to_string())),
            Err(error) => return Err(Doubt::NoProxy(error.to_string())),
        };
        let (waited, is_ours) = (started.elapsed(), is_named || answer.same_path);
        if answer.same_text {
            note(format_args!("In force on the proxy at {address}."));
            return Ok(());
        } else if !is_ours && waited > RELOAD_TIME * 2 {
            return Err(Doubt::NoProxy(format!("the proxy at {address} serves other keys")));
        } else if is_ours && waited > place.wait.duration() {
            let cause = match answer {
                KeysInForce { reload_failed: true, .. } => {
                    "cannot reload, since one of its files is invalid; `headgate check` says which"
                }
                KeysInForce { same_path: false, .. } => "seems to serve another keys file",
                _ => "has not reloaded yet",
            };
            return Err(Doubt::Stale(format!("the proxy at {address} {cause}")));
        }
        std::thread::sleep(POLL.max(waited / 10));
    }
}
