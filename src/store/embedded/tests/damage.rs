//! Folders that are in use, damaged, newer, or made with another secret.

use super::*;

/// A folder with three charges in the database and two in the journal, as a kill leaves it.
fn killed() -> Rig {
    let rig = Rig::new();
    let store = rig.open();
    spend(&store, billed(1, 9), 3);
    store.checkpointer.checkpoint().unwrap();
    spend(&store, billed(1, 9), 2);
    rig.crashed()
}

fn stopped() -> Rig {
    let rig = killed();
    rig.open().close().unwrap();
    rig
}

fn rewrite(path: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(path).unwrap();
    change(&mut bytes);
    fs::write(path, bytes).unwrap();
}

#[track_caller]
fn assert_refused(rig: &Rig, words: &str) {
    let error = rig.refusal();
    assert!(error.contains(words), "{error}");
}

#[test]
fn one_store_owns_a_folder_until_it_closes() {
    let rig = Rig::new();
    let first = rig.open();
    assert_refused(&rig, "is in use by another headgate process");
    first.close().unwrap();
    spend(&rig.open(), billed(1, 9), 1);
}

#[test]
fn a_file_is_not_a_folder() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let error = Folder::own(file.path()).unwrap_err().to_string();
    assert!(error.contains("as the store's folder: it is a file"), "{error}");
}

#[test]
fn a_torn_tail_is_dropped_and_counting_goes_on() {
    let rig = killed();
    rewrite(&rig.segments()[0], |bytes| bytes.truncate(bytes.len() - 5));
    let store = rig.open();
    assert_eq!(used(&store, billed(1, 9)), 4);
    spend(&store, billed(1, 9), 2);
    assert_eq!(used(&rig.crashed().open(), billed(1, 9)), 6);
}

#[test]
fn a_corrupt_database_stops_the_start() {
    let damages: [fn(&mut Vec<u8>); 4] = [
        |bytes| bytes.clear(),
        |bytes| *bytes = b"not a database, though longer than a header".repeat(9),
        |bytes| bytes.truncate(bytes.len() / 2),
        |bytes| bytes[8192..].fill(0x55),
    ];
    for damage in damages {
        let rig = stopped();
        rewrite(&rig.path(DATABASE), damage);
        assert_refused(&rig, "headgate.db is corrupt");
    }
}

#[test]
fn a_corrupt_database_is_left_untouched_with_the_log_of_a_crash() {
    let rig = killed();
    assert!(!rig.files()["headgate.db-wal"].is_empty());
    rewrite(&rig.path(DATABASE), |bytes| bytes[4096..].fill(0x55));
    assert_refused(&rig, "headgate.db is corrupt");
}

#[test]
fn rows_that_make_no_sense_stop_the_start() {
    for statement in [
        "UPDATE quotas SET used = -1",
        "UPDATE quotas SET currency = 'dollars'",
        "INSERT INTO windows VALUES (0, x'09')",
        "UPDATE quotas SET terms = 'free'",
        "UPDATE quotas SET history = '2 0 0' || char(10) || '1 5 0 0 7'",
        "DROP TABLE shards",
        "PRAGMA application_id = 7",
    ] {
        let rig = stopped();
        rig.sql(statement);
        assert_refused(&rig, "headgate.db is corrupt");
    }
}

#[test]
fn a_newer_database_or_journal_stops_the_start() {
    let rig = stopped();
    rig.sql("PRAGMA user_version = 3");
    assert_refused(&rig, "headgate.db is in format 3, from a newer headgate");

    let rig = killed();
    rewrite(&rig.segments()[0], |bytes| bytes[8] = 3);
    assert_refused(&rig, "is in format 3, from a newer headgate");
}

#[test]
fn a_journal_without_its_database_stops_the_start() {
    let rig = killed();
    fs::remove_file(rig.path(DATABASE)).unwrap();
    assert_refused(&rig, "headgate.db is missing");
}

#[test]
fn a_different_or_missing_secret_stops_the_start() {
    let mut rig = Rig { secret: Some("some other secret"), ..killed() };
    assert_refused(&rig, "unset HEADGATE_SECRET");
    fs::remove_file(rig.path("secret")).unwrap();
    assert_refused(&rig, "was made with a different secret; set HEADGATE_SECRET");
    rig.secret = None;
    assert_refused(&rig, "a secret that is not in its folder");
    fs::write(rig.path("secret"), "").unwrap();
    assert_refused(&rig, "too short to be a secret");
}

#[test]
fn a_first_start_that_was_cut_short_is_finished_by_the_next() {
    let rig = Rig::new();
    fs::write(rig.path("secret.new"), "half").unwrap();
    fs::write(rig.path("headgate.db.new"), "half").unwrap();
    rig.open().close().unwrap();
    assert_eq!(rig.files().into_keys().collect::<Vec<_>>(), [DATABASE, "secret"]);
}
