//! Counters and documents as the database's rows.

use rusqlite::types::Type;
use rusqlite::{Error, OptionalExtension, Result, Row, Transaction, params};

use super::database::Database;
use super::record::MAX_COUNTER_VERSION;
use super::windows::Windows;
use crate::billing::{Currency, Price};
use crate::limit::Amount;
use crate::store::memory::{Billing, QuotaCounter, SHARDS};
use crate::store::{Bill, CounterId, Document, Namespace, USAGE_RETENTION};
use crate::time::{Moment, Period};

/// Rows and versions are kept by shard, so another number of shards is another format.
const _: () = assert!(SHARDS == 256);

/// The quota counters of one shard that changed since it was last saved.
#[derive(Debug)]
pub struct ShardChanges {
    pub shard: usize,
    pub version: u64,
    pub quotas: Vec<QuotaCounter>,
}

impl Database {
    pub fn save_quotas(&mut self, shards: &[ShardChanges]) -> Result<()> {
        let transaction = self.connection.transaction()?;
        for changes in shards {
            changes.quotas.iter().try_for_each(|quota| save_quota(&transaction, quota))?;
            transaction
                .prepare_cached("REPLACE INTO shards VALUES (?, ?)")?
                .execute([changes.shard as i64, changes.version as i64])?;
        }
        transaction.commit()
    }

    /// The version up to which a shard is saved.
    pub fn shard_version(&self, shard: usize) -> Result<u64> {
        let mut select =
            self.connection.prepare_cached("SELECT version FROM shards WHERE shard = ?")?;
        let version = select.query_row([shard as i64], |row| version(row, 0)).optional()?;
        Ok(version.unwrap_or_default())
    }

    pub fn quota(&self, id: CounterId) -> Result<Option<QuotaCounter>> {
        let mut select = self.connection.prepare_cached("SELECT * FROM quotas WHERE id = ?")?;
        select.query_row([id.bits().to_be_bytes()], read_quota).optional()
    }

    /// Shows `each` the counters whose period ends after `moment`.
    pub fn quotas_after(&self, moment: Moment, mut each: impl FnMut(QuotaCounter)) -> Result<()> {
        let mut select = self.connection.prepare("SELECT * FROM quotas WHERE period_end > ?")?;
        let mut quotas = select.query_map([moment.micros()], read_quota)?;
        quotas.try_for_each(|quota| quota.map(&mut each))
    }

    /// The billed counters of one account or all.
    pub fn billed(&self, account: Option<&str>) -> Result<Vec<QuotaCounter>> {
        let select = "SELECT * FROM quotas WHERE account = coalesce(?, account)";
        self.connection.prepare(select)?.query_map([account], read_quota)?.collect()
    }

    pub fn save_windows(&mut self, shards: &[Windows]) -> Result<()> {
        let transaction = self.connection.transaction()?;
        for Windows { shard, bytes } in shards {
            let shard = *shard as i64;
            transaction.prepare_cached("DELETE FROM windows WHERE shard = ?")?.execute([shard])?;
            if !bytes.is_empty() {
                let mut insert = transaction.prepare_cached("INSERT INTO windows VALUES (?, ?)")?;
                insert.execute(params![shard, bytes])?;
            }
        }
        transaction.commit()
    }

    pub fn windows(&self, shard: usize) -> Result<Vec<u8>> {
        let mut select =
            self.connection.prepare_cached("SELECT counters FROM windows WHERE shard = ?")?;
        Ok(select.query_row([shard as i64], |row| row.get(0)).optional()?.unwrap_or_default())
    }

    /// Deletes expired documents, and up to `most` expired counters. Says how many counters.
    pub fn delete_expired(&mut self, now: Moment, most: usize) -> Result<usize> {
        let mut documents =
            self.connection.prepare_cached("DELETE FROM documents WHERE expires <= ?")?;
        documents.execute([now.micros()])?;
        let mut quotas = self.connection.prepare_cached(
            "DELETE FROM quotas WHERE id IN (SELECT id FROM quotas WHERE expires <= ? LIMIT ?)",
        )?;
        quotas.execute([now.micros(), most as i64])
    }

    pub fn put(&mut self, namespace: Namespace, document: &Document) -> Result<()> {
        let Document { name, text, expires } = document;
        let row = params![namespace.name(), name, text, expires.micros()];
        self.connection.execute("REPLACE INTO documents VALUES (?, ?, ?, ?)", row).map(drop)
    }

    pub fn claim(
        &mut self,
        namespace: Namespace,
        document: &Document,
        now: Moment,
    ) -> Result<bool> {
        let Document { name, text, expires } = document;
        let claim = "INSERT INTO documents VALUES (?1, ?2, ?3, ?4)
             ON CONFLICT DO UPDATE SET text = ?3, expires = ?4 WHERE expires <= ?5";
        let row = params![namespace.name(), name, text, expires.micros(), now.micros()];
        self.connection.execute(claim, row).map(|changed| changed > 0)
    }

    pub fn list(&self, namespace: Namespace, now: Moment) -> Result<Vec<Document>> {
        let mut select = self.connection.prepare_cached(
            "SELECT name, text, expires FROM documents
             WHERE shelf = ? AND expires > ? ORDER BY name",
        )?;
        let documents = select.query_map(params![namespace.name(), now.micros()], |row| {
            Ok(Document { name: row.get(0)?, text: row.get(1)?, expires: moment(row, 2)? })
        });
        documents?.collect()
    }

    pub fn remove(&mut self, namespace: Namespace, name: &str) -> Result<()> {
        let delete = "DELETE FROM documents WHERE shelf = ? AND name = ?";
        self.connection.execute(delete, [namespace.name(), name]).map(drop)
    }
}

fn save_quota(transaction: &Transaction<'_>, quota: &QuotaCounter) -> Result<()> {
    let millionths = |amount: Amount| amount.millionths() as i64;
    let bill = quota.bill();
    let price = bill.and_then(|bill| bill.price.as_ref());
    let row = params![
        quota.id.bits().to_be_bytes(),
        quota.version as i64,
        millionths(quota.used),
        quota.period_end.micros(),
        quota.expires(USAGE_RETENTION).micros(),
        bill.map(|bill| &*bill.account),
        bill.and_then(|bill| bill.key.as_deref()),
        bill.map(|bill| &*bill.limit),
        bill.map(|bill| bill.period.start.micros()),
        bill.map(|bill| bill.period.end.micros()),
        bill.map(|bill| millionths(bill.quota)),
        bill.map(|bill| millionths(bill.credit)),
        price.map(|price| millionths(price.per_unit)),
        price.map(|price| price.currency.as_str()),
    ];
    // Nearly always the row is there with the same expiry, and its index entry can be left alone.
    let mut update = transaction.prepare_cached(
        "UPDATE quotas SET version = ?2, used = ?3, period_end = ?4, account = ?6, key_id = ?7,
             limit_name = ?8, bill_start = ?9, bill_end = ?10, quota = ?11, credit = ?12,
             price = ?13, currency = ?14
         WHERE id = ?1 AND expires = ?5",
    )?;
    if update.execute(row)? == 0 {
        let insert = "REPLACE INTO quotas VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)";
        transaction.prepare_cached(insert)?.execute(row)?;
    }
    Ok(())
}

fn read_quota(row: &Row<'_>) -> Result<QuotaCounter> {
    let account: Option<String> = row.get(5)?;
    Ok(QuotaCounter {
        id: CounterId::from_bits(u128::from_be_bytes(row.get(0)?)),
        version: version(row, 1)?,
        used: amount(row, 2)?,
        period_end: moment(row, 3)?,
        billing: account.map(|account| read_bill(row, account)).transpose()?.map(Billing::new),
    })
}

fn read_bill(row: &Row<'_>, account: String) -> Result<Bill> {
    let price = |currency: String| -> Result<Price> {
        let invalid = || Error::InvalidColumnType(13, "currency".into(), Type::Text);
        let currency = Currency::parse(&currency).ok_or_else(invalid)?;
        Ok(Price { per_unit: amount(row, 12)?, currency })
    };
    Ok(Bill {
        account: account.into(),
        key: row.get::<_, Option<String>>(6)?.map(Into::into),
        limit: row.get::<_, String>(7)?.into(),
        period: Period { start: moment(row, 8)?, end: moment(row, 9)? },
        quota: amount(row, 10)?,
        credit: amount(row, 11)?,
        price: row.get::<_, Option<String>>(13)?.map(price).transpose()?,
    })
}

fn number(row: &Row<'_>, column: usize, most: u64) -> Result<u64> {
    let stored: i64 = row.get(column)?;
    let number = u64::try_from(stored).ok().filter(|number| *number <= most);
    number.ok_or(Error::IntegralValueOutOfRange(column, stored))
}

fn version(row: &Row<'_>, column: usize) -> Result<u64> {
    number(row, column, MAX_COUNTER_VERSION)
}

fn amount(row: &Row<'_>, column: usize) -> Result<Amount> {
    number(row, column, Amount::MAX.millionths()).map(Amount::from_millionths)
}

fn moment(row: &Row<'_>, column: usize) -> Result<Moment> {
    row.get(column).map(Moment::from_micros)
}
