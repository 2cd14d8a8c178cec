//! Who went over each limit, in bounded memory.

use std::fmt::Write;
use std::net::IpAddr;

use hashbrown::HashMap;

use super::record::{LoggedAddress, LoggedCaller, Record};
use super::report::CallerReport;
use crate::auth::counted_address;
use crate::events::Pseudonym;
use crate::gate::{Caller, CounterHasher, RequestContext};
use crate::policy::{Limit, LimitId, Selector};

/// Past this, the half with the fewest requests is forgotten. With their names, about 50 MiB at most.
const MAX_CALLERS: usize = 200_000;
const MAX_NAME_LENGTH: usize = 120;

/// How many requests of each caller went over each limit.
#[derive(Default)]
pub struct TopCallers {
    /// By a hash of the name, which unlike a counter's id is the same in every period.
    over: HashMap<(LimitId, u128), CallerReport>,
    name: String,
    /// Counts of callers, and of their requests, may be off.
    pub were_forgotten: bool,
}

impl TopCallers {
    pub fn count(
        &mut self,
        limit: &Limit,
        context: &RequestContext<'_>,
        caller: &Caller<'_>,
        record: &Record,
        hasher: &CounterHasher,
    ) {
        self.name.clear();
        for selector in &limit.per {
            if !self.name.is_empty() {
                self.name.push(' ');
            }
            describe(selector, limit, context, caller, record, hasher, &mut self.name);
        }
        if self.over.len() >= MAX_CALLERS {
            self.forget_half();
        }
        let report =
            self.over.entry((limit.id, hasher.value(Some(&self.name)).0)).or_insert_with(|| {
                let caller = self.name[..self.name.floor_char_boundary(MAX_NAME_LENGTH)].into();
                CallerReport { caller, requests: 0, first: record.time.timestamp() }
            });
        report.requests += 1;
    }

    /// Among equals the later ones are kept, since they may only be starting.
    fn forget_half(&mut self) {
        let mut ranks: Vec<_> =
            self.over.iter().map(|(id, over)| (over.requests, over.first, *id)).collect();
        let (fewest, ..) = ranks.select_nth_unstable(MAX_CALLERS / 2);
        for (.., id) in fewest {
            self.over.remove(&*id);
        }
        self.were_forgotten = true;
    }

    /// For each of so many limits, its callers, those with the most requests first.
    pub fn by_limit(self, limits: usize) -> Vec<Vec<CallerReport>> {
        let mut lists = vec![Vec::new(); limits];
        for ((limit, _), caller) in self.over {
            lists[usize::from(limit.0)].push(caller);
        }
        for list in &mut lists {
            list.sort_by(|a, b| b.requests.cmp(&a.requests).then_with(|| a.caller.cmp(&b.caller)));
        }
        lists
    }
}

/// Writing to a string cannot fail.
fn describe(
    selector: &Selector,
    limit: &Limit,
    context: &RequestContext<'_>,
    caller: &Caller<'_>,
    record: &Record,
    hasher: &CounterHasher,
    out: &mut String,
) {
    let value = || context.limit_values(limit, selector, caller).pop().unwrap_or("(none)".into());
    let _ = match (selector, record.address, caller.account) {
        (Selector::Ip, LoggedAddress::Hashed(hash), _) => write!(out, "{hash}"),
        (Selector::Ip, address, _) => {
            match counted_address(address.synthetic_ip()).to_canonical() {
                IpAddr::V6(network) if network.to_bits() as u64 == 0 => write!(out, "{network}/64"),
                address => write!(out, "{address}"),
            }
        }
        (Selector::Global, ..) => write!(out, "everyone"),
        (Selector::Key, _, Some(account)) => write!(out, "{}/{}", account.name, value()),
        (Selector::Key | Selector::Account, _, None) => match record.caller {
            LoggedCaller::Account(end) => {
                write!(out, "{}/{}", &record.names[..end], &record.names[end..])
            }
            LoggedCaller::NoKey => write!(out, "(no key)"),
            _ if Pseudonym::parse(&record.names).is_some() => write!(out, "{}", record.names),
            // This is the key itself.
            _ => write!(out, "{}", Pseudonym::of_value(hasher, &value())),
        },
        (Selector::Account | Selector::Route, ..) => write!(out, "{}", value()),
        _ => write!(out, "{selector}={}", value()),
    };
}
