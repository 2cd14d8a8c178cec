//! How much of a counter's overage was spent on which terms.
//!
//! A *run* is a series of charges on equal terms. The open run's overage is not written down: it is
//! the count, less the greater of the allowance and the count at which the run began. So a charge on
//! unchanged terms only adds to the count. When the terms change, the run's overage becomes entries.
//! A reset ends the run too, so a charge's run also tells whether it is still in the count.
//!
//! The count is the store's, and is passed in as `used`. `store/redis/protocol/lua/ledger.lua`
//! makes the same changes inside Redis, and the store suite compares the two.

use std::fmt::Write;

use super::money::{Currency, Money, Price};
use super::tariff::Tariff;
use super::terms::{BillingTerms, PlanName};
use crate::limit::Amount;

/// Past this many entries, the oldest runs are merged with others on equal terms. That bounds a
/// ledger by the number of different terms, even if two keys on two plans take turns.
const MAX_SEPARATE_ENTRIES: usize = 16;
/// The run of a merged entry, and of a charge whose run is not known.
const NO_RUN: u32 = 0;
const FIRST_RUN: u32 = 1;

/// Where a charge went in a ledger, so that a refund can take back its own units.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LedgerPosition {
    /// Zero for a charge from a lease or in an outage, which reaches the ledger later.
    pub run: u32,
    /// How many of its units were overage.
    pub overage: Amount,
}

/// The overage that was spent at one price on one plan.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BillLine {
    pub plan: Option<PlanName>,
    pub units: Amount,
    pub price: Price,
    pub amount: Money,
}

/// Overage that one run spent in one tier, with none of another run's in between.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct RunTotal {
    run: u32,
    terms: BillingTerms,
    tier: usize,
    units: Amount,
    /// Overage that credit has paid for. It is not in `units`.
    forgiven: Amount,
}

impl RunTotal {
    fn line(&self) -> Option<BillLine> {
        let tier = self.terms.tariff?.tiers().get(self.tier).filter(|_| !self.units.is_zero())?;
        let (price, amount) = (tier.price.clone(), tier.price.of(self.units));
        Some(BillLine { plan: self.terms.plan, units: self.units, price, amount })
    }
}

/// The terms, credit and overage of one billed counter.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ledger {
    /// Those of the open run.
    pub terms: BillingTerms,
    /// All that was granted in the period.
    pub credit: Amount,
    run: u32,
    /// The run that the latest reset opened, or [`NO_RUN`]. Earlier runs' charges have been cleared.
    reset_run: u32,
    /// The part of the count that the open run is not to price.
    run_start: Amount,
    /// Oldest first.
    entries: Vec<RunTotal>,
}

impl Ledger {
    pub fn new(terms: BillingTerms) -> Self {
        let (credit, run_start) = (Amount::ZERO, Amount::ZERO);
        Self { terms, credit, run: FIRST_RUN, reset_run: NO_RUN, run_start, entries: Vec::new() }
    }

    pub fn with_credit(self, credit: Amount) -> Self {
        Self { credit, ..self }
    }

    /// The count at which overage begins under `quota`.
    #[inline]
    pub fn allowed(&self, quota: Amount) -> Amount {
        quota + (self.credit - self.spent_credit(quota))
    }

    /// Credit that forgave overage past a smaller quota is spent, and does not raise this one.
    /// Past this quota or a larger one, the forgiven units are still in the count that it must cover.
    /// The deduction is at most the quota's increase, so a larger quota never allows less.
    #[inline]
    fn spent_credit(&self, quota: Amount) -> Amount {
        if self.entries.is_empty() {
            return Amount::ZERO;
        }
        let below = |quota| {
            let has_forgiven = self.entries.iter().filter(|entry| !entry.forgiven.is_zero());
            has_forgiven.filter(move |entry| entry.terms.quota < quota)
        };
        let forgiven_below = |quota| below(quota).map(|entry| entry.forgiven).sum::<Amount>();
        let smaller = below(quota).map(|entry| entry.terms.quota);
        let bounds = smaller.map(|smaller| (quota - smaller) + forgiven_below(smaller));
        bounds.fold(forgiven_below(quota), Amount::min)
    }

    fn open_overage(&self, used: Amount) -> Amount {
        used - self.run_start.max(self.allowed(self.terms.quota))
    }

    /// The period's overage, priced or not.
    pub fn overage(&self, used: Amount) -> Amount {
        self.closed_overage() + self.open_overage(used)
    }

    fn closed_overage(&self) -> Amount {
        self.entries.iter().map(|entry| entry.units).sum()
    }

    fn open_entries(&self, used: Amount) -> impl Iterator<Item = RunTotal> + use<> {
        let (run, terms, units) = (self.run, self.terms, self.open_overage(used));
        let earlier = self.closed_overage();
        let priced = terms.tariff.into_iter().flat_map(move |tariff| tariff.split(earlier, units));
        let unpriced = (terms.tariff.is_none() && !units.is_zero()).then_some((0, units));
        let entry =
            move |(tier, units)| RunTotal { run, terms, tier, units, forgiven: Amount::ZERO };
        priced.chain(unpriced).map(entry)
    }

    /// The priced overage, oldest first. A plan and a price can have several lines.
    pub fn lines(&self, used: Amount) -> impl Iterator<Item = BillLine> {
        self.entries.iter().copied().chain(self.open_entries(used)).filter_map(|entry| entry.line())
    }

    fn amount_in(&self, currency: Currency, used: Amount) -> Money {
        let mut sum = Money::default();
        for line in self.lines(used).filter(|line| line.price.currency == currency) {
            sum += &line.amount;
        }
        sum
    }

    /// The highest count that requests on this quota and tariff may reach: the allowance, and as
    /// much overage as the cap still pays for.
    pub fn ceiling(&self, quota: Amount, tariff: Tariff, used: Amount) -> Amount {
        let spent = self.amount_in(tariff.currency(), used);
        used.max(self.allowed(quota)) + tariff.units_within_cap(self.overage(used), &spent)
    }

    /// Where the latest charge went, given its cost and the count after it.
    #[inline]
    pub fn position(&self, cost: Amount, used: Amount) -> LedgerPosition {
        LedgerPosition { run: self.run, overage: cost.min(self.open_overage(used)) }
    }

    /// Ends the open run, and opens one on `terms`.
    pub fn switch(&mut self, terms: BillingTerms, used: Amount) {
        self.close(used);
        self.terms = terms;
        self.next_run();
    }

    fn next_run(&mut self) {
        if self.run == u32::MAX {
            (self.run, self.reset_run) = (FIRST_RUN, NO_RUN);
        }
        self.run += 1;
    }

    /// Whether a reset has taken this charge out of the count, so that there is nothing to correct.
    pub fn has_cleared(&self, position: LedgerPosition) -> bool {
        position.run != NO_RUN && position.run < self.reset_run
    }

    /// Writes down the open run's overage so far, so that nothing later changes its price.
    fn close(&mut self, used: Amount) {
        self.open_entries(used).for_each(|entry| self.record(entry));
        self.run_start = used;
    }

    fn record(&mut self, new: RunTotal) {
        add_entry(&mut self.entries, new, true);
        let separate = || self.entries.iter().filter(|entry| entry.run != NO_RUN);
        if separate().count() > MAX_SEPARATE_ENTRIES {
            // With no older run left to merge, the open run's own entries are merged by tier.
            let oldest = separate().map(|entry| entry.run).find(|run| *run != self.run);
            for entry in std::mem::take(&mut self.entries) {
                let run = if Some(entry.run) == oldest { NO_RUN } else { entry.run };
                add_entry(&mut self.entries, RunTotal { run, ..entry }, oldest.is_some());
            }
        }
    }

    /// Call before the count goes from `used` to `new_used` for a charge that was made on `terms`.
    /// Returns whether the ledger changed.
    pub fn settle(
        &mut self,
        terms: BillingTerms,
        position: LedgerPosition,
        used: Amount,
        new_used: Amount,
    ) -> bool {
        // A later run than the open one is that of a reset which could not be saved.
        let is_open = terms == self.terms && (position.run == NO_RUN || position.run >= self.run);
        if new_used >= used {
            if new_used == used || terms == self.terms {
                return false;
            }
            self.close(used);
            let open = (self.terms, self.run);
            (self.terms, self.run) = (terms, position.run);
            self.close(new_used);
            (self.terms, self.run) = open;
            return true;
        }
        let refund = used - new_used;
        let own_overage = refund.min(position.overage);
        if is_open {
            let (run, open) = (self.run, self.open_overage(used));
            let taken = self.take(refund - open, own_overage - open, |entry| entry.run == run);
            let start = self.run_start;
            self.run_start = start.min(new_used);
            return taken || start > new_used;
        }
        self.close(used);
        let run = position.run;
        if run != NO_RUN && self.entries.iter().any(|entry| entry.run == run) {
            self.take(refund, own_overage, |entry| entry.run == run);
        } else {
            let may_hold = |entry: &RunTotal| run == NO_RUN || entry.run == NO_RUN;
            self.take(own_overage, own_overage, |entry| entry.terms == terms && may_hold(entry));
        }
        self.run_start = new_used;
        true
    }

    /// Takes up to `units` off the chosen entries, latest first. If they hold less than the refund's
    /// `own_overage`, credit has forgiven the rest, and now forgives other overage. Returns whether
    /// an entry changed.
    fn take(
        &mut self,
        units: Amount,
        own_overage: Amount,
        chosen: impl Fn(&RunTotal) -> bool,
    ) -> bool {
        let mut take_from = |field: fn(&mut RunTotal) -> &mut Amount, wanted: Amount| {
            let mut left = wanted;
            for held in self.entries.iter_mut().rev().filter(|entry| chosen(entry)).map(field) {
                (*held, left) = (*held - left, left - *held);
            }
            wanted - left
        };
        let taken = take_from(|entry| &mut entry.units, units);
        let freed = take_from(|entry| &mut entry.forgiven, own_overage - taken);
        self.forgive_entries(freed);
        !(taken + freed).is_zero()
    }

    /// Spends `credit` on the entries' overage, latest first.
    fn forgive_entries(&mut self, credit: Amount) {
        let mut left = credit;
        for entry in self.entries.iter_mut().rev() {
            let forgiven = left.min(entry.units);
            (entry.units, left) = (entry.units - forgiven, left - forgiven);
            entry.forgiven += forgiven;
        }
    }

    /// Forgives the latest overage first. What is left raises the quota.
    pub fn add_credit(&mut self, credit: Amount, used: Amount) {
        let in_open_run = credit.min(self.open_overage(used));
        if self.run_start > self.allowed(self.terms.quota) {
            // The run began past its allowance, so raising that alone would forgive nothing.
            self.run_start += in_open_run;
        }
        self.forgive_entries(credit - in_open_run);
        if !in_open_run.is_zero() {
            let (run, terms) = (self.run, self.terms);
            self.record(RunTotal {
                run,
                terms,
                tier: 0,
                units: Amount::ZERO,
                forgiven: in_open_run,
            });
        }
        self.credit += credit;
    }

    /// Call when the count is set to zero. All the credit then raises the quota.
    pub fn reset(&mut self) {
        self.entries.clear();
        self.next_run();
        (self.reset_run, self.run_start) = (self.run, Amount::ZERO);
    }

    /// The stored form of all but the terms and the credit, which is empty until either changes
    /// what is owed. Amounts are in millionths.
    ///
    /// ```text
    /// RUN RUN_START SPENT_CREDIT [RESET_RUN]
    /// RUN TIER UNITS FORGIVEN TERMS      (a line for each entry)
    /// ```
    pub fn encode_history(&self) -> String {
        if self.run == FIRST_RUN && self.run_start.is_zero() && self.entries.is_empty() {
            return String::new();
        }
        let (start, spent) = (self.run_start, self.spent_credit(self.terms.quota));
        let mut text = format!("{} {} {}", self.run, start.millionths(), spent.millionths());
        if self.reset_run != NO_RUN {
            // Writing to a string cannot fail.
            _ = write!(text, " {}", self.reset_run);
        }
        for RunTotal { run, terms, tier, units, forgiven } in &self.entries {
            let (units, forgiven) = (units.millionths(), forgiven.millionths());
            _ = write!(text, "\n{run} {tier} {units} {forgiven} {terms}");
        }
        text
    }

    pub fn decode(terms: BillingTerms, credit: Amount, history: &str) -> Option<Self> {
        let mut ledger = Self::new(terms).with_credit(credit);
        if history.is_empty() {
            return Some(ledger);
        }
        let mut lines = history.split('\n');
        let mut header = lines.next()?.split(' ');
        ledger.run = header.next()?.parse().ok()?;
        ledger.run_start = Amount::parse_millionths(header.next()?)?;
        ledger.reset_run = header.nth(1).map_or(Ok(NO_RUN), str::parse).ok()?;
        ledger.entries = lines.map(decode_entry).collect::<Option<_>>()?;
        Some(ledger)
    }
}

/// Credit forgives the latest overage first. So under `keeps_order`, a run's units do not join its
/// earlier ones if other overage came in between, as it does when an earlier run is settled late.
fn add_entry(entries: &mut Vec<RunTotal>, new: RunTotal, keeps_order: bool) {
    let key = |entry: &RunTotal| (entry.run, entry.terms, entry.tier);
    let is_ordered = keeps_order && new.run != NO_RUN && !new.units.is_zero();
    let latest_overage = entries.iter().rposition(|entry| !entry.units.is_zero());
    let first = latest_overage.filter(|_| is_ordered).unwrap_or(0);
    match entries[first..].iter_mut().rfind(|entry| key(entry) == key(&new)) {
        Some(entry) => {
            entry.units += new.units;
            entry.forgiven += new.forgiven;
        }
        None => entries.push(new),
    }
}

fn decode_entry(line: &str) -> Option<RunTotal> {
    let mut fields = line.splitn(5, ' ');
    let entry = RunTotal {
        run: fields.next()?.parse().ok()?,
        tier: fields.next()?.parse().ok()?,
        units: Amount::parse_millionths(fields.next()?)?,
        forgiven: Amount::parse_millionths(fields.next()?)?,
        terms: BillingTerms::decode(fields.next()?)?,
    };
    (entry.tier < entry.terms.tariff.map_or(1, |tariff| tariff.tiers().len())).then_some(entry)
}
