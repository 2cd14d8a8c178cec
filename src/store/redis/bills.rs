//! Billed quotas: how a bill is stored, and finding them all again.
//!
//! Each tag has an index of its billed counters, scored by when each is forgotten. An entry starts
//! with a hash of the account's name, so that Redis can pick out one account's.

use std::collections::BTreeSet;
use std::sync::Arc;

use futures_util::future::try_join_all;
use redis::cmd;
use ring::digest;
use serde::{Deserialize, Serialize};

use super::keys::Tag;
use super::node::Node;
use crate::billing::{Currency, Price};
use crate::limit::Amount;
use crate::store::{Bill, CounterId, Unavailable, Usage};
use crate::time::{Moment, Period};

/// How many commands a report has in flight. Decisions share the connection, and wait behind them.
const AT_ONCE: usize = 32;
const PAGE: usize = 256;

/// Times are in microseconds and amounts in millionths.
#[derive(Serialize, Deserialize)]
struct Stored<Text> {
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
    let stored = Stored::<&str> {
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

fn decode(text: &str, credit: Amount) -> Option<Bill> {
    let stored: Stored<String> = serde_json::from_str(text).ok()?;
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
    format!("{}:{counter}", offset(account))
}

fn offset(account: &str) -> String {
    hex::encode(&digest::digest(&digest::SHA256, account.as_bytes()).as_ref()[..4])
}

pub async fn usage(node: Arc<Node>, account: Option<String>) -> Result<Vec<Usage>, Unavailable> {
    let pattern = account.as_deref().map_or("*".into(), |account| format!("{}:*", offset(account)));
    let mut usage = Vec::new();
    for tags in Tag::all().collect::<Vec<_>>().chunks(AT_ONCE) {
        let listed = try_join_all(tags.iter().map(|tag| list(&node, *tag, &pattern))).await?;
        for ids in listed.into_iter().flatten().collect::<Vec<_>>().chunks(AT_ONCE) {
            let found = try_join_all(ids.iter().map(|id| fetch(&node, *id))).await?;
            usage.extend(found.into_iter().flatten());
        }
    }
    usage.retain(|one| account.as_deref().is_none_or(|account| *one.bill.account == *account));
    Ok(usage)
}

/// A scan may give an entry twice.
async fn list(
    node: &Arc<Node>,
    tag: Tag,
    pattern: &str,
) -> Result<BTreeSet<CounterId>, Unavailable> {
    let (mut ids, mut cursor) = (BTreeSet::new(), 0);
    loop {
        let mut scan = cmd("ZSCAN");
        scan.arg(node.keys.bills(tag)).arg(cursor).arg("MATCH").arg(pattern).arg("COUNT").arg(PAGE);
        let (next, page): (u64, Vec<(String, f64)>) = node.query(&scan).await?;
        let now = node.time.now().micros() as f64;
        ids.extend(page.iter().filter(|(_, keep)| *keep > now).filter_map(|(entry, _)| {
            u128::from_str_radix(entry.split_once(':')?.1, 16).ok().map(CounterId::from_bits)
        }));
        if next == 0 {
            return Ok(ids);
        }
        cursor = next;
    }
}

async fn fetch(node: &Arc<Node>, id: CounterId) -> Result<Option<Usage>, Unavailable> {
    let (key, mut get) = (node.keys.quota(id), cmd("HMGET"));
    get.arg(&key).arg(&["used", "credit", "bill"]);
    let (used, credit, bill): (Option<u64>, Option<u64>, Option<String>) = node.query(&get).await?;
    let amount = |millionths: Option<u64>| Amount::from_millionths(millionths.unwrap_or_default());
    let Some(bill) = bill else { return Ok(None) };
    // A report that silently lacked a bill would be worse than none.
    let bill = decode(&bill, amount(credit))
        .ok_or_else(|| Unavailable(format!("the bill in the Redis key {key} cannot be read")))?;
    Ok(Some(Usage { bill, used: amount(used) }))
}
