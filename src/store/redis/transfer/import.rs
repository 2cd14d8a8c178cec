//! Fills a prefix with the records of another store.
//!
//! The prefix's format says [`COPY_IN_PROGRESS`] from before the first write until after the last. So
//! no node starts on a copy that failed, and the next copy knows that it may delete what is there.

use std::collections::HashMap;

use futures_util::future::try_join_all;
use redis::Cmd;

use super::encoding::{encode_log, encode_quota, encode_total, quota_expiry};
use super::keyspace::{BATCH, CounterKey, CounterKind, Keyspace};
use crate::limit::{Counter, SlidingLog};
use crate::store::memory::{QuotaCounter, TimedCounter};
use crate::store::redis::connection::CallError;
use crate::store::redis::protocol::{
    CLAIM_TIME, COPY_IN_PROGRESS, FOREVER, FORMAT, HashTag, RedisKeys, bill, check_format,
};
use crate::store::transfer::{Importer, StoreIdentity, TransferError, TransferRecord};
use crate::store::{Document, OpenError, Secret, StoreSettings, StoredAccount, USAGE_RETENTION};
use crate::time::{Moment, Span};

/// A key outlives its contents by this, as it does when a script writes it.
const TTL_GRACE: Span = Span::SECOND;

/// A copy in progress.
pub struct RedisImporter {
    keyspace: Keyspace,
    /// Random. Another copy to the same prefix replaces it, and this one then fails.
    copy_id: String,
    unwritten: Vec<TransferRecord>,
    /// The latest expiry in each key that many records share.
    shared_expiries: HashMap<String, Moment>,
}

impl RedisImporter {
    pub fn begin(
        url: &str,
        settings: &StoreSettings,
        identity: &StoreIdentity,
    ) -> Result<Self, TransferError> {
        let keyspace = Keyspace::connect(url, settings)?;
        let copy_id = Secret::generate_text()?;
        let importer =
            Self { keyspace, copy_id, unwritten: Vec::new(), shared_expiries: HashMap::new() };
        importer.check_is_free(identity)?;
        importer.mark_and_clear(identity).map_err(|error| importer.failed(error))?;
        Ok(importer)
    }

    fn check_is_free(&self, identity: &StoreIdentity) -> Result<(), TransferError> {
        let (keyspace, failed) = (&self.keyspace, |error| self.failed(error));
        let (meta, prefix) = (keyspace.meta().map_err(failed)?, keyspace.keys.prefix());
        match meta.get("format") {
            Some(format) if format == COPY_IN_PROGRESS => return Ok(()),
            Some(format) => check_format(prefix, format).map_err(failed)?,
            None => {}
        }
        let [accounts, _] = keyspace.keys.accounts();
        for names in keyspace.scan() {
            let holds_data =
                |name: &String| *name == accounts || keyspace.parse_counter(name).is_some();
            if names.map_err(failed)?.iter().any(holds_data) {
                return Err(TransferError::NotEmpty(keyspace.name.clone()));
            }
        }
        if meta.get("secret").is_some_and(|owner| *owner != identity.fingerprint) {
            return Err(OpenError(format!(
                "the prefix `{prefix}` of {} belongs to nodes with another HEADGATE_SECRET; use \
                 another prefix, or stop them and delete the key {}",
                keyspace.name,
                keyspace.keys.meta()
            ))
            .into());
        }
        Ok(())
    }

    fn mark_and_clear(&self, identity: &StoreIdentity) -> Result<(), CallError> {
        let (keyspace, meta) = (&self.keyspace, self.keyspace.keys.meta());
        let fields = [
            ("format", COPY_IN_PROGRESS),
            ("secret", &identity.fingerprint),
            ("copy", &self.copy_id),
        ];
        keyspace.block_on(self.send("HSET", &meta, |set| set.arg(&fields)))?;
        for names in keyspace.scan() {
            let names = names?;
            keyspace.block_on(try_join_all(
                names.iter().map(|name| self.send("DEL", name, |del| del)),
            ))?;
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<(), CallError> {
        let (records, now) = (std::mem::take(&mut self.unwritten), self.keyspace.now()?);
        let writes = records.iter().map(|record| self.write(record, now));
        for (key, expires) in self.keyspace.block_on(try_join_all(writes))?.into_iter().flatten() {
            let latest = self.shared_expiries.entry(key).or_insert(expires);
            *latest = expires.max(*latest);
        }
        Ok(())
    }

    /// Returns the shared keys that the record was added to, each with the record's expiry.
    async fn write(
        &self,
        record: &TransferRecord,
        now: Moment,
    ) -> Result<Vec<(String, Moment)>, CallError> {
        let keys = &self.keyspace.keys;
        match record {
            TransferRecord::Quota(quota) => self.write_quota(quota, now).await.map(Vec::from_iter),
            TransferRecord::Timed(timed) => self.write_timed(timed, now).await.map(|()| Vec::new()),
            TransferRecord::Document(namespace, Document { name, text, expires }) => {
                let ([documents, expiries], micros) =
                    (keys.namespace(*namespace), expires.micros());
                self.send("HSET", &documents, |set| set.arg(name).arg(format!("{micros} {text}")))
                    .await?;
                self.send("ZADD", &expiries, |add| add.arg(micros).arg(name)).await?;
                Ok(vec![(documents, *expires), (expiries, *expires)])
            }
            TransferRecord::Account(StoredAccount { name, record }) => {
                let [accounts, _] = keys.accounts();
                self.send("HSET", &accounts, |set| set.arg(name).arg(record))
                    .await
                    .map(|()| Vec::new())
            }
        }
    }

    async fn write_quota(
        &self,
        quota: &QuotaCounter,
        now: Moment,
    ) -> Result<Option<(String, Moment)>, CallError> {
        let (keys, tag, expires) =
            (&self.keyspace.keys, HashTag::of(quota.id), quota_expiry(quota));
        let key = keys.quota(quota.id);
        self.send("HSET", &key, |set| set.arg(encode_quota(quota))).await?;
        self.expire(&key, expires, now).await?;
        let Some(bill) = quota.bill() else { return Ok(None) };
        let index = if expires == FOREVER { keys.balances(tag) } else { keys.bills(tag) };
        // The index finds a bill by the end of its own period.
        let score = (bill.period.end + USAGE_RETENTION).min(FOREVER).micros();
        self.send("ZADD", &index, |add| add.arg(score).arg(bill::entry(&bill.account, quota.id)))
            .await?;
        Ok(Some((index, expires)))
    }

    async fn write_timed(&self, timed: &TimedCounter, now: Moment) -> Result<(), CallError> {
        let name = |kind| self.keyspace.name_of(CounterKey { kind, id: timed.id });
        let set = async |key: String, value: Vec<u8>| {
            self.send("SET", &key, |set| set.arg(value)).await?;
            self.expire(&key, timed.expires, now).await
        };
        let push = async |key: String, log: &SlidingLog| match encode_log(log, timed.expires) {
            entries if entries.is_empty() => Ok(()),
            entries => {
                self.send("RPUSH", &key, |push| push.arg(entries)).await?;
                self.expire(&key, timed.expires, now).await
            }
        };
        match &timed.counter {
            Counter::Sliding(log) => push(name(CounterKind::Sliding), log).await,
            Counter::Fixed(window) => {
                set(
                    name(CounterKind::Fixed),
                    encode_total(window.start, window.used, timed.expires),
                )
                .await
            }
            Counter::Bucket(bucket) => {
                set(
                    name(CounterKind::Bucket),
                    encode_total(bucket.since, bucket.spent, timed.expires),
                )
                .await
            }
            Counter::Ban(ban) => {
                let key = name(CounterKind::Ban);
                set(RedisKeys::holds(&key), ban.until.micros().to_string().into()).await?;
                push(key, &ban.strikes).await
            }
            Counter::InFlight(_) => Ok(()),
        }
    }

    async fn expire(&self, key: &str, at: Moment, now: Moment) -> Result<(), CallError> {
        if at >= FOREVER {
            return Ok(());
        }
        let millis = ((at + TTL_GRACE) - now).micros() / 1000;
        self.send("PEXPIRE", key, |expire| expire.arg(millis)).await
    }

    async fn send(
        &self,
        name: &str,
        key: &str,
        fill: impl FnOnce(&mut Cmd) -> &mut Cmd,
    ) -> Result<(), CallError> {
        self.keyspace.query(name, key, fill).await
    }

    fn complete(&mut self) -> Result<(), CallError> {
        self.flush()?;
        let (keyspace, meta, now) =
            (&self.keyspace, self.keyspace.keys.meta(), self.keyspace.now()?);
        let expiries = self.shared_expiries.iter().map(|(key, at)| self.expire(key, *at, now));
        keyspace.block_on(try_join_all(expiries))?;
        if keyspace.meta()?.get("copy") != Some(&self.copy_id) {
            return Err(CallError::Data("Redis lost the copy, or another copy replaced it".into()));
        }
        keyspace.block_on(async {
            self.expire(&meta, now + CLAIM_TIME, now).await?;
            self.send("HSET", &meta, |set| set.arg("format").arg(FORMAT)).await
        })
    }

    fn failed(&self, cause: CallError) -> TransferError {
        TransferError::Write { store: self.keyspace.name.clone(), cause: cause.to_string() }
    }
}

impl Importer for RedisImporter {
    fn import(&mut self, record: TransferRecord) -> Result<(), TransferError> {
        self.unwritten.push(record);
        if self.unwritten.len() < BATCH {
            return Ok(());
        }
        self.flush().map_err(|error| self.failed(error))
    }

    fn finish(mut self: Box<Self>) -> Result<(), TransferError> {
        self.complete().map_err(|error| self.failed(error))
    }
}
