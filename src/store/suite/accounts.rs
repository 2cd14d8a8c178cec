//! The accounts contract, on every store and then between the nodes of a fleet.

use std::collections::BTreeMap;

use super::*;

fn stored(name: &str, record: Option<&str>) -> StoredAccount {
    StoredAccount { name: name.into(), record: record.map(Into::into) }
}

impl Node {
    fn latest_revision(&self) -> Revision {
        match block_on(self.0.account_changes(None)).unwrap() {
            AccountChanges::Unknown { latest } => latest,
            known => panic!("{known:?}"),
        }
    }

    fn write(
        &self,
        based_on: Revision,
        accounts: &[StoredAccount],
    ) -> Result<Revision, AccountWriteError> {
        let write = AccountWrite { accounts: accounts.into(), based_on, is_exclusive: false };
        block_on(self.0.write_accounts(write))
    }

    fn all_accounts(&self) -> BTreeMap<String, String> {
        let (mut all, mut cursor) = (BTreeMap::new(), Some(ScanCursor::default()));
        while let Some(at) = cursor {
            let page = block_on(self.0.scan_accounts(at)).unwrap();
            all.extend(page.accounts.into_iter().map(|one| (one.name, one.record.unwrap())));
            cursor = page.next;
        }
        all
    }

    /// `None` if the store cannot tell.
    fn changed_since(&self, mut since: Revision) -> Option<Vec<StoredAccount>> {
        let mut all = Vec::new();
        loop {
            let changes = block_on(self.0.account_changes(Some(since))).unwrap();
            let AccountChanges::Known { accounts, revision, has_more } = changes else {
                return None;
            };
            all.extend(accounts);
            since = revision;
            if !has_more {
                return Some(all);
            }
        }
    }
}

fn accounts_are_written_scanned_and_deleted(node: &Node) {
    let start = node.latest_revision();
    let many: Vec<_> = (0..2500).map(|n| stored(&format!("café {n}"), Some("{}"))).collect();
    let first = node.write(start, &many).unwrap();
    assert_eq!(node.all_accounts().len(), 2500);
    let edits = [stored("café 1", None), stored("café 2", Some("edited"))];
    let second = node.write(first, &edits).unwrap();
    let all = node.all_accounts();
    assert_eq!((all.len(), all.get("café 1"), &*all["café 2"]), (2499, None, "edited"));
    assert_eq!((node.latest_revision(), node.changed_since(second)), (second, Some(Vec::new())));

    let stale = node.write(first, &[stored("new", Some("{}")), stored("café 2", Some("lost"))]);
    assert!(matches!(stale, Err(AccountWriteError::Conflict)), "{stale:?}");
    assert_eq!(node.all_accounts(), all);
}

#[test]
fn every_store_keeps_accounts() {
    let (folder, redis) = (tempfile::TempDir::new().unwrap(), Redis::start());
    let cluster = Cluster::start();
    for location in ["memory", &folder.path().display().to_string(), &redis.url(), &cluster.url()] {
        accounts_are_written_scanned_and_deleted(&Setup::at(location).open());
    }
    let reopened = Setup::at(&folder.path().display().to_string()).open();
    assert_eq!(reopened.all_accounts().len(), 2499);
    for key in ["records", "log"] {
        assert_eq!(redis.run::<i64>(&format!("TTL headgate:{{accounts}}:{key}")), -1);
    }
}

#[test]
fn a_node_learns_of_other_nodes_writes_and_conflicts_only_with_those_it_depends_on() {
    let redis = Redis::start();
    let [one, other] = [(); 2].map(|()| Setup::at(&redis.url()).open());
    let start = one.latest_revision();
    other.write(start, &[stored("a", Some("1"))]).unwrap();

    let exclusive = AccountWrite {
        accounts: vec![stored("b", Some("2"))],
        based_on: start,
        is_exclusive: true,
    };
    assert!(matches!(block_on(one.0.write_accounts(exclusive)), Err(AccountWriteError::Conflict)));
    assert_eq!(one.write(start, &[stored("b", Some("2"))]).unwrap(), start);
    assert_eq!(one.changed_since(start).unwrap(), [stored("a", Some("1")), stored("b", Some("2"))]);

    let many: Vec<_> = (0..1200).map(|number| stored(&number.to_string(), None)).collect();
    let before = other.latest_revision();
    other.write(before, &many).unwrap();
    assert_eq!(one.changed_since(before).unwrap(), many);
}

#[test]
fn a_revision_that_redis_has_lost_is_not_mistaken_for_a_later_write() {
    let mut redis = Redis::start();
    let node = Setup::at(&redis.url()).open();
    let saved = node.write(node.latest_revision(), &[stored("a", Some("1"))]).unwrap();
    redis.run::<()>("SAVE");
    let lost = node.write(saved, &[stored("b", Some("2"))]).unwrap();
    redis.restart();

    let node = Setup::at(&redis.url()).open();
    assert_eq!(node.write(saved, &[stored("c", Some("3"))]).unwrap().number, lost.number);
    assert_eq!(node.changed_since(lost), None);
    assert!(matches!(node.write(lost, &[stored("d", None)]), Err(AccountWriteError::Conflict)));
}

#[test]
fn a_write_that_a_frozen_redis_receives_late_is_not_made() {
    let redis = Redis::start();
    let setup = Setup::at(&redis.url()).in_real_time();
    let node = setup.clone().with(|settings| settings.timeout = Span::SECOND).open();
    let start = node.latest_revision();
    redis.freeze();
    node.write(start, &[stored("a", Some("1"))]).unwrap_err();
    redis.thaw();
    node.wait_until_available(true);
    assert_eq!(setup.open().all_accounts(), BTreeMap::new());
}
