//! The tests: a range of seeds on each store.

use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use tempfile::TempDir;

use super::config::{PeriodUnit, Quota, Route};
use super::history::{Call, Ending, History, Sender, Step};
use super::player::{Mismatch, Stage, play};
use crate::store::{Location, OnFailure, StoreSettings};
use crate::testing::servers::Redis;
use crate::testing::{alone, limit_files_to};
use crate::time::Span;

/// A run stops once so many seeds have failed.
const MAX_FAILURES: usize = 3;

/// `HEADGATE_SEEDS` is a number of seeds, or a range such as `41..42`.
pub fn seeds(usual: u64) -> Range<u64> {
    let Ok(text) = std::env::var("HEADGATE_SEEDS") else { return 0..usual };
    let (first, end) = text.split_once("..").unwrap_or(("0", &text));
    let number = |text: &str| text.parse().expect("HEADGATE_SEEDS is a number or a range");
    number(first)..number(end)
}

/// `attempt` must play a history on an empty store.
fn play_seeds(usual: u64, attempt: impl Fn(&History) -> Result<(), Mismatch>) {
    let attempt = |history: &History| {
        let played = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| attempt(history)));
        played.unwrap_or_else(|_| Err(Mismatch("it panicked".into())))
    };
    let report = |seed| {
        let mut history = History::from_seed(seed);
        let first = attempt(&history).err()?;
        history = history.shrunk(|shorter| attempt(shorter).is_err());
        let Mismatch(mismatch) = attempt(&history).err().unwrap_or(first);
        let steps: String = history.steps.iter().map(|step| format!("  {step:?}\n")).collect();
        let (policy, keys) = (history.config.policy_yaml(), history.config.keys_yaml());
        Some(format!("Seed {seed} fails.\n{policy}{keys}The shrunk history:\n{steps}{mismatch}\n"))
    };
    let failures: Vec<String> = seeds(usual).filter_map(report).take(MAX_FAILURES).collect();
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

fn stage(location: Location) -> Stage<'static> {
    Stage { settings: StoreSettings::at(location), nodes: 1, set_disk_full: None }
}

/// In memory where the machine has such a file system, since each history syncs many times.
fn folder() -> TempDir {
    TempDir::new_in("/dev/shm").or_else(|_| TempDir::new()).unwrap()
}

#[test]
fn in_memory() {
    play_seeds(300, |history| play(history, &stage(Location::Memory)));
}

/// In these, a counter is reset and then outlasts the period that it had at the time.
#[test]
fn alerts_follow_a_reset_into_a_longer_period() {
    for seed in [2517, 4165, 5603] {
        play(&History::from_seed(seed), &stage(Location::Memory)).unwrap();
    }
}

#[test]
fn alerts_are_not_sent_again_after_a_restart() {
    for seed in [6615, 8685] {
        let folder = folder();
        play(&History::from_seed(seed), &stage(Location::Folder(folder.path().into()))).unwrap();
    }
}

/// The counter's old window ends after the restart, and before its next request.
#[test]
fn a_longer_window_keeps_what_was_used_before_a_restart() {
    let folder = folder();
    play(&History::from_seed(8894), &stage(Location::Folder(folder.path().into()))).unwrap();
}

#[test]
fn in_a_folder() {
    play_seeds(60, |history| {
        let folder = folder();
        play(history, &stage(Location::Folder(folder.path().into())))
    });
}

fn play_on_a_disk_that_fills(history: &History) -> Result<(), Mismatch> {
    let folder = folder();
    let set_disk_full = |is_full: bool| limit_files_to(is_full.then_some(0));
    let stage = stage(Location::Folder(folder.path().into()));
    play(history, &Stage { set_disk_full: Some(&set_disk_full), ..stage })
}

#[test]
fn in_a_folder_whose_disk_fills() {
    alone(|| play_seeds(20, play_on_a_disk_that_fills));
}

#[test]
fn a_credit_that_cannot_be_saved_leaves_the_bill_on_its_terms() {
    alone(|| play_on_a_disk_that_fills(&History::from_seed(186)).unwrap());
}

/// Leases are off, since they let a node count late. The suite holds them to their own bounds.
fn two_nodes(redis: &Redis, prefix: String) -> Stage<'static> {
    let mut stage = Stage { nodes: 2, ..stage(Location::parse(&redis.url()).unwrap()) };
    let settings = &mut stage.settings;
    (settings.on_failure, settings.timeout) = (OnFailure::Deny, Span::seconds(30));
    (settings.prefix, settings.leases) = (prefix, false);
    stage
}

#[test]
fn on_redis_with_two_nodes() {
    let (redis, runs) = (Redis::start(), AtomicUsize::new(0));
    play_seeds(40, |history| {
        play(history, &two_nodes(&redis, format!("run{}", runs.fetch_add(1, Relaxed))))
    });
}

#[test]
fn a_request_that_ends_after_its_period_does_not_repeat_another_nodes_alert() {
    let mut config = History::from_seed(0).config;
    config.accounts = Default::default();
    config.plans[0].calls = Quota { units: 5, period: PeriodUnit::Month, overage: None };
    let sender = Sender { account: 0, key: 0, address: 0 };
    let call = |node, units| Call {
        sender,
        route: Route::Calls,
        units,
        reference: None,
        is_retry: false,
        node,
    };
    let ok = Ending::Answered { status: 200, cost: None };
    let steps = vec![
        Step::NearPeriodEnd(sender),
        Step::Start(call(1, 4)),
        Step::Send(call(0, 1), ok),
        Step::Wait { seconds: 400 },
        Step::Finish(0, ok),
    ];
    play(&History { config, steps }, &two_nodes(&Redis::start(), "late".into())).unwrap();
}
