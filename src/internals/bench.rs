//! Decisions on three limits, with no sockets: a burst, a sliding rate and a monthly quota.

use std::error::Error;
use std::fmt::Write;
use std::net::Ipv4Addr;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use http::Method;

use crate::auth::KeyHash;
use crate::gate::{Decision, Gate, Request, RequestContext, Rules, Session, Subject};
use crate::http::Fields;
use crate::policy::Policy;
use crate::source::Source;
use crate::store::{Batch, Check, CounterStates, Location, Store, StoreSettings};
use crate::time::Clock;

/// No benchmark reaches these limits.
const POLICY: &str = "
version: 1
auth: { from: header.X-API-Key }
limits:
  requests: { per: key, rate: 6000000000/min, burst: 100000000/s }
  monthly: { per: account, quota: 1000000000000/month }
";

/// Keys that each have an account of their own, on the memory store and the machine's clock.
pub struct Bench {
    gate: Gate,
    rules: Rules,
    requests: Vec<Fields>,
}

/// The counters that one key's requests meet.
pub struct Counters<'b>(Vec<Check<'b>>);

impl Bench {
    pub fn new(keys: usize) -> Result<Self, Box<dyn Error>> {
        let (mut file, mut requests) = (String::from("version: 1\naccounts:\n"), Vec::new());
        for number in 0..keys {
            let key = format!("bench-0123456789abcdef-{number:08}");
            let hash = hex::encode(KeyHash::of(&key).0);
            writeln!(file, "  account-{number}: {{ keys: [{{ id: main, sha256: {hash} }}] }}")?;
            requests.push(Fields::from_iter([("Host", "api.test"), ("X-API-Key", &key)]));
        }
        let policy = Policy::parse(&Source::new("policy.yaml", POLICY))?;
        let rules = Rules::new(policy, Some(&Source::new("keys.yaml", &file)))?;
        let store = Store::open(&StoreSettings::at(Location::Memory), None, Clock::system())?;
        Ok(Self { gate: Gate::new(Arc::new(store)), rules, requests })
    }

    pub fn counters(&self, key: usize) -> Option<Counters<'_>> {
        let account = self.rules.keys.as_ref()?.accounts().get(key)?;
        let keys = self.rules.keys.as_ref()?.keys_of(account);
        let found = self.gate.look_up(
            &self.rules,
            &Subject { account: Some(account), keys, ..Subject::default() },
            &self.rules.policy.limits,
        );
        Some(Counters(found.counters.iter().map(|found| found.check).collect()))
    }

    /// Reads the clock, then decides and charges the three counters. Says whether they admitted.
    pub fn decide(&self, counters: &Counters<'_>) -> bool {
        let (store, batch) = (self.gate.store(), Batch { checks: &counters.0, will_retry: false });
        let mut states = CounterStates::new();
        at_once(store.admit_into(batch, store.now(), &mut states))
            .is_some_and(|d| d.is_ok_and(|d| d.admitted))
    }

    /// The same, from a request's headers: it also hashes the key, finds its account, matches the
    /// limits and names their counters.
    pub fn identify_and_decide(&self, key: usize) -> bool {
        let (headers, address) = (&self.requests[key], Ipv4Addr::LOCALHOST.into());
        let request = Request { method: &Method::GET, target: "/v1/items", headers, address };
        let mut context = RequestContext::new(&self.rules.policy, request);
        let mut session = Session::new(&self.gate, &self.rules, None);
        match at_once(session.check(&mut context, &mut Bytes::new())) {
            Some(Decision::Forward(mut permit)) => permit.on_sent(),
            _ => return false,
        }
        true
    }
}

/// The memory store never waits.
fn at_once<T>(future: impl Future<Output = T>) -> Option<T> {
    match pin!(future).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(value) => Some(value),
        Poll::Pending => None,
    }
}
