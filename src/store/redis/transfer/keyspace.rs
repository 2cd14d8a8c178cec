//! The keys under one prefix, on every primary.

use std::collections::HashMap;
use std::time::Duration;

use redis::{Cmd, FromRedisValue, cmd};
use tokio::runtime::Runtime;

use crate::store::redis::connection::{
    CallError, RedisConnector, Sentinels, Slot, SlotMap, SlotRouter, Topology,
};
use crate::store::redis::protocol::RedisKeys;
use crate::store::{CounterId, OpenError, StoreSettings};
use crate::time::Moment;

const TIMEOUT: Duration = Duration::from_secs(30);
/// How many keys are asked for, read or written at once.
pub const BATCH: usize = 1000;

/// A connection to each primary, for a command that blocks.
pub struct Keyspace {
    pub keys: RedisKeys,
    /// The store's URL without its password.
    pub name: String,
    router: SlotRouter,
    /// One slot of each primary.
    primaries: Vec<Slot>,
    runtime: Runtime,
}

/// What the name of a counter's key says.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct CounterKey {
    pub kind: CounterKind,
    pub id: CounterId,
}

/// The kinds that outlast a node, by their letter in [`RedisKeys::counter`].
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
#[repr(u8)]
pub enum CounterKind {
    Quota = b'q',
    Sliding = b's',
    Fixed = b'f',
    Bucket = b'b',
    Ban = b'x',
}

impl Keyspace {
    pub fn connect(url: &str, settings: &StoreSettings) -> Result<Self, OpenError> {
        let name = settings.location.to_string();
        let unusable = |cause: String| OpenError(format!("cannot use the store {name}: {cause}"));
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let runtime = runtime.map_err(|error| unusable(error.to_string()))?;
        let router = SlotRouter::new(RedisConnector::new(url, settings)?);
        let primaries = runtime.block_on(find_primaries(&router));
        let primaries = primaries.map_err(|error| unusable(error.to_string()))?;
        Ok(Self { keys: RedisKeys::new(&settings.prefix)?, name, router, primaries, runtime })
    }

    pub fn block_on<T>(&self, work: impl Future<Output = T>) -> T {
        self.runtime.block_on(work)
    }

    /// Sends `name key`, followed by what `fill` adds.
    pub async fn query<T: FromRedisValue>(
        &self,
        name: &str,
        key: &str,
        fill: impl FnOnce(&mut Cmd) -> &mut Cmd,
    ) -> Result<T, CallError> {
        let mut command = cmd(name);
        fill(command.arg(key));
        Ok(self.router.send(self.router.slot_of(key), &command, TIMEOUT).await??)
    }

    /// The prefix's `meta` hash.
    pub fn meta(&self) -> Result<HashMap<String, String>, CallError> {
        self.block_on(self.query("HGETALL", &self.keys.meta(), |all| all))
    }

    pub fn now(&self) -> Result<Moment, CallError> {
        let (seconds, micros): (i64, i64) =
            self.block_on(self.router.send(self.primaries[0], &cmd("TIME"), TIMEOUT))??;
        Ok(Moment::from_micros(seconds * 1_000_000 + micros))
    }

    /// The names of all the keys but `meta`, a page at a time. A name may be given twice.
    pub fn scan(&self) -> impl Iterator<Item = Result<Vec<String>, CallError>> {
        let pattern = format!("{}:{{*", self.keys.prefix());
        let (mut primaries, mut cursor) = (self.primaries.clone(), 0_u64);
        std::iter::from_fn(move || {
            let slot = *primaries.last()?;
            let scan =
                cmd("SCAN").arg(cursor).arg("MATCH").arg(&pattern).arg("COUNT").arg(BATCH).take();
            let reply = self.block_on(self.router.send::<(u64, Vec<String>)>(slot, &scan, TIMEOUT));
            Some(reply.and_then(|reply| Ok(reply?)).map(|(next, names)| {
                cursor = next;
                primaries.truncate(primaries.len() - usize::from(next == 0));
                names
            }))
        })
    }

    /// `None` for any other key. A ban has two keys, and both give its counter.
    pub fn parse_counter(&self, name: &str) -> Option<CounterKey> {
        use CounterKind::{Ban, Bucket, Fixed, Quota, Sliding};
        let (_tag, rest) = name.strip_prefix(self.keys.prefix())?.split_once("}:")?;
        let (letter, id) = rest.split_once(':')?;
        let mut kinds = [Quota, Sliding, Fixed, Bucket, Ban].into_iter();
        let kind = kinds.find(|kind| letter.as_bytes() == [*kind as u8])?;
        let id = if kind == Ban { id.strip_suffix(":h").unwrap_or(id) } else { id };
        Some(CounterKey { kind, id: CounterId::from_bits(u128::from_str_radix(id, 16).ok()?) })
    }

    pub fn name_of(&self, CounterKey { kind, id }: CounterKey) -> String {
        self.keys.counter_of_kind(id, char::from(kind as u8))
    }
}

/// Gives each slot its owner, and returns one slot of each owner.
async fn find_primaries(router: &SlotRouter) -> Result<Vec<Slot>, CallError> {
    let connector = &router.connector;
    let owners = match &connector.url.topology {
        Topology::Standalone => vec![(0..=0, connector.url.hosts[0].clone())],
        Topology::Sentinel { name, credentials } => {
            vec![(0..=0, Sentinels::new(connector, name, credentials).find_primary().await?)]
        }
        Topology::Cluster => {
            let ask =
                async |seed| SlotMap::fetch(&connector.connect_to_data(seed).await?, seed).await;
            let lookups = connector.url.hosts.iter().map(|seed| Box::pin(ask(seed)));
            futures_util::future::select_ok(lookups).await?.0.owners
        }
    };
    let mut slot_by_host = HashMap::new();
    for (slots, host) in owners {
        let primary = router.primary(&host);
        router.connection(&primary).await?;
        slot_by_host.insert(host, Slot(*slots.start()));
        router.assign(slots.map(Slot), &primary);
    }
    if router.slots().any(|slot| router.owner(slot).is_none()) {
        return Err(CallError::Moving("some of the Cluster's slots have no owner".into()));
    }
    Ok(slot_by_host.into_values().collect())
}
