//! The journal's format. Nothing here does I/O.
//!
//! ```text
//! segment = "headgate" version:u32 batch*
//! batch   = ff 68 67 fe  length:u32  crc32:u32  record+
//! record  = kind:u8  id:u128  version:u64  used:u64  period_end:i64  [bill, unless kind is 1]
//! ```
//!
//! Kind 2 has the bill of format 1, with one price, and kind 3 the bill with its ledger and days.
//! A record holds a counter's whole value, so records can be read in any order, and twice.

use super::encoding::{ByteReader, put_amount, put_moment, put_text};
use crate::billing::{Bill, BillingTerms, Currency, DailyUse, Ledger, Price, UtcOffsets};
use crate::limit::Amount;
use crate::store::memory::{Billing, QuotaCounter};
use crate::time::{Day, Moment, Period};

pub const VERSION: u32 = 2;
const MAGIC: [u8; 8] = *b"headgate";
/// Never part of a name, since it is not UTF-8.
const BATCH_MARKER: [u8; 4] = [0xff, b'h', b'g', 0xfe];
const BATCH_HEADER_LENGTH: usize = 12;
/// Each search past damage can read the rest of the segment, so their number is bounded.
const MAX_DAMAGED_PLACES: usize = 100;
/// SQLite counts in signed integers, and a shard's version must have room to rise.
pub const MAX_COUNTER_VERSION: u64 = 1 << 62;

const COUNT: u8 = 1;
const COUNT_AND_FLAT_BILL: u8 = 2;
const COUNT_AND_BILL: u8 = 3;

pub fn segment_header() -> Vec<u8> {
    [&MAGIC[..], &VERSION.to_le_bytes()].concat()
}

/// Records on their way to one write.
#[derive(Debug, Default)]
pub struct BatchBuffer(Vec<u8>);

impl BatchBuffer {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }

    pub fn push(&mut self, quota: &QuotaCounter, with_bill: bool) {
        let bill = quota.billing.as_deref().filter(|_| with_bill);
        if self.is_empty() {
            self.0.extend_from_slice(&[0; BATCH_HEADER_LENGTH]);
        }
        let mut count = [if bill.is_some() { COUNT_AND_BILL } else { COUNT }; 41];
        count[1..17].copy_from_slice(&quota.id.bits().to_le_bytes());
        count[17..25].copy_from_slice(&quota.version.to_le_bytes());
        count[25..33].copy_from_slice(&quota.used.millionths().to_le_bytes());
        count[33..].copy_from_slice(&quota.period_end.micros().to_le_bytes());
        self.0.extend_from_slice(&count);
        if let Some(bill) = bill {
            put_bill(&mut self.0, bill);
        }
    }

    /// The batch as it is written: no bytes at all if it has no records.
    pub fn seal(&mut self) -> &[u8] {
        if let Some((header, records)) = self.0.split_at_mut_checked(BATCH_HEADER_LENGTH) {
            header[..4].copy_from_slice(&BATCH_MARKER);
            header[4..8].copy_from_slice(&(records.len() as u32).to_le_bytes());
            header[8..].copy_from_slice(&crc32fast::hash(records).to_le_bytes());
        }
        &self.0
    }
}

#[cold]
fn put_bill(out: &mut Vec<u8>, Billing { bill, opened, .. }: &Billing) {
    put_text(out, &bill.account);
    put_text(out, &bill.limit);
    put_moment(out, bill.period.start);
    put_moment(out, bill.period.end);
    put_moment(out, *opened);
    put_text(out, &bill.ledger.terms.to_string());
    put_amount(out, bill.ledger.credit);
    put_text(out, &bill.ledger.encode_history());
    out.extend_from_slice(&bill.days.latest.0.to_le_bytes());
    put_text(out, &bill.days.encode_past());
    out.push(bill.key.is_some().into());
    if let Some(key) = &bill.key {
        put_text(out, key);
    }
    out.push(bill.offsets.is_some().into());
    if let Some(UtcOffsets { start, end }) = bill.offsets {
        out.extend([start, end].into_iter().flat_map(i32::to_le_bytes));
    }
}

/// The segment is in this later format.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NewerFormat(pub u32);

/// Shows `each` the records of every whole batch, and gives the number of bytes in none.
/// A torn tail is dropped; so is a damaged batch, and the batches after it are kept.
pub fn decode(segment: &[u8], mut each: impl FnMut(QuotaCounter)) -> Result<usize, NewerFormat> {
    let mut header = ByteReader(segment);
    let mut rest = match (header.array(), header.u32()) {
        (Some(MAGIC), Some(version)) if version > VERSION => return Err(NewerFormat(version)),
        (Some(MAGIC), Some(_)) => header.0,
        _ => segment,
    };
    let (mut dropped, mut damaged_places) = (0, 0);
    let mut records = Vec::new();
    while !rest.is_empty() && damaged_places < MAX_DAMAGED_PLACES {
        let mut reader = ByteReader(rest);
        records.clear();
        if read_batch(&mut reader, &mut records).is_some() {
            records.drain(..).for_each(&mut each);
            rest = reader.0;
        } else {
            let next = memchr::memmem::find(&rest[1..], &BATCH_MARKER);
            let skipped = next.map_or(rest.len(), |at| at + 1);
            rest = &rest[skipped..];
            dropped += skipped;
            damaged_places += 1;
        }
    }
    Ok(dropped + rest.len())
}

fn read_batch(reader: &mut ByteReader<'_>, records: &mut Vec<QuotaCounter>) -> Option<()> {
    reader.array().filter(|marker| *marker == BATCH_MARKER)?;
    let (length, crc) = (reader.u32()?, reader.u32()?);
    let bytes = reader.bytes(length as usize).filter(|bytes| crc32fast::hash(bytes) == crc)?;
    let mut batch = ByteReader(bytes);
    while !batch.is_empty() {
        records.push(read_record(&mut batch)?);
    }
    Some(())
}

fn read_record(reader: &mut ByteReader<'_>) -> Option<QuotaCounter> {
    let kind = reader.byte()?;
    Some(QuotaCounter {
        id: reader.id()?,
        version: reader.u64().filter(|version| *version <= MAX_COUNTER_VERSION)?,
        used: Amount::from_millionths(reader.u64()?),
        period_end: reader.moment()?,
        billing: match kind {
            COUNT => None,
            COUNT_AND_FLAT_BILL => Some(Billing::new(read_flat_bill(reader)?, Moment::EPOCH)),
            COUNT_AND_BILL => Some(read_bill(reader)?),
            _ => return None,
        },
    })
}

fn read_bill(reader: &mut ByteReader<'_>) -> Option<Box<Billing>> {
    let (account, limit) = (reader.text()?.into(), reader.text()?.into());
    let (period, opened) = (read_period(reader)?, reader.moment()?);
    let terms = BillingTerms::decode(reader.text()?)?;
    let ledger = Ledger::decode(terms, reader.amount()?, reader.text()?)?;
    let days = DailyUse::decode(Day(reader.i32()?), reader.text()?)?;
    let key = reader.optional(ByteReader::text)?.map(Into::into);
    let offsets =
        reader.optional(|reader| Some(UtcOffsets { start: reader.i32()?, end: reader.i32()? }))?;
    Some(Billing::new(Bill { account, key, limit, period, offsets, ledger, days }, opened))
}

fn read_flat_bill(reader: &mut ByteReader<'_>) -> Option<Bill> {
    let (account, limit) = (reader.text()?.into(), reader.text()?.into());
    let (period, quota, credit) = (read_period(reader)?, reader.amount()?, reader.amount()?);
    let key = reader.optional(ByteReader::text)?.map(Into::into);
    let price = reader
        .optional(|reader| Some(Price::each(reader.amount()?, Currency::parse(reader.text()?)?)))?;
    let ledger = Ledger::new(BillingTerms::flat(quota, price)).with_credit(credit);
    Some(Bill { account, key, limit, period, offsets: None, ledger, days: DailyUse::default() })
}

fn read_period(reader: &mut ByteReader<'_>) -> Option<Period> {
    Some(Period { start: reader.moment()?, end: reader.moment()? })
}
