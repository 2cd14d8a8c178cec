//! Reads everything under a prefix, and writes nothing. Each counter is read whole, but not all at
//! one moment.

use std::collections::HashSet;

use futures_util::future::try_join_all;

use super::encoding::{decode_log, decode_quota, decode_total};
use super::keyspace::{BATCH, CounterKey, CounterKind, Keyspace};
use crate::limit::{BanState, Bucket, Counter, FixedWindow};
use crate::store::memory::TimedCounter;
use crate::store::redis::connection::CallError;
use crate::store::redis::documents::parse_stored;
use crate::store::redis::protocol::{RedisKeys, bill, check_format};
use crate::store::transfer::{
    Exporter, RecordSink, Scope, StoreIdentity, TransferError, TransferRecord,
};
use crate::store::{Namespace, OpenError, StoreSettings, StoredAccount};
use crate::time::Moment;

/// A prefix that some proxy has used.
pub struct RedisExporter {
    keyspace: Keyspace,
    identity: StoreIdentity,
}

impl RedisExporter {
    pub fn open(url: &str, settings: &StoreSettings) -> Result<Self, TransferError> {
        let keyspace = Keyspace::connect(url, settings)?;
        let mut meta = keyspace.meta().map_err(|error| failed(&keyspace, error))?;
        let prefix = keyspace.keys.prefix();
        let (format, fingerprint) = meta.remove("format").zip(meta.remove("secret")).ok_or_else(|| {
            OpenError(format!(
                "{} has no store under the prefix `{prefix}`; for another prefix, name a policy \
                 file in place of the URL",
                keyspace.name
            ))
        })?;
        check_format(prefix, &format).map_err(|error| failed(&keyspace, error))?;
        Ok(Self { keyspace, identity: StoreIdentity { fingerprint, secret_file: None } })
    }

    /// `None` if the counter has expired.
    async fn read_counter(
        &self,
        key: CounterKey,
        now: Moment,
    ) -> Result<Option<TransferRecord>, CallError> {
        let (keyspace, name) = (&self.keyspace, self.keyspace.name_of(key));
        let unreadable = || CallError::Data(format!("the key {name} is not as headgate writes it"));
        let read_log = async || {
            let entries: Vec<Vec<u8>> =
                keyspace.query("LRANGE", &name, |all| all.arg(0).arg(-1)).await?;
            decode_log(&entries).ok_or_else(unreadable)
        };
        let (counter, expires) = match key.kind {
            CounterKind::Quota => {
                let mut values: Vec<Option<String>> = keyspace
                    .query("HMGET", &name, |get| get.arg(&bill::FIELDS).arg("keep"))
                    .await?;
                let Some(keep) = values.pop().flatten() else { return Ok(None) };
                let quota = decode_quota(key.id, &values, &keep).ok_or_else(unreadable)?;
                return Ok(Some(TransferRecord::Quota(quota)));
            }
            CounterKind::Sliding => {
                read_log().await.map(|(log, expires)| (Counter::Sliding(log), expires))?
            }
            CounterKind::Fixed | CounterKind::Bucket => {
                let bytes: Option<Vec<u8>> = keyspace.query("GET", &name, |get| get).await?;
                let Some(bytes) = bytes else { return Ok(None) };
                let (since, spent, expires) = decode_total(&bytes).ok_or_else(unreadable)?;
                match key.kind {
                    CounterKind::Fixed => {
                        (Counter::Fixed(FixedWindow { start: since, used: spent }), expires)
                    }
                    _ => (Counter::Bucket(Bucket { since, spent }), expires),
                }
            }
            CounterKind::Ban => {
                let (strikes, expires) = read_log().await?;
                let until: Option<i64> =
                    keyspace.query("GET", &RedisKeys::holds(&name), |get| get).await?;
                let until = Moment::from_micros(until.unwrap_or_default());
                (Counter::Ban(Box::new(BanState { strikes, until })), expires.max(until))
            }
        };
        Ok((expires > now).then_some(TransferRecord::Timed(TimedCounter {
            id: key.id,
            expires,
            counter,
        })))
    }

    /// Gives `each` every field of a hash once, with its value.
    fn scan_hash(
        &self,
        key: &str,
        mut each: impl FnMut(String, String) -> Result<(), TransferError>,
    ) -> Result<(), TransferError> {
        let (mut seen, mut cursor) = (HashSet::new(), Some(0));
        while let Some(position) = cursor {
            let scan = self
                .keyspace
                .query("HSCAN", key, |scan| scan.arg(position).arg("COUNT").arg(BATCH));
            let (next, fields): (u64, Vec<(String, String)>) =
                self.keyspace.block_on(scan).map_err(|error| failed(&self.keyspace, error))?;
            let mut new = fields.into_iter().filter(|(name, _)| seen.insert(name.clone()));
            new.try_for_each(|(name, value)| each(name, value))?;
            cursor = Some(next).filter(|next| *next != 0);
        }
        Ok(())
    }
}

impl Exporter for RedisExporter {
    fn identity(&self) -> &StoreIdentity {
        &self.identity
    }

    fn export(
        &mut self,
        scope: Scope,
        now: Moment,
        sink: &mut RecordSink<'_>,
    ) -> Result<(), TransferError> {
        let (keyspace, mut seen) = (&self.keyspace, HashSet::new());
        let failed = |error| failed(keyspace, error);
        for names in keyspace.scan() {
            let names = names.map_err(failed)?;
            let reads = (names.iter().filter_map(|name| keyspace.parse_counter(name)))
                .filter(|key| scope == Scope::Everything || key.kind == CounterKind::Quota)
                .filter(|key| seen.insert(*key))
                .map(|key| self.read_counter(key, now));
            let records = keyspace.block_on(try_join_all(reads)).map_err(failed)?;
            records.into_iter().flatten().try_for_each(&mut *sink)?;
        }
        if scope == Scope::Quotas {
            return Ok(());
        }
        for namespace in Namespace::ALL {
            let [documents, _] = keyspace.keys.namespace(namespace);
            self.scan_hash(&documents, |name, value| {
                let live = parse_stored(name, &value).filter(|document| document.expires > now);
                live.map_or(Ok(()), |document| sink(TransferRecord::Document(namespace, document)))
            })?;
        }
        let [accounts, _] = keyspace.keys.accounts();
        self.scan_hash(&accounts, |name, text| {
            sink(TransferRecord::Account(StoredAccount { name, record: Some(text) }))
        })
    }
}

fn failed(keyspace: &Keyspace, cause: CallError) -> TransferError {
    TransferError::Read { store: keyspace.name.clone(), cause: cause.to_string() }
}
