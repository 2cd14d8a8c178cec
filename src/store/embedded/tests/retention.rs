//! What leaves memory and the disk, and when.

use super::maintenance::save_what_is_due;
use super::*;
use crate::store::USAGE_RETENTION;

fn run_for_a_minute(store: &EmbeddedStore) {
    (1..=60).for_each(|tick| save_what_is_due(&store.checkpointer, tick));
    store.tables().sweep(store.checkpointer.clock.now());
}

#[test]
fn usage_leaves_memory_after_a_day_and_the_disk_after_13_months() {
    let rig = Rig::new();
    let store = rig.open();
    spend(&store, billed(1, 9), 4);
    rig.clock.set(MONTH.end + USAGE_RETENTION - Span::SECOND);
    run_for_a_minute(&store);
    assert_eq!(store.health().counters, 0);
    assert_eq!(usage(&store)[0].used, Amount::units(4));
    assert_eq!(usage_of(&store, Some("acme")), usage(&store));
    assert_eq!(usage_of(&store, Some("other")), []);
    assert_eq!(rig.crashed().open().health().counters, 0);

    rig.clock.advance(Span::SECOND);
    run_for_a_minute(&store);
    assert_eq!(usage(&store), []);
    assert!(!rig.mentions(&billed(1, 9)));
}

#[test]
fn a_bill_is_not_swept_before_it_is_saved() {
    let rig = Rig::new();
    let store = rig.open();
    spend(&store, billed(1, 9), 4);
    rig.clock.set(MONTH.end + Span::DAY.times(2));
    store.tables().sweep(rig.clock.now());
    store.checkpointer.checkpoint().unwrap();
    assert_eq!(usage(&rig.crashed().open())[0].used, Amount::units(4));
}

#[test]
fn a_journal_read_months_later_still_reaches_the_bill() {
    let rig = Rig::new();
    let store = rig.open();
    spend(&store, billed(1, 9), 1);
    store.checkpointer.checkpoint().unwrap();
    spend(&store, billed(1, 9), 3);
    rig.clock.set(MONTH.end + Span::DAY.times(90));
    let after = rig.crashed();
    let restarted = after.open();
    assert_eq!(usage(&restarted), usage(&store));
    save_what_is_due(&restarted.checkpointer, 1);
    assert_eq!(after.segments().len(), 1);
    assert_eq!(usage(&after.crashed().open()), usage(&store));
}

#[test]
fn versions_keep_rising_after_the_counters_that_held_them_are_gone() {
    let rig = Rig::new();
    let store = rig.open();
    spend(&store, unbilled(1, 9), 9);
    rig.clock.set(MONTH.end + Span::HOUR);
    run_for_a_minute(&store);
    store.close().unwrap();
    let period = Period { start: MONTH.end, end: MONTH.end + Span::DAY };
    let next = check(1 + 256, Rule::Quota { limit: Amount::ONE, period });
    spend(&rig.open(), next, 1);
    assert_eq!(used(&rig.open(), next), 1);
}

#[test]
fn what_has_ended_leaves_no_trace_in_any_file() {
    let rig = Rig::new();
    let store = rig.open();
    let mut checks = lasting().to_vec();
    checks.push(unbilled(1, 9));
    spend(&store, checks[3], 1);
    assert!(ask(&store, &lasting()).admitted);
    checks.push(earn_ban(&store));
    block_on(store.put(Namespace::PolicyHistory, document("old", MONTH.end))).unwrap();
    run_for_a_minute(&store);
    assert!(checks.iter().all(|check| rig.mentions(check)));

    rig.clock.advance(Span::HOUR);
    run_for_a_minute(&store);
    assert_eq!(checks.iter().filter(|check| rig.mentions(check)).count(), 1);

    rig.clock.set(MONTH.end + Span::MINUTE);
    assert_eq!(block_on(store.list(Namespace::PolicyHistory)).unwrap(), []);
    run_for_a_minute(&store);
    assert!(!rig.mentions(&unbilled(1, 9)));
    assert!(rig.files().values().all(|file| memchr::memmem::find(file, b"text of").is_none()));
}

#[test]
fn windows_that_ended_while_it_was_stopped_are_erased() {
    let rig = Rig::new();
    let store = rig.open();
    spend(&store, lasting()[0], 1);
    store.close().unwrap();
    rig.clock.advance(Span::HOUR);
    run_for_a_minute(&rig.open());
    assert!(!rig.mentions(&lasting()[0]));
}

#[test]
fn disk_use_does_not_grow_with_traffic() {
    let rig = Rig::new();
    let store = rig.open();
    let size_after_a_busy_minute = || {
        (0..2000).for_each(|at| spend(&store, billed(at % 50, 1_000_000), 1));
        run_for_a_minute(&store);
        rig.files().values().map(Vec::len).sum::<usize>()
    };
    let sizes = [(); 4].map(|()| size_after_a_busy_minute());
    assert_eq!(sizes, [sizes[0]; 4]);
    assert_eq!(rig.segments().len(), 1);
}

#[test]
fn an_idle_store_or_one_with_short_windows_alone_writes_nothing() {
    let rig = Rig::new();
    let store = rig.open();
    spend(&store, billed(1, 9), 1);
    spend(&store, lasting()[0], 1);
    run_for_a_minute(&store);
    let changes =
        || store.checkpointer.with_database(|db| Ok(db.connection.total_changes())).unwrap();
    let before = (changes(), rig.files());
    spend(&store, check(2, Rule::Sliding(rate(9, Span::seconds(59)))), 1);
    run_for_a_minute(&store);
    assert!((changes(), rig.files()) == before);
}

#[test]
fn a_flood_of_windows_is_saved_a_part_at_a_time_and_its_space_comes_back() {
    let rig = Rig::new();
    let store = rig.open();
    for caller in 0..150_000u32 {
        let counter = CounterId::new(caller as u16, u128::from(caller) * 0x9e37_79b9_7f4a_7c15);
        ask(&store, &[Check { counter, ..lasting()[0] }]);
    }
    store.checkpointer.save_windows_and_expire().unwrap();
    assert!((100_000..150_000).contains(&rig.crashed().open().health().counters));
    store.checkpointer.save_windows_and_expire().unwrap();
    assert_eq!(rig.crashed().open().health().counters, 150_000);
    rig.clock.advance(Span::HOUR);
    store.checkpointer.save_windows_and_expire().unwrap();
    assert!(rig.files()[DATABASE].len() < 100_000);
}
