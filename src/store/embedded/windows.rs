//! One shard's rates and bans as bytes, for the database.
//!
//! ```text
//! windows = (kind:u8  id:u128  expires:i64  state)*
//! log     = count:varint  (microseconds after the last entry:varint  amount:varint)*
//! ```

use super::encoding::{ByteReader, put_amount, put_id, put_moment, put_varint};
use crate::limit::{BanState, Bucket, Counter, FixedWindow, SlidingEntry, SlidingLog};
use crate::store::memory::{Shard, TimedCounter};
use crate::time::Moment;

const SLIDING: u8 = 1;
const FIXED: u8 = 2;
const BUCKET: u8 = 3;
const BAN: u8 = 4;

#[derive(Debug)]
pub struct Windows {
    pub shard: usize,
    pub bytes: Vec<u8>,
}

/// The counters that last beyond `horizon`, and when the first of them expires.
/// Requests in flight end with the process, and are left out.
pub fn encode(shard: &Shard, horizon: Moment) -> (Vec<u8>, Moment) {
    let mut out = Vec::new();
    let mut first_expiry = Moment::NEVER;
    for timed in shard.timed.iter().filter(|timed| timed.expires > horizon) {
        let mut begin = |kind: u8| {
            out.push(kind);
            put_id(&mut out, timed.id);
            put_moment(&mut out, timed.expires);
            first_expiry = first_expiry.min(timed.expires);
        };
        match &timed.counter {
            Counter::InFlight(_) => {}
            Counter::Sliding(log) => {
                begin(SLIDING);
                put_log(&mut out, log);
            }
            Counter::Fixed(window) => {
                begin(FIXED);
                put_moment(&mut out, window.start);
                put_amount(&mut out, window.used);
            }
            Counter::Bucket(bucket) => {
                begin(BUCKET);
                put_moment(&mut out, bucket.since);
                put_amount(&mut out, bucket.spent);
            }
            Counter::Ban(ban) => {
                begin(BAN);
                put_moment(&mut out, ban.until);
                put_log(&mut out, &ban.strikes);
            }
        }
    }
    (out, first_expiry)
}

fn put_log(out: &mut Vec<u8>, log: &SlidingLog) {
    put_varint(out, log.entries().count() as u64);
    let mut last = 0;
    for entry in log.entries() {
        put_varint(out, entry.at.micros().wrapping_sub(last) as u64);
        put_amount(out, entry.amount);
        last = entry.at.micros();
    }
}

/// `None` if the bytes are not what [`encode`] writes.
pub fn decode(bytes: &[u8]) -> Option<Vec<TimedCounter>> {
    let mut reader = ByteReader(bytes);
    let mut counters = Vec::new();
    while let Some(kind) = reader.byte() {
        let (id, expires) = (reader.id()?, reader.moment()?);
        counters.push(TimedCounter { id, expires, counter: read_counter(kind, &mut reader)? });
    }
    Some(counters)
}

fn read_counter(kind: u8, reader: &mut ByteReader<'_>) -> Option<Counter> {
    Some(match kind {
        SLIDING => Counter::Sliding(read_log(reader)?),
        FIXED => Counter::Fixed(FixedWindow { start: reader.moment()?, used: reader.amount()? }),
        BUCKET => Counter::Bucket(Bucket { since: reader.moment()?, spent: reader.amount()? }),
        BAN => {
            Counter::Ban(Box::new(BanState { until: reader.moment()?, strikes: read_log(reader)? }))
        }
        _ => return None,
    })
}

fn read_log(reader: &mut ByteReader<'_>) -> Option<SlidingLog> {
    let mut log = SlidingLog::default();
    let mut last = 0i64;
    for _ in 0..reader.varint()? {
        last = last.wrapping_add(reader.varint()? as i64);
        log.push(SlidingEntry { at: Moment::from_micros(last), amount: reader.amount()? });
    }
    Some(log)
}
