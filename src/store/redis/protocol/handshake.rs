//! What a node checks before it counts anything on a server, and keeps checking.

use std::time::Duration;

use redis::cmd;

use super::clock::ServerClock;
use super::keys::{HashTag, RedisKeys};
use super::script::{HANDSHAKE, PROBE};
use crate::store::redis::connection::{CallError, SlotRouter};
use crate::time::{Moment, Span};

/// The version of everything under a prefix.
pub const FORMAT: u32 = 1;
/// In place of the format while `store copy` fills the prefix, so that no node starts on it.
pub const COPY_IN_PROGRESS: &str = "incomplete-copy";
/// The claim on a prefix outlasts a year's quota and the 13 months that its usage is kept.
pub const CLAIM_TIME: Span = Span::DAY.times(800);

/// The checks that a server is usable and that its prefix belongs to this deployment.
pub struct Handshake<'a> {
    pub router: &'a SlotRouter,
    pub keys: &'a RedisKeys,
    pub time: &'a ServerClock,
    /// For each command.
    pub timeout: Duration,
}

impl Handshake<'_> {
    /// Checks that the owner of `tag` runs every command that counting needs, and reads its clock.
    pub async fn probe(&self, tag: HashTag) -> Result<(), CallError> {
        // Like a real call, it has keys of several tags wherever there are no slots.
        let other = if self.router.connector.is_cluster() { tag } else { tag.next() };
        let (scratch, index) = (self.keys.probe(tag), self.keys.bills(tag));
        let (slot, sent) = (self.router.slot_of(&scratch), self.time.monotonic());
        let probe = PROBE.prepare(|command| {
            command.arg(2).arg(&scratch).arg(self.keys.bills(other)).arg(self.time.argument());
        });
        let now = probe.send(self.router, slot, self.timeout).await?;
        self.time.learn(Moment::from_micros(now), sent);
        let scan = cmd("ZSCAN").arg(index).arg(0).arg("COUNT").arg(1).take();
        Ok(self.router.send(slot, &scan, self.timeout).await??)
    }

    /// Claims the prefix for a secret, or checks who has, and reads Redis's clock. Since this
    /// writes, it also fails on a primary that was demoted or is out of memory.
    pub async fn claim_prefix(&self, fingerprint: &str) -> Result<(), CallError> {
        let (key, sent) = (self.keys.meta(), self.time.monotonic());
        let claim = HANDSHAKE.prepare(|command| {
            command.arg(1).arg(&key).arg(self.time.argument());
            command.arg(FORMAT).arg(fingerprint).arg(CLAIM_TIME.micros());
        });
        let (now, format, owner): (i64, String, String) =
            claim.send(self.router, self.router.slot_of(&key), self.timeout).await?;
        self.time.learn(Moment::from_micros(now), sent);
        let prefix = self.keys.prefix();
        check_format(prefix, &format)?;
        if owner != fingerprint {
            return Err(CallError::Mismatch(format!(
                "the prefix `{prefix}` is counted under another HEADGATE_SECRET, so this node would \
                 count apart; give every node the same secret, or set another `store.prefix`"
            )));
        }
        Ok(())
    }
}

/// Checks the `format` field of a prefix's `meta` hash.
pub fn check_format(prefix: &str, format: &str) -> Result<(), CallError> {
    if format == COPY_IN_PROGRESS {
        return Err(CallError::Mismatch(format!(
            "a `headgate store copy` to the prefix `{prefix}` has not finished; run the copy again"
        )));
    }
    if format != FORMAT.to_string() {
        return Err(CallError::Mismatch(format!(
            "the prefix `{prefix}` holds format {} from a newer headgate, and this one reads \
                 format {FORMAT}; run that version, or set another `store.prefix`",
            format.escape_debug()
        )));
    }
    Ok(())
}
