//! A disk that takes no more, under each `on_failure`. The process's limit on file size stands in
//! for a full disk: the kernel refuses the same writes, and it needs no privilege.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::maintenance::save_what_is_due;
use super::*;
use crate::testing::{alone, limit_files_to};

/// A store with two charges, whose next write will be torn.
fn nearly_full(on_failure: OnFailure) -> (Rig, EmbeddedStore) {
    let rig = Rig { on_failure, ..Rig::new() };
    let store = rig.open();
    spend(&store, billed(1, 5), 2);
    limit_files_to(Some(fs::metadata(&rig.segments()[0]).unwrap().len() + 20));
    (rig, store)
}

fn free_space(rig: &Rig, store: &EmbeddedStore) {
    for tick in 1..=10 {
        save_what_is_due(&store.checkpointer, tick);
        assert!(!store.health().available);
    }
    assert!(rig.segments().len() <= 1);
    limit_files_to(None);
    save_what_is_due(&store.checkpointer, 11);
    assert!(store.health().available);
}

#[test]
fn local_goes_on_enforcing_and_saves_it_all_when_space_returns() {
    alone(|| {
        let (rig, store) = nearly_full(OnFailure::Local);
        spend(&store, billed(1, 5), 3);
        spend(&store, billed(2, 5), 1);
        spend(&store, lasting()[0], 1);
        assert!(!ask(&store, &[billed(1, 5)]).admitted);
        assert_eq!(usage(&store).len(), 2);
        free_space(&rig, &store);
        spend(&store, billed(2, 5), 1);
        let after = rig.crashed();
        let restarted = after.open();
        let checks = [billed(1, 5), billed(2, 5), lasting()[0]];
        assert_eq!(checks.map(|check| used(&restarted, check)), [5, 2, 1]);
        assert_eq!(usage(&restarted).len(), 2);
    });
}

#[test]
fn allow_admits_everything_uncounted_until_space_returns() {
    alone(|| {
        let (rig, store) = nearly_full(OnFailure::Allow);
        spend(&store, billed(1, 5), 20);
        assert!(ask(&store, &[billed(1, 5)]).states.is_empty());
        free_space(&rig, &store);
        spend(&store, billed(1, 5), 2);
        assert!(!ask(&store, &[billed(1, 5)]).admitted);
    });
}

#[test]
fn deny_refuses_a_charge_it_cannot_write_and_spends_nothing() {
    alone(|| {
        let (rig, store) = nearly_full(OnFailure::Deny);
        let checks =
            [billed(1, 5), lasting()[0], check(3, Rule::Concurrent { limit: Amount::ONE })];
        for _ in 0..3 {
            let error = try_ask(&store, &checks).unwrap_err().to_string();
            assert!(error.contains("its journal cannot be written"), "{error}");
            assert_eq!(checks.map(|check| used(&store, check)), [2, 0, 0]);
        }
        free_space(&rig, &store);
        assert!(ask(&store, &checks).admitted);
        assert_eq!(used(&rig.crashed().open(), billed(1, 5)), 3);
    });
}

#[test]
fn deny_holds_back_a_response_whose_added_cost_it_cannot_write() {
    alone(|| {
        let rig = Rig { on_failure: OnFailure::Deny, ..Rig::new() };
        let store = rig.open();
        let [raised, refunded] = [Amount::units(3), Amount::ZERO].map(|due| {
            let receipt = ask(&store, &[billed(1, 5)]).states[0].receipt.unwrap();
            Settlement::new(&billed(1, 5), receipt, due)
        });
        limit_files_to(Some(0));
        assert!(store.commit(store.settle_now(&[raised]).offset).is_err());
        assert!(store.commit(store.settle_now(&[refunded]).offset).is_ok());
    });
}

#[test]
fn credit_and_documents_that_cannot_be_saved_are_refused() {
    alone(|| {
        let (rig, store) = nearly_full(OnFailure::Local);
        assert!(block_on(store.put(Namespace::PolicyHistory, document("a", MONTH.end))).is_err());
        assert!(
            block_on(store.adjust(&billed(1, 5), Adjustment::Credit(Amount::ONE), None)).is_err()
        );
        free_space(&rig, &store);
        assert_eq!(standing(&store, billed(1, 5)).allowed, Amount::units(5));
        assert_eq!(block_on(store.list(Namespace::PolicyHistory)).unwrap(), []);
    });
}

#[test]
fn a_reset_that_cannot_be_saved_changes_nothing() {
    for check in [billed(1, 5), lasting()[0]] {
        alone(|| {
            let (rig, store) = nearly_full(OnFailure::Local);
            spend(&store, lasting()[0], 1);
            let before = (usage(&store), standing(&store, check));
            let reset =
                || block_on(store.adjust(&check, Adjustment::Reset, Some(AdjustmentToken(1))));
            assert!(reset().is_err());
            free_space(&rig, &store);
            assert_eq!((usage(&store), standing(&store, check)), before);
            assert!(!reset().unwrap().is_repeat);
        });
    }
}

#[test]
fn a_stop_that_loses_counts_says_so() {
    alone(|| {
        let (_rig, store) = nearly_full(OnFailure::Local);
        spend(&store, billed(1, 5), 2);
        assert!(store.close().is_err());
    });
}

#[test]
fn a_migration_that_a_full_disk_cuts_off_loses_nothing_and_is_finished_later() {
    alone(|| {
        let rig = fixture::copy_of("store-v1");
        let version = || {
            let crashed = rig.crashed();
            let database = rusqlite::Connection::open(crashed.path(DATABASE)).unwrap();
            database.pragma_query_value(None, "user_version", |row| row.get::<_, i32>(0)).unwrap()
        };
        // Room for the start of the migration in SQLite's log, and not for its end.
        limit_files_to(Some(9000));
        let store = rig.open();
        fixture::assert_filled(&store);
        save_what_is_due(&store.checkpointer, 1);
        assert!(!store.health().available);
        limit_files_to(None);
        assert_eq!(version(), 1);
        fixture::assert_filled(&rig.crashed().open());
        save_what_is_due(&store.checkpointer, 2);
        assert_eq!(version(), 2);
        fixture::assert_filled(&rig.crashed().open());
    });
}

#[test]
fn a_start_on_a_full_disk_follows_on_failure() {
    alone(|| {
        let rig = Rig::new();
        let store = rig.open();
        spend(&store, billed(1, 5), 4);
        store.close().unwrap();
        limit_files_to(Some(0));
        let store = rig.open();
        spend(&store, billed(1, 5), 1);
        assert!(!ask(&store, &[billed(1, 5)]).admitted);
        free_space(&rig, &store);
        assert_eq!(used(&rig.crashed().open(), billed(1, 5)), 5);
    });
}

#[test]
fn a_folder_that_was_deleted_is_an_outage_from_the_next_checkpoint() {
    let rig = Rig::new();
    let store = rig.open();
    spend(&store, billed(1, 5), 1);
    fs::remove_dir_all(rig.folder.path()).unwrap();
    for tick in 60..63 {
        save_what_is_due(&store.checkpointer, tick);
        assert!(!store.health().available);
    }
}

#[test]
fn running_out_of_file_descriptors_is_no_outage() {
    alone(|| {
        let rig = Rig::new();
        let store = rig.open();
        spend(&store, billed(1, 5), 1);
        let before = getrlimit(Resource::Nofile);
        setrlimit(Resource::Nofile, Rlimit { current: Some(0), ..before }).unwrap();
        save_what_is_due(&store.checkpointer, 60);
        spend(&store, billed(1, 5), 1);
        setrlimit(Resource::Nofile, before).unwrap();
        assert!(store.health().available);
        assert_eq!(used(&rig.crashed().open(), billed(1, 5)), 2);
    });
}
