//! The usage report: scans each hash tag's index of billed quotas, and fetches them.

use std::collections::BTreeSet;
use std::sync::Arc;

use futures_util::future::try_join_all;
use redis::cmd;

use super::client::Client;
use super::protocol::{HashTag, bill};
use crate::limit::Amount;
use crate::store::{CounterId, Unavailable, Usage};

/// How many commands a report has in flight. Decisions share the connection, and wait behind them.
const AT_ONCE: usize = 32;
const PAGE: usize = 256;

pub async fn usage(
    client: Arc<Client>,
    account: Option<String>,
) -> Result<Vec<Usage>, Unavailable> {
    let pattern = account
        .as_deref()
        .map_or("*".into(), |account| format!("{}:*", bill::account_hash(account)));
    let mut usage = Vec::new();
    for tags in HashTag::all().collect::<Vec<_>>().chunks(AT_ONCE) {
        let listed = try_join_all(tags.iter().map(|tag| list(&client, *tag, &pattern))).await?;
        for ids in listed.into_iter().flatten().collect::<Vec<_>>().chunks(AT_ONCE) {
            let found = try_join_all(ids.iter().map(|id| fetch(&client, *id))).await?;
            usage.extend(found.into_iter().flatten());
        }
    }
    usage.retain(|one| account.as_deref().is_none_or(|account| *one.bill.account == *account));
    Ok(usage)
}

/// A scan may give an entry twice.
async fn list(
    client: &Arc<Client>,
    tag: HashTag,
    pattern: &str,
) -> Result<BTreeSet<CounterId>, Unavailable> {
    let (mut ids, mut cursor) = (BTreeSet::new(), 0);
    loop {
        let (key, mut scan) = (client.keys.bills(tag), cmd("ZSCAN"));
        scan.arg(&key).arg(cursor).arg("MATCH").arg(pattern).arg("COUNT").arg(PAGE);
        let (next, page): (u64, Vec<(String, f64)>) = client.query(&key, &scan).await?;
        let now = client.time.now().micros() as f64;
        ids.extend(page.iter().filter(|(_, keep)| *keep > now).filter_map(|(entry, _)| {
            u128::from_str_radix(entry.split_once(':')?.1, 16).ok().map(CounterId::from_bits)
        }));
        if next == 0 {
            return Ok(ids);
        }
        cursor = next;
    }
}

async fn fetch(client: &Arc<Client>, id: CounterId) -> Result<Option<Usage>, Unavailable> {
    let (key, mut get) = (client.keys.quota(id), cmd("HMGET"));
    get.arg(&key).arg(&["used", "credit", "bill"]);
    let (used, credit, bill): (Option<u64>, Option<u64>, Option<String>) =
        client.query(&key, &get).await?;
    let amount = |millionths: Option<u64>| Amount::from_millionths(millionths.unwrap_or_default());
    let Some(bill) = bill else { return Ok(None) };
    // A report that silently lacked a bill would be worse than none.
    let bill = bill::decode(&bill, amount(credit))
        .ok_or_else(|| Unavailable(format!("the bill in the Redis key {key} cannot be read")))?;
    Ok(Some(Usage { bill, used: amount(used) }))
}
