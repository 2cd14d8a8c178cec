//! How a quota's bill, and its entry in the usage index, are stored.
//!
//! Each hash tag has an index of its billed counters, scored by expiry. An entry starts with a hash
//! of the account's name, so that Redis can select one account's entries.

use ring::digest;
use serde::{Deserialize, Serialize};

use crate::billing::{Currency, Price};
use crate::limit::Amount;
use crate::store::{Bill, CounterId};
use crate::time::{Moment, Period};

/// Times are in microseconds and amounts in millionths.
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

pub fn encode(bill: &Bill) -> String {
    let stored = StoredBill::<&str> {
        account: &bill.account,
        key: bill.key.as_deref(),
        limit: &bill.limit,
        start: bill.period.start.micros(),
        end: bill.period.end.micros(),
        quota: bill.quota.millionths(),
        price: bill.price.map(|price| price.per_unit.millionths()),
        currency: bill.price.as_ref().map(|price| price.currency.as_str()),
    };
    // Strings and integers always serialise.
    serde_json::to_string(&stored).unwrap_or_default()
}

pub fn decode(text: &str, credit: Amount) -> Option<Bill> {
    let stored: StoredBill<String> = serde_json::from_str(text).ok()?;
    let (start, end) = (Moment::from_micros(stored.start), Moment::from_micros(stored.end));
    let price = match stored.price.zip(stored.currency) {
        Some((per_unit, code)) => {
            let per_unit = Amount::from_millionths(per_unit);
            Some(Price { per_unit, currency: Currency::parse(&code)? })
        }
        None => None,
    };
    Some(Bill {
        account: stored.account.into(),
        key: stored.key.map(Into::into),
        limit: stored.limit.into(),
        period: Period { start, end },
        quota: Amount::from_millionths(stored.quota),
        credit,
        price,
    })
}

pub fn entry(account: &str, counter: CounterId) -> String {
    format!("{}:{counter}", account_hash(account))
}

pub fn account_hash(account: &str) -> String {
    hex::encode(&digest::digest(&digest::SHA256, account.as_bytes()).as_ref()[..4])
}
