//! Finding the primaries, at startup and whenever they change.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::time::{MissedTickBehavior, interval};

use super::client::Client;
use super::connection::{CallError, Host, Sentinels, Slot, SlotMap, Topology, most_specific};

/// While a slot is down, how often another member of a Cluster is asked who owns it.
const LOOKUP_INTERVAL: Duration = Duration::from_millis(100);
/// How long a new owner keeps slots that are down, so that a member with a stale view cannot
/// interrupt their recovery.
const REASSIGN_PAUSE: Duration = Duration::from_secs(1);

/// Keeps the client's router up to date.
pub struct Discovery {
    client: Arc<Client>,
    sentinels: Option<Sentinels>,
    /// A Cluster's primaries and replicas, as last reported.
    members: Vec<Host>,
    reassigned: HashMap<Host, Instant>,
}

impl Discovery {
    pub fn new(client: Arc<Client>) -> Self {
        let connector = &client.router.connector;
        let sentinels = match &connector.url.topology {
            Topology::Sentinel { name, credentials } => {
                Some(Sentinels::new(connector, name, credentials))
            }
            Topology::Standalone | Topology::Cluster => None,
        };
        Self { client, sentinels, members: Vec::new(), reassigned: HashMap::new() }
    }

    /// Gives every slot an owner. It asks all the URL's hosts at once, and needs one to answer.
    pub async fn find_primaries(&mut self) -> Result<(), CallError> {
        let client = self.client.clone();
        let seeds = &client.router.connector.url.hosts;
        let host = match &mut self.sentinels {
            Some(sentinels) => sentinels.find_primary().await?,
            None if client.router.connector.is_cluster() => {
                let mut lookups: FuturesUnordered<_> =
                    seeds.iter().map(|seed| look_up(&client, seed.clone())).collect();
                let mut errors = Vec::new();
                while let Some((_, lookup)) = lookups.next().await {
                    match lookup {
                        Ok(map) => {
                            self.reassign_down_slots(map);
                            return Ok(());
                        }
                        Err(error) => errors.push(error),
                    }
                }
                return most_specific(errors).map_or(Ok(()), Err);
            }
            None => seeds[0].clone(),
        };
        client.router.assign(client.router.slots(), &client.router.primary(&host));
        Ok(())
    }

    /// Like [`Discovery::find_primaries`], for a node that may be using some already.
    pub async fn refresh(&mut self) -> Result<(), CallError> {
        *self = Self::new(self.client.clone());
        let is_cluster = self.client.router.connector.is_cluster();
        let is_in_use = !is_cluster && self.client.state.lock().breaker.is_all_up();
        if is_in_use { Ok(()) } else { self.find_primaries().await }
    }

    /// Never returns.
    pub async fn follow_changes(&mut self) {
        let client = self.client.clone();
        if client.router.connector.is_cluster() {
            return self.follow_cluster().await;
        }
        let Some(sentinels) = &mut self.sentinels else { return std::future::pending().await };
        let mut has_logged = false;
        loop {
            let is_down = client.state.lock().breaker.is_all_down();
            let report = sentinels.poll(is_down).await;
            let report =
                report.inspect_err(|error| log_wrong_setting(&client, error, &mut has_logged));
            let Ok(Some(host)) = report else { continue };
            // A demoted primary accepts writes, and loses them, until it is told of the failover.
            let moved = CallError::Unreachable(format!("the primary has moved to {host}"));
            client.fail(Slot::default(), &moved);
            client.router.assign(client.router.slots(), &client.router.primary(&host));
            client.slots_changed.notify_waiters();
        }
    }

    /// Slots that are up move only on their own primary's word, so this looks only while some are down.
    async fn follow_cluster(&mut self) {
        let client = self.client.clone();
        let (mut lookups, mut asking) = (FuturesUnordered::new(), Vec::new());
        let (mut ticks, mut turn) = (interval(LOOKUP_INTERVAL), 0usize);
        let mut has_logged = false;
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                _ = ticks.tick() => {
                    if client.state.lock().breaker.is_all_up() {
                        continue;
                    }
                    let known = self.members.iter().chain(&client.router.connector.url.hosts);
                    let idle: Vec<_> = known.filter(|host| !asking.contains(*host)).cloned().collect();
                    turn = turn.wrapping_add(1);
                    if let Some(host) = idle.get(turn % idle.len().max(1)) {
                        asking.push(host.clone());
                        lookups.push(look_up(&client, host.clone()));
                    }
                }
                Some((host, lookup)) = lookups.next() => {
                    asking.retain(|other| *other != host);
                    match lookup {
                        Ok(map) => self.reassign_down_slots(map),
                        Err(error) => log_wrong_setting(&client, &error, &mut has_logged),
                    }
                }
            }
        }
    }

    fn reassign_down_slots(&mut self, map: SlotMap) {
        let Client { router, state, slots_changed, .. } = &*self.client;
        self.reassigned.retain(|_, since| since.elapsed() < REASSIGN_PAUSE);
        let mut new_owners = Vec::new();
        for (range, host) in map.owners {
            let mut slots: Vec<_> = {
                let breaker = &state.lock().breaker;
                range.map(Slot).filter(|slot| breaker.cause(*slot).is_some()).collect()
            };
            slots.retain(|slot| {
                router.owner(*slot).is_none_or(|owner| {
                    owner.host != host && !self.reassigned.contains_key(&owner.host)
                })
            });
            if !slots.is_empty() {
                router.assign(slots, &router.primary(&host));
                new_owners.push((host, Instant::now()));
                slots_changed.notify_waiters();
            }
        }
        self.reassigned.extend(new_owners);
        self.members = map.members;
    }
}

/// A node that started while its hosts were down finds a wrong setting only later. This logs it once.
fn log_wrong_setting(client: &Client, error: &CallError, has_logged: &mut bool) {
    let is_down = client.state.lock().breaker.is_all_down();
    if is_down && error.prevents_startup() && !std::mem::replace(has_logged, true) {
        client.log_outage("", error);
    }
}

async fn look_up(client: &Client, host: Host) -> (Host, Result<SlotMap, CallError>) {
    let map = async {
        let connection = client.router.connector.connect_to_data(&host).await?;
        SlotMap::fetch(&connection, &host).await
    };
    let map = map.await;
    (host, map)
}
