//! The same seeded random traffic on memory and on another store, compared reading by reading.

use proptest::prelude::*;
use proptest::test_runner::{RngSeed, TestRunner};

use super::*;
use crate::store::samples;

const WINDOW: Span = Span::seconds(10);
const LIMITS: usize = 3;

#[derive(Clone, Copy, Debug)]
struct Limit {
    rule: Rule,
    owner: u16,
    mode: Mode,
    count_refused: bool,
    ban_after: Option<u64>,
}

#[derive(Clone, Copy, Debug)]
enum Step {
    Wait(Span),
    /// Requests `gap` apart, which meet the limits whose bits are set in `meets`.
    Send {
        meets: u8,
        cost: Amount,
        times: usize,
        gap: Span,
        will_retry: bool,
    },
    /// Settles one of the latest charges.
    Settle {
        back: usize,
        due: Amount,
    },
    Read {
        limit: usize,
        cost: Amount,
    },
    Adjust {
        limit: usize,
        adjustment: Adjustment,
    },
}

/// Memory first.
struct Pair {
    nodes: [Node; 2],
    limits: Vec<Limit>,
    open: Vec<[Settlement; 2]>,
}

impl Pair {
    fn check(&self, index: usize, cost: Amount) -> Check<'static> {
        let Limit { rule, owner, mode, count_refused, .. } = self.limits[index];
        let mut plain = check(owner, index as u16, rule);
        if let Rule::Quota { limit, .. } = rule {
            let start = self.nodes[0].0.now().align_down(WINDOW.times(3));
            plain.rule =
                Rule::Quota { limit, period: Period { start, end: start + WINDOW.times(3) } };
            plain.counter = CounterId::from_bits(plain.counter.bits() ^ start.micros() as u128);
            plain.ledger = quota(0).ledger;
        }
        Check { cost, mode, count_refused, ..plain }
    }

    fn ban(&self, index: usize) -> Option<Check<'static>> {
        let Limit { owner, ban_after, .. } = self.limits[index];
        let ban = Rule::Ban { after: rate(ban_after?, WINDOW), duration: WINDOW.times(2) };
        Some(Check { group: index as u16, ..check(owner, (LIMITS + index) as u16, ban) })
    }

    #[track_caller]
    fn agree<T: PartialEq + std::fmt::Debug>(&self, answer: impl Fn(usize, &Node) -> T) {
        assert_eq!(answer(0, &self.nodes[0]), answer(1, &self.nodes[1]));
    }

    fn take(&mut self, step: Step) {
        match step {
            Step::Wait(span) => self.nodes[0].wait(span),
            Step::Send { meets, cost, times, gap, will_retry } => (0..times).for_each(|_| {
                self.send(meets, cost, will_retry);
                self.nodes[0].wait(gap);
            }),
            Step::Settle { back, due } => {
                let Some(index) = self.open.len().checked_sub(back + 1) else { return };
                let both = self.open.remove(index);
                let is_slot = matches!(both[0].rule, Rule::Concurrent { .. });
                let due = if is_slot { Amount::ZERO } else { due };
                self.agree(|side, node| node.settle(Settlement { due, ..both[side] }));
            }
            Step::Read { limit, cost } => self.agree(|_, node| node.read(self.check(limit, cost))),
            Step::Adjust { limit, adjustment } => {
                for check in self.ban(limit).into_iter().chain([self.check(limit, Amount::ONE)]) {
                    self.agree(|_, node| node.adjust(check, adjustment));
                }
            }
        }
    }

    fn send(&mut self, meets: u8, cost: Amount, will_retry: bool) {
        let result = || (0..LIMITS).filter(|index| meets >> index & 1 == 1);
        let bans = result().filter_map(|index| self.ban(index));
        let checks: Vec<_> = result().map(|index| self.check(index, cost)).chain(bans).collect();
        let calls = self.nodes[1].calls();
        let [expected, found] = self.nodes.each_ref().map(|node| {
            block_on(node.0.admit(Batch { checks: &checks, will_retry }, node.0.now())).unwrap()
        });
        assert_eq!((expected.admitted, expected.now), (found.admitted, found.now));
        // A remembered refusal shows its counters as they were up to a second ago.
        let is_redis = matches!(self.nodes[1].0.backend, Backend::Redis(_));
        if is_redis && !found.admitted && self.nodes[1].calls() == calls {
            return assert!(expected.states.iter().all(|state| state.receipt.is_none()));
        }
        for (check, (expected, found)) in
            checks.iter().zip(expected.states.iter().zip(found.states))
        {
            let tokenless = found.receipt.map(|receipt| Receipt { token: 0, ..receipt });
            assert_eq!(*expected, CounterState { receipt: tokenless, ..found }, "{check:?}");
            if let (Some(first), Some(second)) = (expected.receipt, found.receipt)
                && !matches!(check.rule, Rule::Ban { .. })
            {
                let settlement = |receipt| Settlement::new(check, receipt, check.cost);
                self.open.push([first, second].map(settlement));
            }
        }
    }
}

fn limit(units: impl Strategy<Value = u64>, owners: u16) -> impl Strategy<Value = Limit> {
    let rule = (0..8u8, units, 1..40u64).prop_map(|(kind, units, refill)| {
        let limit = Amount::units(units);
        match kind {
            0 => Rule::Fixed(rate(units, WINDOW)),
            1 | 2 => {
                Rule::Bucket { rate: rate(refill * (1 + units / 40), WINDOW), capacity: limit }
            }
            3 => Rule::Quota { limit, period: MONTH },
            4 => Rule::Concurrent { limit },
            7 => Rule::FromFirst(rate(units, WINDOW)),
            _ => Rule::Sliding(rate(units, WINDOW)),
        }
    });
    let mode =
        prop_oneof![4 => Just(Mode::Enforce), 1 => Just(Mode::Shadow), 1 => Just(Mode::Meter)];
    (rule, 0..owners, mode, prop::bool::weighted(0.25), prop::option::weighted(0.2, 1..6u64))
        .prop_map(|(rule, owner, mode, count_refused, ban_after)| Limit {
            rule,
            owner,
            mode,
            count_refused,
            ban_after: ban_after.filter(|_| mode == Mode::Enforce),
        })
}

fn step(most_units: u64, most_times: usize) -> impl Strategy<Value = Step> {
    let cost = || samples::cost(most_units);
    let (wait, gap) = (samples::wait(WINDOW), samples::gap());
    let adjustment = prop_oneof![Just(Adjustment::Reset), cost().prop_map(Adjustment::Credit)];
    prop_oneof![
        6 => wait.prop_map(Step::Wait),
        10 => (1..8u8, cost(), 1..=most_times, gap, prop::bool::weighted(0.1)).prop_map(
            |(meets, cost, times, gap, will_retry)| Step::Send { meets, cost, times, gap, will_retry }
        ),
        6 => (0..6usize, prop_oneof![Just(Amount::ZERO), cost()])
            .prop_map(|(back, due)| Step::Settle { back, due }),
        2 => (0..LIMITS, cost()).prop_map(|(limit, cost)| Step::Read { limit, cost }),
        1 => (0..LIMITS, adjustment).prop_map(|(limit, adjustment)| Step::Adjust { limit, adjustment }),
    ]
}

/// `fresh` gives an empty store for each case. Large limits have `large_owners` owners: on a Cluster
/// a reservation that was given back can date a large window's entry later within its slot.
fn compare(cases: u32, large_owners: u16, fresh: impl Fn(u32) -> Setup) {
    let traffic = |limit: BoxedStrategy<Limit>, step: BoxedStrategy<Step>| {
        (prop::collection::vec(limit, LIMITS), prop::collection::vec(step, 10..40))
    };
    let large = prop_oneof![250..262u64, 300..3000u64, Just(Amount::MAX_RATE.floor())];
    let traffic = prop_oneof![
        4 => traffic(limit(0..12u64, 3).boxed(), step(4, 6).boxed()),
        1 => traffic(limit(large, large_owners).boxed(), step(90, 60).boxed()),
    ];
    let config = ProptestConfig { cases, rng_seed: RngSeed::Fixed(1), ..Default::default() };
    let config = ProptestConfig { failure_persistence: None, max_shrink_time: 20_000, ..config };
    let case = std::cell::Cell::new(0);
    let result = TestRunner::new(config).run(&traffic, |(limits, steps)| {
        let other = fresh(case.replace(case.get() + 1)).with(|settings| settings.leases = false);
        let memory = Setup { clock: other.clock.clone(), ..Setup::at("memory") };
        let mut pair = Pair { nodes: [memory.open(), other.open()], limits, open: Vec::new() };
        steps.into_iter().for_each(|step| pair.take(step));
        Ok(())
    });
    result.unwrap();
}

fn by_prefix(url: String) -> impl Fn(u32) -> Setup {
    move |case| Setup::at(&url).with(|settings| settings.prefix = format!("case-{case}"))
}

#[test]
fn the_embedded_store_decides_as_memory_does() {
    let folder = tempfile::TempDir::new().unwrap();
    compare(12, 3, |case| {
        Setup::at(&format!("{}/{case}", folder.path().display()))
            .with(|settings| settings.on_failure = OnFailure::Local)
    });
}

#[test]
fn redis_decides_as_memory_does() {
    let redis = Redis::start();
    compare(120, 3, by_prefix(redis.url()));
}

#[test]
fn a_cluster_decides_as_memory_does() {
    let cluster = Cluster::start();
    compare(40, 1, by_prefix(cluster.url()));
}
