//! What a server's `INFO` says about whether it can be used, and about its last restart.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::error::CallError;
use crate::time::Moment;

const OLDEST_REDIS: (u32, u32) = (6, 2);

/// A reply to `INFO`. It is empty if the ACL user lacks that command.
pub struct ServerInfo(pub String);

/// One life of a server process, from start to stop.
#[derive(Clone, Copy, Debug, Default)]
pub struct ServerRun {
    /// 48 bits of its `run_id`, so that a Lua number holds it exactly. Zero if unknown.
    pub id: u64,
    /// If the server has no append-only file, it started no later than this, and whatever it holds
    /// from before then came from a snapshot. Otherwise the epoch.
    pub restored_by: Moment,
}

impl ServerInfo {
    fn field(&self, name: &str) -> Option<&str> {
        self.0.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))
    }

    /// Checks the server's version, and that it is the kind that the URL names.
    pub fn validate(&self, expects_cluster: bool) -> Result<(), CallError> {
        if let Some(version) = self.field("redis_version")
            && let mut numbers = version.split('.').map(str::parse)
            && let (Some(Ok(major)), Some(Ok(minor))) = (numbers.next(), numbers.next())
            && (major, minor) < OLDEST_REDIS
        {
            return Err(CallError::Setting(format!("it is Redis {version}; use 6.2 or later")));
        }
        let advice = match self.field("redis_mode").or(self.field("server_mode")) {
            Some("sentinel") => "it is a Sentinel; write redis+sentinel://HOSTS/NAME",
            Some("cluster") if !expects_cluster => "it is a Cluster; write redis+cluster://",
            _ => return Ok(()),
        };
        Err(CallError::Setting(advice.into()))
    }

    /// Every key has a TTL, so the `volatile` policies can evict them too.
    pub fn warn_of_eviction(&self, has_warned: &AtomicBool) {
        if let Some(policy) = self.field("maxmemory_policy")
            && policy != "noeviction"
            && self.field("maxmemory") != Some("0")
            && !has_warned.swap(true, Relaxed)
        {
            tracing::warn!(
                "Redis's maxmemory-policy is {policy}, so when it is full it can drop quotas and \
                 usage; set it to noeviction"
            );
        }
    }

    pub fn run(&self) -> Option<ServerRun> {
        let number = |name| self.field(name)?.parse::<i64>().ok();
        let id = u64::from_str_radix(self.field("run_id")?.get(..12)?, 16).ok()?;
        // The uptime is a difference of whole seconds, and Redis's cached time can lag a little.
        let started =
            (number("server_time_usec")? / 1_000_000).checked_sub(number("uptime_in_seconds")?)?;
        let restored_by = match number("aof_enabled")? {
            0 => Moment::from_micros(started.checked_add(2)?.checked_mul(1_000_000)?),
            _ => Moment::EPOCH,
        };
        Some(ServerRun { id, restored_by })
    }
}
