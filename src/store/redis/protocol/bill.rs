//! How a quota's bill, and its entry in the usage index, are stored.
//!
//! Each hash tag has an index of its billed counters, scored by expiry. An entry starts with a hash
//! of the account's name, so that Redis can select one account's entries.

use ring::digest;
use serde::{Deserialize, Serialize};

use crate::billing::{
    Bill, BillingTerms, Currency, DailyUse, DatedTerms, Ledger, Price, Usage, UtcOffsets,
};
use crate::limit::Amount;
use crate::store::CounterId;
use crate::time::{Day, Moment, Period};

/// The fields of a quota's hash that [`decode_usage`] reads. `lua/quota.lua` describes them.
pub const FIELDS: [&str; 7] = ["bill", "used", "credit", "latest", "ledger", "days", "offsets"];

/// The field `bill`, byte for byte as the first release writes it, so that its nodes and these do
/// not keep replacing each other's. Times are in microseconds and amounts in millionths.
#[derive(Serialize, Deserialize)]
struct StoredBill<Text> {
    account: Text,
    key: Option<Text>,
    limit: Text,
    start: i64,
    end: i64,
    quota: u64,
    price: Option<u64>,
    currency: Option<Text>,
}

/// A tariff that the first release cannot read is written as no price.
pub fn encode(bill: &Bill) -> String {
    let BillingTerms { quota, tariff, .. } = bill.ledger.terms;
    let price = tariff.and_then(|tariff| Some((tariff.flat_price()?, tariff.currency())));
    let stored = StoredBill::<&str> {
        account: &bill.account,
        key: bill.key.as_deref(),
        limit: &bill.limit,
        start: bill.period.start.micros(),
        end: bill.period.end.micros(),
        quota: quota.millionths(),
        price: price.map(|(each, _)| each.millionths()),
        currency: price.as_ref().map(|(_, currency)| currency.as_str()),
    };
    // Strings and integers always serialise.
    serde_json::to_string(&stored).unwrap_or_default()
}

/// The field `latest`.
pub fn encode_latest(charge: DatedTerms, period: Period) -> String {
    format!("{} {} {}", charge.day.0, period.end.seconds_up(), charge.terms)
}

/// The index entry and the offsets, which the script needs only to start a bill.
pub fn encode_details(bill: &Bill, counter: CounterId) -> String {
    let UtcOffsets { start, end } = bill.offsets.unwrap_or_default();
    format!("{} {start} {end}", entry(&bill.account, counter))
}

/// The field `bill`, as the bill of an unused counter.
pub fn decode(text: &str) -> Option<Bill> {
    let stored: StoredBill<String> = serde_json::from_str(text).ok()?;
    let (start, end) = (Moment::from_micros(stored.start), Moment::from_micros(stored.end));
    let price = match stored.price.zip(stored.currency) {
        Some((each, code)) => {
            Some(Price::each(Amount::from_millionths(each), Currency::parse(&code)?))
        }
        None => None,
    };
    Some(Bill {
        account: stored.account.into(),
        key: stored.key.map(Into::into),
        limit: stored.limit.into(),
        period: Period { start, end },
        offsets: None,
        ledger: Ledger::new(BillingTerms::flat(Amount::from_millionths(stored.quota), price)),
        days: DailyUse::default(),
    })
}

/// Reads the values of [`FIELDS`].
pub fn decode_usage(values: &[Option<String>]) -> Option<Usage> {
    let [bill, used, credit, latest, history, days, offsets] = values else { return None };
    let amount = |text: &Option<String>| Amount::parse_millionths(text.as_deref().unwrap_or("0"));
    let mut bill = decode(bill.as_deref()?)?;
    bill.ledger.credit = amount(credit)?;
    if let Some(latest) = latest {
        let (day, rest) = latest.split_once(' ')?;
        let terms = BillingTerms::decode(rest.split_once(' ')?.1)?;
        bill.ledger =
            Ledger::decode(terms, amount(credit)?, history.as_deref().unwrap_or_default())?;
        bill.days = DailyUse::decode(Day(day.parse().ok()?), days.as_deref().unwrap_or_default())?;
    }
    if let Some((start, end)) = offsets.as_ref().and_then(|text| text.split_once(' ')) {
        bill.offsets = Some(UtcOffsets { start: start.parse().ok()?, end: end.parse().ok()? });
    }
    Some(Usage { bill, used: amount(used)? })
}

/// Reads what `Quota.ledger` returns, unless that is empty.
pub fn decode_ledger(text: &str, credit: Amount) -> Option<Ledger> {
    let (terms, history) = text.split_once('\n')?;
    Ledger::decode(BillingTerms::decode(terms)?, credit, history)
}

pub fn entry(account: &str, counter: CounterId) -> String {
    format!("{}:{counter}", account_hash(account))
}

pub fn account_hash(account: &str) -> String {
    hex::encode(&digest::digest(&digest::SHA256, account.as_bytes()).as_ref()[..4])
}
