//! Counters as `quota.lua`, `log.lua` and `kinds.lua` store them. A change there needs one here.

use crate::billing::{Bill, UtcOffsets};
use crate::limit::{Amount, SlidingEntry, SlidingLog};
use crate::store::memory::{Billing, QuotaCounter};
use crate::store::redis::protocol::{DECIDING_GRACE, FOREVER, bill};
use crate::store::{CounterId, USAGE_RETENTION};
use crate::time::Moment;

/// When Redis may forget a quota, or [`FOREVER`].
pub fn quota_expiry(quota: &QuotaCounter) -> Moment {
    let grace = if quota.billing.is_some() { USAGE_RETENTION } else { DECIDING_GRACE };
    (quota.period_end + grace).min(FOREVER)
}

/// The fields of a quota's hash.
pub fn encode_quota(quota: &QuotaCounter) -> Vec<(&'static str, String)> {
    let mut fields = vec![
        ("used", quota.used.millionths().to_string()),
        ("keep", quota_expiry(quota).micros().to_string()),
    ];
    if let Some(bill) = quota.bill() {
        fields.extend(encode_bill(bill));
    }
    fields.retain(|(_, value)| !value.is_empty());
    fields
}

fn encode_bill(bill: &Bill) -> Vec<(&'static str, String)> {
    let (history, credit) = (bill.ledger.encode_history(), bill.ledger.credit);
    let mut fields = vec![("bill", bill::encode(bill))];
    fields.extend((!credit.is_zero()).then(|| ("credit", credit.millionths().to_string())));
    // A bill that only the first release has written stays as that release would store it.
    if bill.offsets.is_some() || !history.is_empty() {
        let latest = bill::encode_latest(bill.latest_charge(), bill.period);
        fields.extend([("latest", latest), ("ledger", history), ("days", bill.days.encode_past())]);
    }
    fields.extend(
        bill.offsets.map(|UtcOffsets { start, end }| ("offsets", format!("{start} {end}"))),
    );
    fields
}

/// `values` are those of [`bill::FIELDS`], and `keep` that of the field of that name.
pub fn decode_quota(id: CounterId, values: &[Option<String>], keep: &str) -> Option<QuotaCounter> {
    let keep = Moment::from_micros(keep.parse().ok()?);
    let (used, billing, grace) = match values {
        [None, used, ..] => (Amount::parse_millionths(used.as_deref()?)?, None, DECIDING_GRACE),
        _ => {
            let usage = bill::decode_usage(values)?;
            (usage.used, Some(Billing::new(usage.bill, Moment::EPOCH)), USAGE_RETENTION)
        }
    };
    let period_end = if keep >= FOREVER { Moment::NEVER } else { keep - grace };
    Some(QuotaCounter { id, used, period_end, version: 0, billing })
}

/// A sliding log's list. The newest entry also has the total, the oldest time and the expiry.
pub fn encode_log(log: &SlidingLog, expires: Moment) -> Vec<Vec<u8>> {
    let mut entries: Vec<_> =
        log.entries().map(|entry| pack(&[time(entry.at), amount(entry.amount)])).collect();
    if let Some((newest, (oldest, _))) = entries.last_mut().zip(log.ends()) {
        newest.extend(pack(&[amount(log.used()), time(oldest), time(expires)]));
    }
    entries
}

/// The log and its expiry. An empty list is an empty log that has expired.
pub fn decode_log(entries: &[Vec<u8>]) -> Option<(SlidingLog, Moment)> {
    let mut log = SlidingLog::default();
    for entry in entries {
        let [at, spent] = unpack(entry)?;
        log.push(SlidingEntry { at: to_time(at), amount: to_amount(spent) });
    }
    let expires = entries.last().map_or(Some([0.0; 5]), |newest| unpack(newest))?[4];
    Some((log, to_time(expires)))
}

/// A fixed window or a bucket: since when, how much, and its expiry.
pub fn encode_total(since: Moment, spent: Amount, expires: Moment) -> Vec<u8> {
    pack(&[time(since), amount(spent), time(expires)])
}

pub fn decode_total(bytes: &[u8]) -> Option<(Moment, Amount, Moment)> {
    let [since, spent, expires] = unpack(bytes)?;
    Some((to_time(since), to_amount(spent), to_time(expires)))
}

fn pack(numbers: &[f64]) -> Vec<u8> {
    numbers.iter().flat_map(|number| number.to_le_bytes()).collect()
}

/// The first `N` doubles.
fn unpack<const N: usize>(bytes: &[u8]) -> Option<[f64; N]> {
    Some(bytes.as_chunks().0.first_chunk()?.map(f64::from_le_bytes))
}

fn time(moment: Moment) -> f64 {
    moment.min(FOREVER).micros() as f64
}

fn amount(amount: Amount) -> f64 {
    amount.millionths() as f64
}

fn to_time(micros: f64) -> Moment {
    Moment::from_micros(micros as i64)
}

fn to_amount(millionths: f64) -> Amount {
    Amount::from_millionths(millionths as u64)
}
