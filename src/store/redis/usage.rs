//! Usage from Redis: each hash tag's indexes list its billed quotas, by when they expire.

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};
use redis::cmd;

use super::client::Client;
use super::protocol::{HashTag, bill};
use super::store::RedisStore;
use crate::billing::{Usage, UsageQuery};
use crate::store::contract::UsageKey;
use crate::store::{CounterId, USAGE_RETENTION, Unavailable};

/// How many commands a report has in flight. Decisions share the connection, and wait behind them.
const AT_ONCE: usize = 64;
/// Each has two indexes.
const TAGS_AT_ONCE: usize = AT_ONCE / 2;
const SCAN_PAGE: usize = 2048;

pub async fn find(client: Arc<Client>, query: UsageQuery) -> Result<Vec<UsageKey>, Unavailable> {
    let mut keys = Vec::new();
    for tags in tags(&query).chunks(TAGS_AT_ONCE) {
        let counters = list_tags(&client, tags, &query).await?;
        let found = each(counters, |counter| name(&client, counter, &query)).await?;
        keys.extend(found.into_iter().flatten());
    }
    Ok(keys)
}

impl RedisStore {
    /// Shows `visit` the bills that `query` selects, in no order. That takes one command for each,
    /// where a report in order of name takes two.
    pub async fn scan_usage(
        &self,
        query: &UsageQuery,
        mut visit: impl FnMut(&Usage),
    ) -> Result<(), Unavailable> {
        for tags in tags(query).chunks(TAGS_AT_ONCE) {
            let (tags, asked) = (tags.to_vec(), query.clone());
            let page = self.client.run(|client| async move {
                let counters = list_tags(&client, &tags, &asked).await?;
                read(client, counters).await
            });
            page.await?.iter().filter(|usage| query.selects(&usage.bill)).for_each(&mut visit);
        }
        Ok(())
    }

    /// About how many bills [`RedisStore::scan_usage`] would read, from a sample of the indexes.
    pub async fn estimate_usage(&self, query: UsageQuery) -> Result<usize, Unavailable> {
        let work = |client: Arc<Client>| async move {
            let tags = tags(&query);
            let sample = &tags[..tags.len().min(TAGS_AT_ONCE)];
            Ok(list_tags(&client, sample, &query).await?.len() * tags.len() / sample.len())
        };
        self.client.run(work).await
    }
}

fn tags(query: &UsageQuery) -> Vec<HashTag> {
    match query.tag {
        Some(tag) => vec![HashTag::of(CounterId::new(tag, 0))],
        None => HashTag::all().collect(),
    }
}

/// The counters in these tags' indexes that `query` may select, once each.
async fn list_tags(
    client: &Client,
    tags: &[HashTag],
    query: &UsageQuery,
) -> Result<Vec<CounterId>, Unavailable> {
    let indexes = tags.iter().flat_map(|&tag| [client.keys.bills(tag), client.keys.balances(tag)]);
    let mut counters = each(indexes.collect(), |index| list(client, index, query)).await?.concat();
    counters.sort_unstable();
    counters.dedup();
    Ok(counters)
}

pub async fn read(
    client: Arc<Client>,
    counters: Vec<CounterId>,
) -> Result<Vec<Usage>, Unavailable> {
    let found = each(counters, |counter| fetch(&client, counter)).await?;
    Ok(found.into_iter().flatten().collect())
}

async fn each<I, T, F: Future<Output = Result<T, Unavailable>>>(
    items: Vec<I>,
    ask: impl FnMut(I) -> F,
) -> Result<Vec<T>, Unavailable> {
    stream::iter(items).map(ask).buffered(AT_ONCE).try_collect().await
}

/// The counters in one index that are the account's, or else that end when the periods may.
async fn list(
    client: &Client,
    index: String,
    query: &UsageQuery,
) -> Result<Vec<CounterId>, Unavailable> {
    let mut entries: Vec<String> = Vec::new();
    if let Some(account) = &query.account {
        let (pattern, mut cursor) = (format!("{}:*", bill::account_hash(account)), Some(0));
        while let Some(position) = cursor {
            let mut scan = cmd("ZSCAN");
            scan.arg(&index).arg(position).arg("MATCH").arg(&pattern).arg("COUNT").arg(SCAN_PAGE);
            let (next, page): (u64, Vec<(String, f64)>) = client.query(&index, &scan).await?;
            entries.extend(page.into_iter().map(|(entry, _)| entry));
            cursor = Some(next).filter(|next| *next != 0);
        }
    } else {
        for ends in query.periods.ends() {
            let [first, last] =
                [ends.start(), ends.end()].map(|end| (*end + USAGE_RETENTION).micros());
            let mut range = cmd("ZRANGEBYSCORE");
            range.arg(&index).arg(first).arg(last);
            entries.extend(client.query::<Vec<String>>(&index, &range).await?);
        }
    }
    let counter = |entry: &String| u128::from_str_radix(entry.split_once(':')?.1, 16).ok();
    Ok(entries.iter().filter_map(counter).map(CounterId::from_bits).collect())
}

async fn name(
    client: &Client,
    counter: CounterId,
    query: &UsageQuery,
) -> Result<Option<UsageKey>, Unavailable> {
    let (key, mut get) = (client.keys.quota(counter), cmd("HGET"));
    get.arg(&key).arg("bill");
    let Some(text) = client.query::<Option<String>>(&key, &get).await? else { return Ok(None) };
    let bill = bill::decode(&text).ok_or_else(|| unreadable(&key))?;
    let is_wanted = query.may_select(&bill.account, &bill.limit, bill.period);
    Ok(is_wanted.then_some(UsageKey { account: bill.account, counter }))
}

async fn fetch(client: &Client, counter: CounterId) -> Result<Option<Usage>, Unavailable> {
    let (key, mut get) = (client.keys.quota(counter), cmd("HMGET"));
    get.arg(&key).arg(&bill::FIELDS);
    let values: Vec<Option<String>> = client.query(&key, &get).await?;
    if values.iter().all(Option::is_none) {
        return Ok(None);
    }
    bill::decode_usage(&values).map(Some).ok_or_else(|| unreadable(&key))
}

/// A report that silently lacked a bill would be worse than none.
fn unreadable(key: &str) -> Unavailable {
    Unavailable(format!("the bill in the Redis key {key} cannot be read"))
}
