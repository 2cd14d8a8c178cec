//! Tests through the `Store` contract: the same ones for every store, and then those of a fleet.

/// Makes each function a test on each store.
macro_rules! on_every_store {
    ($($behaviour:ident),+ $(,)?) => {
        on_every_store!(@on memory, (), |_| "memory".to_owned(), $($behaviour),+);
        on_every_store!(@on embedded, tempfile::TempDir::new().unwrap(),
            |folder: &tempfile::TempDir| folder.path().display().to_string(), $($behaviour),+);
        on_every_store!(@on redis, Redis::start(), Redis::url, $($behaviour),+);

        /// A Cluster takes seconds to form, so they share one.
        #[test]
        fn every_behaviour_holds_on_a_cluster() {
            let cluster = Cluster::start();
            $(
                let prefix = stringify!($behaviour);
                $behaviour(&Setup::at(&cluster.url()).with(|s| s.prefix = prefix.into()).open());
            )+
        }
    };
    (@on $store:ident, $start:expr, $location:expr, $($behaviour:ident),+) => {
        mod $store {
            use super::*;
            $(#[test]
            fn $behaviour() {
                let home = $start;
                super::$behaviour(&Setup::at(&$location(&home)).open());
            })+
        }
    };
}

mod access;
mod accounts;
mod behaviour;
mod billing;
mod comparison;
mod fleet;
mod fleet_billing;
mod format;
mod leases;
mod ledger_comparison;
mod outage;
mod primaries;
mod recovery;

mod startup;

use std::sync::{Arc, LazyLock};

use tokio::runtime::{Builder, Runtime};

use super::facade::Backend;
use super::*;
use crate::billing::{Currency, LedgerEntry, Price, Usage, UsageQuery};
use crate::limit::{Amount, Rate, Retry, Rule};
use crate::testing::{relay, servers, wait};
use crate::time::{Clock, ManualClock, Moment, Period, Span};
use servers::{Cluster, Redis, Watched};
use wait::{wait_for, wait_until};

const START: Moment = Moment::from_seconds(1_767_225_600);
/// January 2026.
const MONTH: Period = Period { start: START, end: Moment::from_seconds(1_769_904_000) };
const SECRET: &str = "the secret of the suite";
static ACME: LazyLock<Arc<str>> = LazyLock::new(|| "acme".into());
static MONTHLY: LazyLock<Arc<str>> = LazyLock::new(|| "monthly".into());

fn block_on<T>(future: impl Future<Output = T>) -> T {
    thread_local!(static RUNTIME: Runtime = Builder::new_current_thread().build().unwrap());
    RUNTIME.with(|runtime| runtime.block_on(future))
}

/// How to open a store, and the clock that all its nodes share.
#[derive(Clone)]
struct Setup {
    settings: StoreSettings,
    clock: Clock,
}

impl Setup {
    /// Neither a slow machine nor a fault can pass for a decision, unless a test says so.
    fn at(location: &str) -> Self {
        let mut settings = StoreSettings::at(Location::parse(location).unwrap());
        (settings.on_failure, settings.timeout) = (OnFailure::Deny, Span::seconds(30));
        Self { settings, clock: Clock::Manual(ManualClock::starting_at(START)) }
    }

    fn with(mut self, change: impl FnOnce(&mut StoreSettings)) -> Self {
        change(&mut self.settings);
        self
    }

    fn in_real_time(self) -> Self {
        Self { clock: Clock::system(), ..self }
    }

    fn try_open(&self, secret: &str) -> Result<Node, OpenError> {
        Store::open(&self.settings, Some(Secret::from_text(secret)), self.clock.clone()).map(Node)
    }

    fn open(&self) -> Node {
        self.try_open(SECRET).unwrap()
    }

    #[track_caller]
    fn refusal(&self, secret: &str) -> String {
        self.try_open(secret).err().expect("the store opened").to_string()
    }
}

/// A store whose calls block.
struct Node(Store);

impl Node {
    fn wait(&self, span: Span) {
        block_on(self.0.clock().sleep(span));
    }

    fn try_ask(&self, checks: &[Check<'_>]) -> Result<BatchDecision, Unavailable> {
        block_on(self.0.admit(Batch { checks, will_retry: false }, self.0.now()))
    }

    #[track_caller]
    fn ask(&self, checks: &[Check<'_>]) -> BatchDecision {
        self.try_ask(checks).unwrap()
    }

    /// How many of `times` requests in a row are admitted.
    #[track_caller]
    fn admitted(&self, checks: &[Check<'_>], times: usize) -> usize {
        (0..times).filter(|_| self.ask(checks).admitted).count()
    }

    /// Charges one check, and gives the settlement that makes its cost `due`.
    #[track_caller]
    fn charge(&self, check: Check<'_>, due: u64) -> Settlement {
        let receipt = self.ask(&[check]).states[0].receipt.unwrap();
        Settlement::new(&check, receipt, Amount::units(due))
    }

    fn settle(&self, settlement: Settlement) -> CounterStates {
        block_on(self.0.settle(&[settlement])).states
    }

    #[track_caller]
    fn read(&self, check: Check<'_>) -> CounterState {
        block_on(self.0.read(&[check])).unwrap()[0]
    }

    #[track_caller]
    fn used(&self, check: Check<'_>) -> u64 {
        self.read(check).used.floor()
    }

    #[track_caller]
    fn adjust(&self, check: Check<'_>, adjustment: Adjustment) -> CounterState {
        block_on(self.0.adjust(&check, adjustment, None)).unwrap().state
    }

    fn usage(&self, account: Option<&str>) -> Vec<Usage> {
        let query = UsageQuery { account: account.map(Into::into), ..UsageQuery::default() };
        block_on(self.0.usage(&query)).unwrap()
    }

    fn billed(&self) -> u64 {
        self.usage(None).iter().map(|usage| usage.used.floor()).sum()
    }

    fn calls(&self) -> u64 {
        self.0.health().calls
    }

    fn wait_until_available(&self, available: bool) {
        wait_until("the store's health to change", || self.0.health().available == available);
    }
}

/// The counter `number` of an owner, in a group of its own.
fn check(owner: u16, number: u16, rule: Rule) -> Check<'static> {
    let hash = (u128::from(number) + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15_f39c_c060_5ced_c835);
    Check {
        counter: CounterId::new(owner, hash),
        overflow: None,
        rule,
        cost: Amount::ONE,
        mode: Mode::Enforce,
        count_refused: false,
        group: number,
        ledger: None,
    }
}

fn costing(units: u64, check: Check<'_>) -> Check<'_> {
    Check { cost: Amount::units(units), ..check }
}

fn rate(units: u64, window: Span) -> Rate {
    Rate { units: Amount::units(units), window }
}

fn per_minute(units: u64) -> Rule {
    Rule::Sliding(rate(units, Span::MINUTE))
}

fn slots(limit: u64) -> Check<'static> {
    check(1, 90, Rule::Concurrent { limit: Amount::units(limit) })
}

/// A quota billed to `acme`. Its period outlasts any test, on either clock.
fn quota(limit: u64) -> Check<'static> {
    quota_in(Period { start: START, end: START + Span::DAY.times(36_500) }, limit)
}

fn quota_in(period: Period, limit: u64) -> Check<'static> {
    Check {
        ledger: Some(samples::entry(&ACME, &MONTHLY, "1")),
        ..check(1, 91, Rule::Quota { limit: Amount::units(limit), period })
    }
}

/// One of each kind, with a limit of 3.
fn every_kind() -> [Check<'static>; 6] {
    let three = rate(3, Span::MINUTE);
    [
        check(1, 1, Rule::Sliding(three)),
        check(2, 2, Rule::Fixed(three)),
        check(3, 3, Rule::Bucket { rate: three, capacity: three.units }),
        quota_in(MONTH, 3),
        slots(3),
        Check { group: 1, ..check(1, 4, Rule::Ban { after: three, duration: Span::HOUR }) },
    ]
}

fn document(name: &str, text: &str, lasts: Span) -> Document {
    Document { name: name.into(), text: text.into(), expires: START + lasts }
}
