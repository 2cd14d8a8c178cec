//! Random traffic on random limits, with each decision compared to the brute-force model's.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::model::{Kind, Limit, Model, WINDOW};
use super::*;
use crate::limit::Retry;
use crate::store::{CounterState, samples};

#[derive(Clone, Copy, Debug)]
enum Step {
    Wait(Span),
    /// Requests `gap` apart, which meet the limits whose bits are set in `meets`.
    Send {
        meets: u8,
        cost: Amount,
        times: usize,
        gap: Span,
    },
    /// One request, and if it is refused, another when it was told to come back.
    Obey {
        meets: u8,
        cost: Amount,
    },
    /// Takes back one of the latest charges.
    Refund(usize),
    Sweep,
}

struct Open {
    model: usize,
    charge: usize,
    check: Check<'static>,
    receipt: Receipt,
}

struct World {
    tables: Tables,
    models: Vec<Model>,
    open: Vec<Open>,
    now: Moment,
}

impl World {
    fn new(limits: &[Limit]) -> Self {
        let models = (0..).zip(limits).map(|(number, limit)| Model::new(number, *limit)).collect();
        Self { tables: tables(1000), models, open: Vec::new(), now: START }
    }

    fn take(&mut self, step: Step) {
        match step {
            Step::Wait(span) => self.now = self.now + span,
            Step::Send { meets, cost, times, gap } => (0..times).for_each(|_| {
                self.send(meets, cost);
                self.now = self.now + gap;
            }),
            Step::Obey { meets, cost } => self.obey(meets, cost),
            Step::Refund(back) => self.refund(back),
            Step::Sweep => self.tables.sweep(self.now),
        }
    }

    /// The limits that a request meets, and its checks: theirs in order, and then their bans'.
    fn checks(&self, meets: u8, cost: Amount) -> (Vec<usize>, Vec<Check<'static>>) {
        let result: Vec<_> = (0..self.models.len()).filter(|at| meets >> at & 1 == 1).collect();
        let limits = result.iter().map(|&at| self.models[at].check(cost, self.now));
        let bans = result.iter().filter_map(|&at| self.models[at].ban_check());
        let checks = limits.chain(bans).collect();
        (result, checks)
    }

    fn send(&mut self, meets: u8, cost: Amount) -> BatchDecision {
        let (now, (result, checks)) = (self.now, self.checks(meets, cost));
        let decision = ask(&self.tables, &checks, now);
        let banned = result.iter().any(|&at| self.models[at].is_banned(now));
        let limits = || checks.iter().zip(&decision.states).take(result.len());
        let refuses = limits().any(|(check, state)| check.mode == Mode::Enforce && !state.fits);
        assert_eq!(decision.admitted, !banned && !refuses);

        for (&at, (check, state)) in result.iter().zip(limits()) {
            let model = &mut self.models[at];
            assert_fit_is_right(model, cost, state, now);
            let due = match decision.admitted {
                true => state.fits || check.mode == Mode::Meter || check.count_refused,
                false => check.count_refused && !banned,
            };
            assert_eq!(state.receipt.is_some(), due && !cost.is_zero(), "all or nothing");
            if let Some(receipt) = state.receipt {
                let charge = model.charge(cost, now);
                let open = Open { model: at, charge, check: *check, receipt };
                self.open.extend(Some(open).filter(|_| state.fits));
            }
            if !decision.admitted && !banned && !state.fits {
                model.strike(now);
            }
            assert!(model.used(now).contains(&state.used), "{state:?} {:?}", model.used(now));
        }
        decision
    }

    fn obey(&mut self, meets: u8, cost: Amount) {
        let (_, checks) = self.checks(meets, cost);
        let decision = self.send(meets, cost);
        let enforced = || {
            let all = checks.iter().zip(&decision.states);
            all.filter(|(check, state)| check.mode == Mode::Enforce && state.retry != Retry::Now)
        };
        let Some((check, state)) = enforced().max_by_key(|(_, state)| state.retry) else {
            return assert!(decision.admitted, "refused, and told to come back now");
        };
        let Retry::At(moment) = state.retry else {
            return assert!(cost > check.rule.limit(), "told never to come back");
        };
        assert!(moment > self.now, "told to wait no time");
        // Nobody can know when a request in flight will end.
        if !enforced().any(|(check, _)| matches!(check.rule, Rule::Concurrent { .. })) {
            let just_before = moment - Span::from_micros(1);
            assert!(!self.tables.read(check, just_before).fits, "told to wait too long");
            self.now = moment;
            assert!(self.send(meets, cost).admitted, "refused after waiting as told");
        }
    }

    fn refund(&mut self, back: usize) {
        let Some(index) = self.open.len().checked_sub(back + 1) else { return };
        let Open { model, charge, check, receipt } = self.open.remove(index);
        let model = &mut self.models[model];
        // A bucket does not know how much of an earlier charge it has refilled, so it is tested apart.
        if !matches!(model.limit.kind, Kind::Bucket { .. }) || receipt.at == self.now {
            refund(&self.tables, &check, receipt, self.now);
            model.refund(charge, self.now);
        }
    }
}

fn assert_fit_is_right(model: &Model, cost: Amount, state: &CounterState, now: Moment) {
    let (used, limit) = (model.used(now), Amount::units(model.limit.units));
    if state.fits {
        assert!(cost.is_zero() || *used.start() + cost <= limit, "over: {used:?}");
    } else {
        assert!(!cost.is_zero() && *used.end() + cost > limit, "under: {used:?}");
    }
}

fn limit(units: impl Strategy<Value = u64>) -> impl Strategy<Value = Limit> {
    let kind = prop_oneof![
        4 => Just(Kind::Sliding),
        1 => Just(Kind::Fixed),
        2 => (1..40u64).prop_map(|units_per_window| Kind::Bucket { units_per_window }),
        1 => Just(Kind::Quota),
        1 => Just(Kind::Concurrent),
    ];
    let mode =
        prop_oneof![4 => Just(Mode::Enforce), 1 => Just(Mode::Shadow), 1 => Just(Mode::Meter)];
    let ban_after = prop::option::weighted(0.2, 1..6u64);
    (kind, units, mode, prop::bool::weighted(0.25), ban_after).prop_map(
        |(kind, units, mode, count_refused, ban_after)| Limit {
            kind,
            units,
            mode,
            count_refused: count_refused && kind != Kind::Concurrent,
            ban_after: ban_after.filter(|_| mode == Mode::Enforce),
        },
    )
}

fn step(most_units: u64, most_times: usize) -> impl Strategy<Value = Step> {
    let cost = || samples::cost(most_units);
    let (wait, gap) = (samples::wait(WINDOW), samples::gap());
    prop_oneof![
        3 => wait.prop_map(Step::Wait),
        4 => (1..8u8, cost(), 1..=most_times, gap)
            .prop_map(|(meets, cost, times, gap)| Step::Send { meets, cost, times, gap }),
        2 => (1..8u8, cost()).prop_map(|(meets, cost)| Step::Obey { meets, cost }),
        3 => (0..6usize).prop_map(Step::Refund),
        1 => Just(Step::Sweep),
    ]
}

fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig { cases, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() }
}

proptest! {
    #![proptest_config(seeded(400))]

    #[test]
    fn small_limits_decide_as_the_model_does(
        limits in prop::collection::vec(limit(0..12u64), 1..=3),
        steps in prop::collection::vec(step(4, 6), 1..60),
    ) {
        let mut world = World::new(&limits);
        steps.into_iter().for_each(|step| world.take(step));
    }

    #[test]
    fn a_late_refund_to_a_bucket_gives_back_no_more_than_was_charged(
        cost in 1..=10u64,
        later in 0..2 * WINDOW.micros(),
    ) {
        let tables = tables(10);
        let rule = Rule::Bucket { rate: rate(10, WINDOW), capacity: Amount::units(10) };
        let first = Check { cost: Amount::units(cost), ..check(id(0, 1), rule) };
        let receipt = ask(&tables, &[first], START).states[0].receipt.unwrap();
        let now = START + Span::from_micros(later);
        let before = admitted(&tables, check(id(0, 1), rule), 20, now) as u64;
        refund(&tables, &first, receipt, now);
        let after = admitted(&tables, check(id(0, 1), rule), 20, now) as u64;
        prop_assert!(before + after >= 10 && after <= cost);
        prop_assert!(after == 0 || later < WINDOW.micros());
    }
}

proptest! {
    #![proptest_config(seeded(32))]

    #[test]
    fn large_limits_decide_as_the_model_does_within_a_256th_of_a_window(
        limits in prop::collection::vec(limit(prop_oneof![250..262u64, 300..3000u64]), 1..=2),
        steps in prop::collection::vec(step(30, 200), 10..30),
    ) {
        let mut world = World::new(&limits);
        steps.into_iter().for_each(|step| world.take(step));
    }
}

/// The moments at which a flood of three windows is admitted.
fn flood(rule: Rule, gap: Span) -> Vec<Moment> {
    let tables = tables(10);
    let moments = (0..).map(|step| START + gap.times(step));
    let moments = moments.take_while(|now| *now < START + Span::seconds(3));
    moments.filter(|now| ask(&tables, &[check(id(0, 1), rule)], *now).admitted).collect()
}

#[test]
fn a_flood_gets_the_limit_and_no_more_in_any_interval() {
    for units in [1, 20, 256, 257, 5000] {
        let admitted = flood(Rule::Sliding(rate(units, Span::SECOND)), Span::from_micros(97));
        assert_eq!(admitted.len() as u64, 3 * units);
        let spans = admitted.windows(units as usize + 1).map(|run| run[run.len() - 1] - run[0]);
        assert!(spans.min().unwrap() >= Span::SECOND, "{units}/s");
    }
}

#[test]
fn a_caller_exactly_at_a_limit_of_256_is_never_refused() {
    let gap = Span::from_micros(3906);
    let rule = Rule::Sliding(rate(256, gap.times(256)));
    assert_eq!(flood(rule, gap).len(), 769);
}

#[test]
fn a_clock_that_steps_back_admits_no_more() {
    let minute = rate(5, Span::MINUTE);
    let bucket = Rule::Bucket { rate: minute, capacity: Amount::units(5) };
    for rule in [Rule::Sliding(minute), Rule::Fixed(minute), bucket] {
        let (tables, check) = (tables(10), check(id(0, 1), rule));
        let moments = [START, START - Span::HOUR, START + Span::SECOND];
        assert_eq!(moments.map(|now| admitted(&tables, check, 3, now)), [3, 2, 0], "{rule:?}");
    }
}

#[test]
fn a_sweep_at_a_periods_end_does_not_refill_a_request_that_began_in_it() {
    let (tables, check) = (tables(10), check(id(0, 1), quota(1)));
    assert_eq!(admitted(&tables, check, 2, START), 1);
    tables.sweep(TODAY.end);
    assert_eq!(admitted(&tables, check, 1, TODAY.end - Span::millis(1)), 0);
}
