//! Random traffic on nodes whose Redis stalls, loses replies, drops them and restarts, under
//! `on_failure: local`. The model cannot say which requests such a fleet admits, so this checks the
//! bounds in `docs/redis.md`: no node by itself goes over a limit, and every charge is billed once.

use std::collections::BTreeMap;

use fastrand::Rng;
use tokio::runtime::{Builder, Runtime};

use super::config::{ACCOUNTS, Algorithm, Config, LimitName, PeriodUnit, Quota, Rate, Route, pick};
use super::history::{Call, Ending, Sender};
use super::seeds::seeds;
use super::system::{InFlight, Node, Started};
use crate::store::{Location, StoreSettings};
use crate::testing::relay::{Fault, Relay};
use crate::testing::servers::Redis;
use crate::testing::wait::wait_until;
use crate::time::{ManualClock, Moment, Span};

/// Noon on 10 March 2026, in UTC. A run ends within the month.
const START: i64 = 1_773_144_000;
const STEPS: usize = 150;
const CALLS: u64 = 25;
/// Large enough for leases, and never reached.
const TOKENS: u64 = 100_000;
const PACE: Rate = Rate { units: 5, seconds: 10 };
const SLOTS: u64 = 2;

#[derive(Clone, Copy, Debug)]
enum Step {
    Send(Call, Ending),
    /// Enough requests to take a lease.
    Burst(Call),
    Start(Call),
    /// Ends one of the requests in flight, by its index modulo their number.
    Finish(usize, Ending),
    Wait(i64),
    /// Comes between one node and Redis.
    Break(usize, Fault),
    /// Ends a node's fault, and waits until it uses Redis again.
    Mend(usize),
    Snapshot,
    /// Redis is killed, and loses what was written since its last snapshot.
    Crash,
}

/// A request that was admitted.
struct Admitted {
    call: Call,
    at: i64,
    /// `None` while it is in flight.
    ending: Option<Ending>,
}

struct Fleet {
    nodes: Vec<Node>,
    relays: Vec<Relay>,
    redis: Redis,
    runtime: Runtime,
    clock: ManualClock,
    admitted: Vec<Admitted>,
    /// With their indexes in `admitted`.
    in_flight: Vec<(usize, InFlight)>,
}

fn config(rng: &mut Rng) -> Config {
    let mut config = Config {
        pace_refunds: false,
        stores_accounts: false,
        stream_reserve: None,
        ..Config::random(rng)
    };
    let quota = |units| Quota { units, period: PeriodUnit::Month, overage: None };
    for plan in &mut config.plans {
        (plan.calls, plan.tokens, plan.pace, plan.slots) =
            (quota(CALLS), quota(TOKENS), PACE, SLOTS);
    }
    config.accounts = Default::default();
    config
}

fn step(rng: &mut Rng, nodes: usize) -> Step {
    let (node, sender) =
        (rng.usize(..nodes), Sender { account: rng.usize(..ACCOUNTS), key: 0, address: 0 });
    let route =
        pick(rng, &[Route::Calls, Route::Tokens, Route::Pace, Route::Pace, Route::Everything]);
    let call =
        Call { sender, route, units: rng.u64(1..=2), reference: None, is_retry: false, node };
    let ending = match rng.u8(..4) {
        0 => Ending::Answered { status: 500, cost: None },
        _ => Ending::Answered { status: 200, cost: Some(rng.u64(..5)) },
    };
    match rng.u8(..100) {
        0..58 => Step::Send(call, ending),
        58..60 => Step::Burst(Call { route: Route::Tokens, ..call }),
        60..68 => Step::Start(Call { route: Route::Everything, ..call }),
        68..75 => Step::Finish(rng.usize(..8), ending),
        75..84 => Step::Wait(rng.i64(1..5)),
        84..89 => Step::Break(node, pick(rng, &[Fault::Stall, Fault::LoseReplies, Fault::Drop])),
        89..96 => Step::Mend(node),
        96..98 => Step::Snapshot,
        _ => Step::Crash,
    }
}

fn settings(url: &str) -> StoreSettings {
    StoreSettings::at(Location::parse(url).unwrap())
}

impl Fleet {
    fn start(config: &Config, nodes: usize) -> Self {
        let (redis, clock) =
            (Redis::start(), ManualClock::starting_at(Moment::from_seconds(START)));
        let relays: Vec<_> = (0..nodes).map(|_| Relay::to(redis.port)).collect();
        // A busy machine can pass this timeout too, which only adds an outage.
        let impatient =
            |relay: &Relay| StoreSettings { timeout: Span::millis(250), ..settings(&relay.url()) };
        let nodes = relays
            .iter()
            .map(|relay| Node::start(&impatient(relay), &clock, config.clone()))
            .collect();
        let runtime = Builder::new_current_thread().enable_time().build().unwrap();
        Self { nodes, relays, redis, runtime, clock, admitted: Vec::new(), in_flight: Vec::new() }
    }

    fn take(&mut self, step: Step) {
        match step {
            Step::Send(call, ending) => {
                if self.send(call) {
                    self.take(Step::Finish(self.in_flight.len() - 1, ending));
                }
            }
            Step::Burst(call) => {
                let ending = Ending::Answered { status: 200, cost: Some(1) };
                (0..24).for_each(|_| self.take(Step::Send(call, ending)));
            }
            Step::Start(call) => _ = self.send(call),
            Step::Finish(_, _) if self.in_flight.is_empty() => {}
            Step::Finish(index, ending) => {
                let (number, request) = self.in_flight.remove(index % self.in_flight.len());
                self.runtime.block_on(request.end(ending));
                self.admitted[number].ending = Some(ending);
            }
            Step::Wait(seconds) => self.clock.advance(Span::seconds(seconds)),
            Step::Break(node, fault) => self.relays[node].set(fault),
            Step::Mend(node) => {
                self.relays[node].set(Fault::None);
                wait_until("the node to use Redis", || self.nodes[node].store().health().available);
            }
            Step::Snapshot => self.redis.run("SAVE"),
            Step::Crash => self.redis.restart(),
        }
    }

    /// Returns whether the call was admitted.
    fn send(&mut self, call: Call) -> bool {
        let request = match self.runtime.block_on(self.nodes[call.node].send(call)) {
            Started::Admitted(request) => request,
            Started::Refused { response, .. } => {
                assert!(
                    matches!(response.status, Some(402 | 429)) && call.route != Route::Tokens,
                    "{response:?}"
                );
                return false;
            }
        };
        self.in_flight.push((self.admitted.len(), request));
        self.admitted.push(Admitted { call, at: self.clock.now().seconds_up(), ending: None });
        self.check_latest();
        true
    }

    /// Checks that the latest request did not take its own node over any limit.
    fn check_latest(&self) {
        let Admitted { call, at: now, .. } = *self.admitted.last().unwrap();
        let on = |limit: LimitName| {
            self.admitted.iter().filter(move |other| {
                (other.call.node, other.call.sender.account) == (call.node, call.sender.account)
                    && other.call.route.limits().contains(&limit)
            })
        };
        let calls: u64 = on(LimitName::Calls).map(|other| other.charge(LimitName::Calls)).sum();
        let slots = on(LimitName::Slots).filter(|other| other.ending.is_none()).count() as u64;
        assert!(calls <= CALLS && slots <= SLOTS, "{calls} calls and {slots} slots");
        for first in on(LimitName::Pace).map(|other| other.at) {
            let since = on(LimitName::Pace).filter(|other| other.at >= first);
            let units: u64 = since.map(|other| other.call.units).sum();
            let is_within = match self.nodes[0].config.algorithm {
                Algorithm::Sliding => units <= PACE.units || now - first >= PACE.seconds,
                Algorithm::Fixed => {
                    units <= PACE.units || now / PACE.seconds > first / PACE.seconds
                }
                // Any interval of one window's length meets two windows at most.
                Algorithm::FromFirst => units <= 2 * PACE.units || now - first >= PACE.seconds,
                Algorithm::Bucket => {
                    units as i64 * PACE.seconds <= PACE.units as i64 * (PACE.seconds + now - first)
                }
            };
            assert!(is_within, "{units} units in {} s", now - first);
        }
    }

    /// Stops every node, and compares what Redis then holds with what was served.
    fn check_bills(mut self) {
        while !self.in_flight.is_empty() {
            self.take(Step::Finish(0, Ending::Answered { status: 200, cost: Some(1) }));
        }
        self.relays.iter().for_each(|relay| relay.set(Fault::None));
        self.nodes.iter().for_each(|node| node.store().close().unwrap());
        let mut served = BTreeMap::new();
        for admitted in &self.admitted {
            for limit in admitted.call.route.limits() {
                let name = (format!("a{}", admitted.call.sender.account), limit.text().to_owned());
                *served.entry(name).or_default() += admitted.charge(*limit);
            }
        }
        served.retain(|_, units| *units > 0);
        let reader =
            Node::start(&settings(&self.redis.url()), &self.clock, self.nodes[0].config.clone());
        let rows = self.runtime.block_on(reader.bills()).rows.into_iter();
        let billed: BTreeMap<_, u64> =
            rows.map(|row| ((row.account, row.limit), row.used)).collect();
        assert_eq!(billed, served);
    }
}

impl Admitted {
    /// What it costs a quota. Any other limit bills nothing.
    fn charge(&self, limit: LimitName) -> u64 {
        match (limit, self.ending) {
            (LimitName::Calls, None | Some(Ending::Answered { status: 200, .. })) => {
                self.call.units
            }
            (LimitName::Tokens, Some(Ending::Answered { status: 200, cost })) => cost.unwrap(),
            _ => 0,
        }
    }
}

#[test]
fn on_a_redis_that_fails() {
    for seed in seeds(6) {
        let rng = &mut Rng::with_seed(seed);
        let (config, nodes) = (config(rng), if seed % 2 == 0 { 1 } else { 3 });
        // The test harness shows this only if the test fails.
        println!("Seed {seed}: {nodes} nodes, {:?}", config.algorithm);
        let mut fleet = Fleet::start(&config, nodes);
        for step in std::iter::repeat_with(|| step(rng, nodes)).take(STEPS) {
            println!("  {step:?}");
            fleet.take(step);
        }
        fleet.check_bills();
    }
}
