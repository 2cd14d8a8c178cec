//! What a node makes sure of before it counts anything in a Redis, and keeps making sure of.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use redis::{Value, cmd};

use super::clock::ServerClock;
use super::keys::{HashTag, KeyNames};
use super::script::{HANDSHAKE, PROBE};
use crate::store::redis::connection::{CallError, Connection};
use crate::time::{Moment, Span};

/// Of everything under a prefix.
const FORMAT: u32 = 1;
const OLDEST_REDIS: (u32, u32) = (6, 2);
/// The claim on a prefix outlasts a year's quota and the 13 months that its usage is kept.
const CLAIM_TIME: Span = Span::DAY.times(800);

pub struct Handshake {
    keys: KeyNames,
    fingerprint: String,
    warned_of_eviction: AtomicBool,
}

impl Handshake {
    pub fn new(keys: KeyNames, fingerprint: String) -> Self {
        Self { keys, fingerprint, warned_of_eviction: AtomicBool::new(false) }
    }

    pub async fn run(&self, time: &ServerClock, connection: &Connection) -> Result<(), CallError> {
        // On a Cluster, this and INFO go to every primary.
        connection.query::<()>(&cmd("PING")).await?;
        // INFO is for advice only, so a user may lack it.
        if let Ok(info) = connection.query(&cmd("INFO")).await {
            for report in reports(&info) {
                self.inspect(&report, connection)?;
            }
        }
        self.renew(time, connection).await?;
        PROBE.call::<()>(connection, |command| _ = command.arg(1).arg(self.keys.probe())).await?;
        connection.query(cmd("ZSCAN").arg(self.keys.bills(HashTag::default())).arg(0)).await
    }

    /// Claims the prefix, or checks who has, and reads Redis's clock. Since this writes, it also
    /// fails on a primary that was demoted or is out of memory.
    pub async fn renew(
        &self,
        time: &ServerClock,
        connection: &Connection,
    ) -> Result<(), CallError> {
        let sent = time.monotonic();
        let claim = HANDSHAKE.call(connection, |command| {
            command.arg(1).arg(self.keys.meta()).arg(time.argument());
            command.arg(FORMAT).arg(&self.fingerprint).arg(CLAIM_TIME.micros());
        });
        let (now, format, fingerprint): (i64, String, String) = claim.await?;
        time.learn(Moment::from_micros(now), sent);
        let prefix = self.keys.prefix();
        if format != FORMAT.to_string() {
            return Err(CallError::Mismatch(format!(
                "the prefix `{prefix}` holds format {} from a newer headgate, and this one reads \
                 format {FORMAT}; run that version, or set another `store.prefix`",
                format.escape_debug()
            )));
        }
        if fingerprint != self.fingerprint {
            return Err(CallError::Mismatch(format!(
                "the prefix `{prefix}` is counted under another HEADGATE_SECRET, so this node would \
                 count apart; give every node the same secret, or set another `store.prefix`"
            )));
        }
        Ok(())
    }

    fn inspect(&self, report: &str, connection: &Connection) -> Result<(), CallError> {
        let field =
            |name: &str| report.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
        if let Some(version) = field("redis_version")
            && let mut numbers = version.split('.').map(str::parse)
            && let (Some(Ok(major)), Some(Ok(minor))) = (numbers.next(), numbers.next())
            && (major, minor) < OLDEST_REDIS
        {
            return Err(CallError::Setting(format!("it is Redis {version}; use 6.2 or later")));
        }
        let scheme = match (field("redis_mode").or(field("server_mode")), connection) {
            (Some("sentinel"), _) => Some("a Sentinel; write redis+sentinel://HOSTS/NAME"),
            (Some("cluster"), Connection::Single { .. }) => {
                Some("a Cluster; write redis+cluster://")
            }
            _ => None,
        };
        if let Some(advice) = scheme {
            return Err(CallError::Setting(format!("it is {advice}")));
        }
        // Every key has a TTL, so the `volatile` policies can evict them too.
        if let Some(policy) = field("maxmemory_policy").filter(|policy| *policy != "noeviction")
            && field("maxmemory") != Some("0")
            && !self.warned_of_eviction.swap(true, Relaxed)
        {
            tracing::warn!(
                "Redis's maxmemory-policy is {policy}, so when it is full it can drop quotas and \
                 usage; set it to noeviction"
            );
        }
        Ok(())
    }
}

/// One server's INFO, or each of a Cluster's.
fn reports(info: &Value) -> Vec<String> {
    match info {
        Value::BulkString(bytes) => vec![String::from_utf8_lossy(bytes).into_owned()],
        Value::Map(servers) => servers.iter().flat_map(|(_, info)| reports(info)).collect(),
        _ => Vec::new(),
    }
}
