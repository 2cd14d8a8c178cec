//! The rules of a bill, on every store.

use super::*;
use crate::billing::{GroupBy, Periods, PlanName, Tariff, Tier, day_rows, rows};
use crate::store::samples::{FIRST_DAY, usd};
use crate::time::Day;

on_every_store!(
    a_downgrade_prices_only_later_units,
    a_refunded_call_reprices_nothing,
    an_upgrade_keeps_what_was_owed,
    a_price_that_is_rolled_back_prices_only_its_own_units,
    two_keys_on_two_plans_each_pay_their_own_price,
    a_refund_takes_back_its_own_units_at_their_price,
    a_late_settlement_is_priced_by_its_requests_terms,
    credit_forgives_the_latest_overage_first,
    credit_goes_by_when_overage_was_settled,
    credit_that_is_left_outlasts_a_change_of_price,
    a_larger_quota_never_allows_less,
    a_refund_gives_back_the_credit_that_forgave_it,
    credit_that_a_refund_frees_forgives_other_overage,
    a_cost_that_the_count_cannot_hold_is_refused,
    a_correction_after_a_reset_leaves_the_new_count_alone,
    tiers_go_by_the_periods_overage_so_far,
    a_cap_refuses_the_request_that_would_pass_it,
    a_cap_is_exact_across_threads,
    a_balance_never_resets_or_expires,
    days_add_up_to_the_count,
    a_closed_month_outlasts_a_year_with_the_same_start,
    an_open_month_carries_on_as_a_year,
    a_month_that_ends_before_the_years_first_charge_stays_closed,
    an_adjustment_with_a_token_applies_once,
    usage_comes_in_pages_by_account,
    a_summary_has_each_current_bill_once,
);

/// A request of one unit on `plan`, which meters its overage unless it has a cap.
pub fn on(plan: &str, limit: u64, tariff: Tariff) -> Check<'static> {
    let check = quota_in(MONTH, limit);
    let entry = LedgerEntry {
        plan: Some(PlanName::new(plan)),
        tariff: Some(tariff),
        ..check.ledger.unwrap()
    };
    let mode = if tariff.cap().is_some() { Mode::Enforce } else { Mode::Meter };
    Check { ledger: Some(entry), mode, ..check }
}

pub fn flat(price: &str) -> Tariff {
    Tariff::flat(usd(price))
}

/// `first` each for ten units, and then `rest` each.
pub fn tiered(first: &str, rest: &str, cap: Option<u64>) -> Tariff {
    let tier =
        |up_to: Option<u64>, price| Tier { up_to: up_to.map(Amount::units), price: usd(price) };
    Tariff::new(vec![tier(Some(10), first), tier(None, rest)], cap.map(Amount::units)).unwrap()
}

pub fn pro() -> Check<'static> {
    on("pro", 10, flat("1"))
}

pub fn biz() -> Check<'static> {
    on("biz", 100, flat("0.5"))
}

pub fn on_day(day: i32, check: Check<'static>) -> Check<'static> {
    let entry = LedgerEntry { day: Day(FIRST_DAY.0 + day), ..check.ledger.unwrap() };
    Check { ledger: Some(entry), ..check }
}

fn in_period(period: Period, check: Check<'static>) -> Check<'static> {
    Check { rule: Rule::Quota { limit: check.rule.limit(), period }, ..check }
}

fn credit(units: u64) -> Adjustment {
    Adjustment::Credit(Amount::units(units))
}

const YEAR: Period = Period { start: START, end: Moment::from_seconds(1_798_761_600) };

impl Node {
    #[track_caller]
    pub fn spend(&self, check: Check<'_>, units: u64) {
        assert!(self.ask(&[costing(units, check)]).admitted);
    }

    /// Each line of each row, as `PLAN UNITS AMOUNT`.
    pub fn lines(&self) -> Vec<String> {
        let lines = rows(&self.usage(None), GroupBy::Account).into_iter().flat_map(|row| row.lines);
        let plan = |plan: Option<PlanName>| plan.map_or("-", PlanName::as_str);
        lines.map(|line| format!("{} {} {}", plan(line.plan), line.units, line.amount)).collect()
    }

    pub fn days(&self) -> Vec<(i32, u64)> {
        let days = day_rows(&self.usage(None));
        days.iter().map(|row| (row.day.0 - FIRST_DAY.0, row.used.floor())).collect()
    }
}

fn a_downgrade_prices_only_later_units(node: &Node) {
    node.spend(biz(), 90);
    node.spend(pro(), 1);
    assert_eq!(node.lines(), ["pro 1 1.00"]);
}

fn a_refunded_call_reprices_nothing(node: &Node) {
    node.spend(biz(), 90);
    node.settle(node.charge(pro(), 0));
    assert_eq!((node.lines().len(), node.billed()), (0, 90));
}

fn an_upgrade_keeps_what_was_owed(node: &Node) {
    node.spend(pro(), 30);
    node.spend(biz(), 70);
    assert_eq!(node.lines(), ["pro 20 20.00"]);
    node.spend(biz(), 4);
    assert_eq!(node.lines(), ["pro 20 20.00", "biz 4 2.00"]);
}

fn a_price_that_is_rolled_back_prices_only_its_own_units(node: &Node) {
    node.spend(pro(), 30);
    node.spend(on("pro", 10, flat("100")), 1);
    node.spend(pro(), 5);
    assert_eq!(node.lines(), ["pro 25 25.00", "pro 1 100.00"]);
}

fn two_keys_on_two_plans_each_pay_their_own_price(node: &Node) {
    let early = [0; 2].map(|_| node.charge(pro(), 0));
    node.spend(pro(), 8);
    node.spend(biz(), 1);
    let late = node.charge(pro(), 0);
    for _ in 0..60 {
        node.spend(biz(), 1);
        node.spend(pro(), 1);
    }
    assert_eq!(node.lines(), ["pro 61 61.00", "biz 16 8.00"]);
    node.settle(early[0]);
    assert_eq!(node.lines(), ["pro 61 61.00", "biz 16 8.00"]);
    node.settle(late);
    assert_eq!(node.lines(), ["pro 60 60.00", "biz 16 8.00"]);
}

fn a_refund_takes_back_its_own_units_at_their_price(node: &Node) {
    let included = node.charge(costing(10, pro()), 0);
    let dear = node.charge(costing(3, on("pro", 10, flat("2"))), 1);
    node.spend(on("pro", 10, flat("3")), 1);
    node.settle(dear);
    assert_eq!(node.lines(), ["pro 1 2.00", "pro 1 3.00"]);
    node.settle(included);
    assert_eq!((node.lines(), node.billed()), (vec!["pro 1 2.00".into(), "pro 1 3.00".into()], 2));
}

fn a_late_settlement_is_priced_by_its_requests_terms(node: &Node) {
    node.spend(pro(), 10);
    let reserved = node.charge(pro(), 5);
    node.spend(biz(), 1);
    node.settle(reserved);
    assert_eq!(node.lines(), ["pro 5 5.00"]);
    assert_eq!(node.usage(None)[0].allowed(), Some(Amount::units(100)));
    let included = node.charge(biz(), 50);
    node.spend(pro(), 1);
    node.settle(included);
    assert_eq!((node.lines(), node.billed()), (vec!["pro 6 6.00".into()], 67));
}

fn credit_forgives_the_latest_overage_first(node: &Node) {
    node.spend(pro(), 30);
    node.spend(biz(), 80);
    node.adjust(biz(), credit(4));
    assert_eq!(node.lines(), ["pro 20 20.00", "biz 6 3.00"]);
    node.adjust(biz(), credit(11));
    assert_eq!(node.lines(), ["pro 15 15.00"]);
    assert_eq!(node.adjust(biz(), credit(18)).remaining(), Amount::units(3));
    node.spend(biz(), 4);
    assert_eq!(node.lines(), ["biz 1 0.50"]);
    node.spend(pro(), 2);
    node.adjust(pro(), credit(1));
    assert_eq!(node.lines(), ["biz 1 0.50", "pro 1 1.00"]);
    assert_eq!(node.adjust(pro(), Adjustment::Reset).allowed, Amount::units(44));
    assert_eq!(node.lines().len(), 0);
}

fn credit_goes_by_when_overage_was_settled(node: &Node) {
    let (old, new) = (on("old", 0, flat("5")), on("new", 0, flat("1")));
    let slow = [2, 3].map(|due| node.charge(old, due));
    for settlement in slow {
        node.spend(new, 4);
        node.settle(settlement);
    }
    assert_eq!(node.lines(), ["old 5 25.00", "new 8 8.00"]);
    node.adjust(new, credit(3));
    assert_eq!(node.lines(), ["old 3 15.00", "new 7 7.00"]);
}

fn a_correction_after_a_reset_leaves_the_new_count_alone(node: &Node) {
    let [refunded, lowered, raised] = [0, 1, 9].map(|due| node.charge(costing(4, pro()), due));
    node.adjust(pro(), Adjustment::Reset);
    node.spend(on_day(1, pro()), 15);
    let later = node.charge(on_day(1, pro()), 0);
    node.settle(refunded);
    node.spend(on_day(1, biz()), 1);
    for settlement in [lowered, raised] {
        assert_eq!(node.settle(settlement)[0].used, Amount::units(17));
    }
    assert_eq!((node.lines(), node.days()), (vec!["pro 6 6.00".into()], vec![(1, 17)]));
    node.settle(later);
    assert_eq!((node.lines(), node.billed()), (vec!["pro 5 5.00".into()], 16));
}

fn credit_that_is_left_outlasts_a_change_of_price(node: &Node) {
    node.spend(pro(), 30);
    node.adjust(pro(), credit(25));
    assert_eq!(node.read(biz()).allowed, Amount::units(105));
    node.spend(on("pro", 10, flat("2")), 6);
    assert_eq!(node.lines(), ["pro 1 2.00"]);
}

fn a_larger_quota_never_allows_less(node: &Node) {
    let with_quota = |quota| on("pro", quota, flat("1"));
    node.spend(pro(), 30);
    node.adjust(pro(), credit(30));
    let allowed = |quota| node.read(with_quota(quota)).allowed.floor();
    assert_eq!([9, 10, 11, 30, 31].map(allowed), [39, 40, 40, 40, 41]);
    node.spend(with_quota(11), 11);
    assert_eq!(node.lines(), ["pro 1 1.00"]);
}

fn a_refund_gives_back_the_credit_that_forgave_it(node: &Node) {
    node.spend(pro(), 10);
    let [before_a_move, after_it] = [2, 0].map(|due| node.charge(costing(6, pro()), due));
    node.adjust(pro(), credit(13));
    let within_credit = node.charge(pro(), 0);
    let mut left = Vec::new();
    for settlement in [within_credit, before_a_move, after_it] {
        node.settle(settlement);
        left.push(node.read(biz()).allowed.floor() - 100);
        if left.len() == 2 {
            node.spend(biz(), 1);
        }
    }
    assert_eq!(left, [1, 5, 11]);
}

fn credit_that_a_refund_frees_forgives_other_overage(node: &Node) {
    let other = on("other", 10, flat("2"));
    node.spend(pro(), 30);
    let refund = node.charge(costing(8, other), 0);
    node.adjust(other, credit(8));
    node.settle(refund);
    assert_eq!(node.lines(), ["pro 12 12.00"]);
}

fn a_cost_that_the_count_cannot_hold_is_refused(node: &Node) {
    let most = Amount::MAX.floor();
    node.spend(pro(), 100);
    let free_past_ten = on("capped", 10, tiered("1", "0", Some(1000)));
    for check in [pro(), on("unlimited", most, flat("1")), free_past_ten] {
        let decision = node.ask(&[costing(most - 99, check)]);
        assert!(!decision.admitted && decision.states[0].receipt.is_none());
    }
    node.settle(node.charge(costing(most - 100, pro()), 5));
    assert_eq!((node.lines(), node.billed()), (vec!["pro 95 95.00".into()], 105));
}

fn tiers_go_by_the_periods_overage_so_far(node: &Node) {
    let graduated = on("scale", 10, tiered("3", "2", None));
    node.spend(pro(), 16);
    let refund = node.charge(costing(7, graduated), 5);
    assert_eq!(node.lines(), ["pro 6 6.00", "scale 4 12.00", "scale 3 6.00"]);
    node.settle(refund);
    assert_eq!(node.lines(), ["pro 6 6.00", "scale 4 12.00", "scale 1 2.00"]);
}

fn a_cap_refuses_the_request_that_would_pass_it(node: &Node) {
    let capped = on("scale", 10, tiered("1", "0.3", Some(13)));
    node.spend(pro(), 14);
    let retry = |units| node.ask(&[costing(units, capped)]).states[0].retry;
    assert_eq!((retry(30), retry(31)), (Retry::At(MONTH.end), Retry::Never));
    assert_eq!(node.admitted(&[capped], 20), 16);
    assert_eq!(node.lines(), ["pro 4 4.00", "scale 6 6.00", "scale 10 3.00"]);
    node.adjust(capped, credit(2));
    assert_eq!(node.admitted(&[capped], 5), 2);
    node.spend(on("big", 100, tiered("1", "1", Some(1))), 1);
}

fn a_cap_is_exact_across_threads(node: &Node) {
    let capped = on("scale", 10, tiered("1", "0.25", Some(20)));
    let admitted: usize = std::thread::scope(|scope| {
        let threads = [(); 4].map(|()| scope.spawn(|| node.admitted(&[capped], 30)));
        threads.map(|thread| thread.join().unwrap()).iter().sum()
    });
    assert_eq!((admitted, node.billed()), (60, 60));
}

fn a_balance_never_resets_or_expires(node: &Node) {
    let balance = quota_in(Period::LIFETIME, 0);
    node.adjust(balance, credit(5));
    assert_eq!(node.admitted(&[balance], 2), 2);
    node.wait(Span::DAY.times(20 * 365));
    node.0.sweep();
    assert_eq!(node.admitted(&[on_day(20 * 365, balance)], 9), 3);
    assert_eq!(node.ask(&[balance]).states[0].retry, Retry::Never);
    let query = UsageQuery { periods: Periods::Holding(node.0.now()), ..UsageQuery::default() };
    let row = &rows(&block_on(node.0.usage(&query)).unwrap(), GroupBy::Account)[0];
    assert_eq!((row.used, row.period.end_text()), (Amount::units(5), None));
    let periods = Periods::parse(Some("1970"), START).unwrap();
    assert_eq!(block_on(node.0.usage(&UsageQuery { periods, ..query })).unwrap(), []);
}

fn days_add_up_to_the_count(node: &Node) {
    node.spend(pro(), 3);
    let (refunded, raised) = (node.charge(pro(), 0), node.charge(on_day(1, pro()), 4));
    node.spend(on_day(5, biz()), 2);
    node.settle(refunded);
    node.settle(raised);
    node.spend(on_day(4, biz()), 1);
    assert_eq!(node.days(), [(0, 3), (1, 4), (4, 1), (5, 2)]);
    node.adjust(on_day(5, biz()), Adjustment::Reset);
    node.spend(on_day(6, biz()), 1);
    assert_eq!(node.days(), [(6, 1)]);
}

fn a_closed_month_outlasts_a_year_with_the_same_start(node: &Node) {
    node.spend(pro(), 30);
    let late = node.charge(pro(), 0);
    node.wait(MONTH.end + Span::HOUR - START);
    let yearly = in_period(YEAR, on_day(31, biz()));
    assert_eq!(node.used(yearly), 0);
    node.spend(yearly, 2);
    node.settle(late);
    // A request that learned its period just before the month ended.
    node.settle(node.charge(pro(), 0));
    let periods = node.usage(None).into_iter().map(|usage| (usage.bill.period, usage.used.floor()));
    assert_eq!(periods.collect::<Vec<_>>(), [(MONTH, 30), (YEAR, 2)]);
    assert_eq!(node.lines(), ["pro 20 20.00"]);
}

fn an_open_month_carries_on_as_a_year(node: &Node) {
    node.spend(pro(), 30);
    node.spend(in_period(YEAR, biz()), 1);
    node.wait(Span::DAY.times(40));
    node.spend(in_period(YEAR, biz()), 1);
    let periods = node.usage(None).into_iter().map(|usage| (usage.bill.period, usage.used.floor()));
    assert_eq!(periods.collect::<Vec<_>>(), [(YEAR, 32)]);
}

/// By then the month may have been invoiced, so its units must not be in the year's row too.
fn a_month_that_ends_before_the_years_first_charge_stays_closed(node: &Node) {
    let yearly = in_period(YEAR, biz());
    node.spend(pro(), 30);
    assert_eq!(node.used(yearly), 30);
    node.wait(MONTH.end - START);
    let invoiced = node.usage(None);
    node.spend(yearly, 1);
    assert_eq!((&node.usage(None)[..1], node.used(yearly)), (&invoiced[..], 1));
}

fn an_adjustment_with_a_token_applies_once(node: &Node) {
    let adjust = |check, adjustment, token| {
        let adjusted =
            block_on(node.0.adjust(&check, adjustment, Some(AdjustmentToken(token)))).unwrap();
        let Adjusted { before, state, is_repeat } = adjusted;
        ([before.used, before.allowed, state.used, state.allowed].map(Amount::floor), is_repeat)
    };
    node.spend(pro(), 3);
    assert_eq!(adjust(pro(), credit(5), 1), ([3, 10, 3, 15], false));
    assert_eq!(adjust(pro(), Adjustment::Reset, 2), ([3, 15, 0, 15], false));
    node.spend(pro(), 1);
    assert_eq!(adjust(pro(), credit(5), 1), ([3, 10, 1, 15], true));
    assert_eq!(adjust(pro(), Adjustment::Reset, 2), ([3, 15, 1, 15], true));
    let rate = check(1, 1, per_minute(9));
    node.spend(rate, 2);
    assert_eq!(adjust(rate, Adjustment::Reset, 3), ([2, 9, 0, 9], false));
    node.wait(AdjustmentToken::KEPT_FOR);
    assert_eq!(adjust(pro(), credit(5), 1), ([1, 15, 1, 20], false));
}

fn usage_comes_in_pages_by_account(node: &Node) {
    let names: Vec<Arc<str>> =
        (0..360).map(|number| format!("account-{number:03}").into()).collect();
    let february = Period { start: MONTH.end, end: MONTH.end + Span::DAY.times(28) };
    for (owner, account) in (0..).zip(&names) {
        let ledger = Some(LedgerEntry { account, ..pro().ledger.unwrap() });
        let checks = [(0, MONTH), (1, MONTH), (2, february)].map(|(number, period)| Check {
            ledger,
            ..check(owner * 7, number, quota_in(period, 9).rule)
        });
        assert!(node.ask(&checks).admitted);
    }
    let pages = |query| {
        let mut pages = block_on(node.0.usage_pages(query)).unwrap();
        let next = || block_on(pages.next(&node.0)).unwrap();
        std::iter::from_fn(next)
            .map(|page| (page[0].bill.account.to_string(), page.len()))
            .collect::<Vec<_>>()
    };
    let all = UsageQuery::default;
    assert_eq!(pages(all()), [("account-000".into(), 1002), ("account-334".into(), 78)]);
    let periods = Periods::parse(Some("2026-02"), START).unwrap();
    let after = Some("account-349".into());
    assert_eq!(pages(UsageQuery { periods, after, ..all() }), [("account-350".into(), 10)]);
    let account = Some("account-002".into());
    assert_eq!(pages(UsageQuery { account, tag: Some(14), ..all() }), [("account-002".into(), 3)]);
    assert_eq!(pages(UsageQuery { limit: Some("other".into()), ..all() }), []);
}

fn a_summary_has_each_current_bill_once(node: &Node) {
    let day = Period { start: START, end: START + Span::DAY };
    for (owner, period) in (0..).zip([MONTH, YEAR, Period::LIFETIME, day]) {
        let counter = check(owner * 300, 0, pro().rule).counter;
        node.spend(Check { counter, ..in_period(period, pro()) }, 11 + u64::from(owner));
    }
    node.wait(Span::DAY);
    let summary = block_on(node.0.summarize_bills(2)).unwrap();
    let owed: Vec<_> = summary.owed.values().map(ToString::to_string).collect();
    let fullest: Vec<_> = summary.fullest().map(|usage| usage.used.floor()).collect();
    assert_eq!((summary.bills, owed, fullest), (3, vec!["6.00".into()], vec![13, 12]));
}
