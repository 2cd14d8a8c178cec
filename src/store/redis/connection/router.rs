//! Sends each command to the primary that owns its slot, and follows slots that move.
//!
//! A script cannot run while its slot's keys are on two servers, so it is retried until the move
//! ends. Meanwhile later commands for that slot wait, which keeps the slot's commands in order.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use redis::{Cmd, FromRedisValue, RedisError, RedisResult};
use tokio::sync::{OnceCell, Semaphore};
use tokio::time::sleep;

use super::cluster::Slot;
use super::connector::{Connection, RedisConnector};
use super::error::{CallError, within};
use super::server_info::ServerRun;
use super::url::Host;

/// The least time that a command waits for its slot to finish moving.
const MOVE_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_RETRY_PAUSE: Duration = Duration::from_millis(16);

/// A server that owns slots, and this node's one connection to it.
pub struct Primary {
    pub host: Host,
    connection: Mutex<Arc<OnceCell<Connection>>>,
}

/// The owner of each slot, as far as this node knows.
pub struct SlotRouter {
    pub connector: Arc<RedisConnector>,
    owners: Mutex<Vec<Option<Arc<Primary>>>>,
    primaries: Mutex<HashMap<Host, Weak<Primary>>>,
    moves: Mutex<HashMap<Slot, Weak<SlotMove>>>,
}

/// Shared by the commands that are being retried for one slot.
struct SlotMove {
    /// They retry one at a time, in the order that they were redirected.
    turn: tokio::sync::Mutex<()>,
    /// Has no permits, and is closed when the last of them ends. Its waiters wake in order.
    ended: Arc<Semaphore>,
}

impl Drop for SlotMove {
    fn drop(&mut self) {
        self.ended.close();
    }
}

impl Primary {
    /// The next command opens a new connection.
    pub fn disconnect(&self) {
        *self.connection.lock() = Arc::default();
    }
}

impl SlotRouter {
    pub fn new(connector: RedisConnector) -> Self {
        let slots = if connector.is_cluster() { Slot::COUNT.into() } else { 1 };
        Self {
            connector: Arc::new(connector),
            owners: Mutex::new(vec![None; slots]),
            primaries: Mutex::default(),
            moves: Mutex::default(),
        }
    }

    pub fn slots(&self) -> impl Iterator<Item = Slot> + use<> {
        (0..if self.connector.is_cluster() { Slot::COUNT } else { 1 }).map(Slot)
    }

    pub fn slot_of(&self, key: &str) -> Slot {
        if self.connector.is_cluster() { Slot::of(key) } else { Slot::default() }
    }

    pub fn owner(&self, slot: Slot) -> Option<Arc<Primary>> {
        self.owners.lock()[slot.index()].clone()
    }

    pub fn slots_of(&self, primary: &Arc<Primary>) -> Vec<Slot> {
        let owners = self.owners.lock();
        let owns = |slot: &Slot| {
            owners[slot.index()].as_ref().is_some_and(|owner| Arc::ptr_eq(owner, primary))
        };
        self.slots().filter(owns).collect()
    }

    /// The primary at `host`. It is forgotten once it owns no slot and nothing else refers to it.
    pub fn primary(&self, host: &Host) -> Arc<Primary> {
        let mut primaries = self.primaries.lock();
        primaries.get(host).and_then(Weak::upgrade).unwrap_or_else(|| {
            let primary = Arc::new(Primary { host: host.clone(), connection: Mutex::default() });
            primaries.retain(|_, primary| primary.strong_count() > 0);
            primaries.insert(host.clone(), Arc::downgrade(&primary));
            primary
        })
    }

    pub fn primaries(&self) -> Vec<Arc<Primary>> {
        self.primaries.lock().values().filter_map(Weak::upgrade).collect()
    }

    pub fn assign(&self, slots: impl IntoIterator<Item = Slot>, primary: &Arc<Primary>) {
        for slot in slots {
            self.owners.lock()[slot.index()] = Some(primary.clone());
        }
    }

    /// The open connection to a primary, or a new one.
    pub async fn connection(&self, primary: &Primary) -> Result<Connection, CallError> {
        let cell = primary.connection.lock().clone();
        let connect = || Box::pin(self.connector.connect_to_data(&primary.host));
        cell.get_or_try_init(connect).await.cloned()
    }

    /// The run of the server that owns `slot`, if this node is connected to it.
    pub fn server_run(&self, slot: Slot) -> ServerRun {
        let run = |owner: Arc<Primary>| Some(owner.connection.lock().get()?.run);
        self.owner(slot).and_then(run).unwrap_or_default()
    }

    /// The outer error is a failure to get a reply, and the inner one is the server's.
    pub async fn send<T: FromRedisValue>(
        &self,
        slot: Slot,
        command: &Cmd,
        timeout: Duration,
    ) -> Result<RedisResult<T>, CallError> {
        let move_timeout = timeout.max(MOVE_TIMEOUT);
        let stuck = |error| match error {
            CallError::Unreachable(cause) => {
                CallError::Moving(format!("slot {} is being moved: {cause}", slot.0))
            }
            other => other,
        };
        let in_progress = self.moves.lock().get(&slot).and_then(Weak::upgrade);
        if let Some(ended) = in_progress.map(|slot_move| slot_move.ended.clone()) {
            let wait = async { ended.acquire().await.map(drop).or(Ok::<_, CallError>(())) };
            within(move_timeout, wait).await.map_err(stuck)?;
        }
        match within(timeout, self.send_to_owner(slot, command)).await? {
            Err(error) if self.connector.is_cluster() && is_redirection(&error) => {
                let retries = Box::pin(self.follow(slot, command, error));
                within(move_timeout, retries).await.map_err(stuck)
            }
            reply => Ok(reply),
        }
    }

    async fn send_to_owner<T: FromRedisValue>(
        &self,
        slot: Slot,
        command: &Cmd,
    ) -> Result<RedisResult<T>, CallError> {
        let owner = self.owner(slot);
        let owner =
            owner.ok_or_else(|| CallError::Moving(format!("slot {} has no owner", slot.0)))?;
        Ok(self.connection(&owner).await?.query(command).await)
    }

    /// Repeats a command until it is no longer redirected. A redirected command has not run.
    async fn follow<T: FromRedisValue>(
        &self,
        slot: Slot,
        command: &Cmd,
        mut redirection: RedisError,
    ) -> Result<RedisResult<T>, CallError> {
        let slot_move = self.join_move(slot);
        let _turn = slot_move.turn.lock().await;
        let mut pause = Duration::ZERO;
        loop {
            let target = redirection.redirect_node().zip(self.owner(slot)).and_then(
                |((address, _), owner)| {
                    let (name, port) = address.rsplit_once(':')?;
                    Some(self.primary(&owner.host.peer(name, port.parse().ok()?)))
                },
            );
            let reply = match (redirection.code(), target) {
                (Some("ASK"), Some(target)) => {
                    self.connection(&target).await?.query_asking(command).await
                }
                (_, new_owner) => {
                    new_owner.inspect(|owner| self.assign([slot], owner));
                    self.send_to_owner(slot, command).await?
                }
            };
            match reply {
                Err(error) if is_redirection(&error) => redirection = error,
                // The failure is not the fault of the primary that this command first went to.
                Err(error) if error.code().is_none() => return Err(error.into()),
                reply => return Ok(reply),
            }
            sleep(pause).await;
            pause = (pause * 2).clamp(Duration::from_millis(1), MAX_RETRY_PAUSE);
        }
    }

    fn join_move(&self, slot: Slot) -> Arc<SlotMove> {
        let mut moves = self.moves.lock();
        moves.get(&slot).and_then(Weak::upgrade).unwrap_or_else(|| {
            let ended = Arc::new(Semaphore::new(0));
            let slot_move = Arc::new(SlotMove { turn: tokio::sync::Mutex::new(()), ended });
            moves.retain(|_, slot_move| slot_move.strong_count() > 0);
            moves.insert(slot, Arc::downgrade(&slot_move));
            slot_move
        })
    }
}

fn is_redirection(error: &RedisError) -> bool {
    matches!(error.code(), Some("MOVED" | "ASK" | "TRYAGAIN"))
}
