//! Exactness when threads race.

use std::sync::Barrier;

use super::*;

const THREADS: usize = 4;

/// Adds up what `work` gives on each of several threads that start together.
fn race(work: impl Fn(usize) -> usize + Sync) -> usize {
    let barrier = Barrier::new(THREADS);
    std::thread::scope(|scope| {
        let (barrier, work) = (&barrier, &work);
        let run = |thread| {
            scope.spawn(move || {
                barrier.wait();
                work(thread)
            })
        };
        let threads: Vec<_> = (0..THREADS).map(run).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).sum()
    })
}

#[test]
fn threads_together_get_exactly_the_limit() {
    let (limit, daily) = (Amount::units(5000), rate(5000, Span::DAY));
    let bucket = Rule::Bucket { rate: daily, capacity: limit };
    let slots = Rule::Concurrent { limit };
    for rule in [Rule::Sliding(daily), Rule::Fixed(daily), bucket, slots, quota(5000)] {
        let tables = tables(10);
        let now = |thread| START + Span::millis(thread as i64);
        let total = race(|thread| admitted(&tables, check(id(0, 1), rule), 3000, now(thread)));
        assert_eq!(total, 5000, "{rule:?}");
    }
}

#[test]
fn requests_across_shards_are_all_or_nothing_in_whatever_order_they_name_them() {
    let tables = tables(10);
    let checks = [
        check(id(1, 1), quota(100_000)),
        check(id(2, 1), Rule::Sliding(rate(5000, Span::DAY))),
        check(id(3, 1), quota(6000)),
    ];
    let total = race(|thread| {
        let mut checks = checks;
        checks.rotate_left(thread % 3);
        (0..3000).filter(|_| ask(&tables, &checks, START).admitted).count()
    });
    assert_eq!(total, 5000);
    assert_eq!(checks.map(|check| tables.read(&check, START).used), [Amount::units(5000); 3]);
}

#[test]
fn racing_refunds_leave_exactly_what_was_kept() {
    let (tables, check) = (tables(10), check(id(0, 1), quota(4000)));
    let kept = race(|_| {
        let receipts = (0..3000).filter_map(|_| ask(&tables, &[check], START).states[0].receipt);
        let keeps = |(at, receipt): &(usize, Receipt)| {
            if at % 2 == 1 {
                refund(&tables, &check, *receipt, START);
            }
            at % 2 == 0
        };
        receipts.enumerate().filter(keeps).count()
    });
    assert!(kept <= 4000);
    assert_eq!(tables.read(&check, START).used, Amount::units(kept as u64));
}
