//! A folder in format 1, as a kill left it. Every later release must read it.

use super::*;
use crate::store::Bill;

const FIXTURE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/store-v1");

fn rig() -> Rig {
    Rig { secret: Some("the fixture's own secret"), ..Rig::new() }
}

/// Does what made the fixture.
fn fill(store: &EmbeddedStore) {
    spend(store, billed(1, 500), 3);
    spend(store, unbilled(2, 9), 2);
    assert!(ask(store, &lasting()).admitted);
    earn_ban(store);
    block_on(store.adjust(&billed(1, 500), Adjustment::Credit(Amount::units(50)))).unwrap();
    block_on(store.put(Namespace::PolicyHistory, document("first", MONTH.end))).unwrap();
    spend(store, billed(1, 500), 1);
    store.checkpointer.checkpoint().unwrap();
    store.checkpointer.save_windows_and_expire().unwrap();
    spend(store, billed(1, 500), 3);
    spend(store, billed(3, 20), 1);
}

fn assert_filled(store: &EmbeddedStore) {
    let bill = |quota| Bill::new(billed(1, 0).ledger.unwrap(), Amount::units(quota), MONTH);
    let mut usage = usage(store);
    usage.sort_by_key(|usage| usage.used);
    let expected = [
        Usage { bill: bill(20), used: Amount::ONE },
        Usage { bill: Bill { credit: Amount::units(50), ..bill(500) }, used: Amount::units(7) },
    ];
    assert_eq!(usage, expected);
    assert_eq!(used(store, unbilled(2, 9)), 2);
    for check in lasting().into_iter().chain([ban()]) {
        assert_eq!(standing(store, check).retry, crate::limit::Retry::At(MONTH.start + Span::HOUR));
    }
    let documents = block_on(store.list(Namespace::PolicyHistory)).unwrap();
    assert_eq!(documents, [document("first", MONTH.end)]);
}

#[test]
fn a_folder_in_format_1_opens_with_everything_in_it() {
    let rig = rig();
    copy_files(Path::new(FIXTURE), rig.folder.path());
    assert_filled(&rig.open());
}

#[test]
fn what_is_written_today_is_still_format_1() {
    let rig = rig();
    let store = rig.open();
    fill(&store);
    assert_filled(&rig.crashed().open());
    let journal = fs::read(Path::new(FIXTURE).join("journal-0000000002")).unwrap();
    assert_eq!(fs::read(&rig.segments()[0]).unwrap(), journal);
}
