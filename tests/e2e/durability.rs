//! The embedded store, through a process that is killed.

use std::fs;
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};

use rustix::process::Signal;

use crate::support::{Headgate, Origin, Ran, Setup, get, keys_of, wait_until};

const QUOTA: i64 = 1_000_000;

fn setup(origin: &Origin) -> Setup {
    let limits = format!("limits: {{ yearly: {{ per: account, quota: {QUOTA}/year }} }}");
    let setup = Setup::new(&format!("auth: {{ keys: keys.yaml }}\n{limits}"));
    setup.origin(origin).file("keys.yaml", keys_of(&["acme"]))
}

/// A 500 is not charged, so asking changes nothing.
fn used(proxy: &Headgate) -> i64 {
    QUOTA - proxy.send(&get("/status/500").bearer("acme-key")).number("x-quota-remaining")
}

#[test]
fn kill_9_under_load_loses_no_charge_that_was_seen_and_adds_none_but_those_in_flight() {
    const CALLERS: i64 = 8;
    let origin = Origin::plain();
    let setup = setup(&origin);
    let (mut proxy, mut before) = (setup.start(), 0);
    for round in 0..20 {
        let seen = AtomicI64::new(0);
        std::thread::scope(|scope| {
            for _ in 0..CALLERS {
                let (mut connection, seen) = (proxy.connect(), &seen);
                scope.spawn(move || {
                    while let Ok(response) = connection.send(&get("/").bearer("acme-key")) {
                        assert_eq!(response.status(), 200);
                        seen.fetch_add(1, SeqCst);
                    }
                });
            }
            wait_until("some load", || seen.load(SeqCst) > 20 + 10 * round);
            proxy.signal(Signal::KILL);
        });
        proxy.wait_for_exit();
        proxy = setup.start();
        let (seen, counted) = (seen.into_inner(), used(&proxy) - before);
        assert!((seen..=seen + CALLERS).contains(&counted), "round {round}: {counted} for {seen}");
        before += counted;
    }
}

#[test]
fn a_second_process_on_the_same_folder_is_refused_and_the_first_goes_on() {
    let origin = Origin::plain();
    let setup = setup(&origin);
    let proxy = setup.start();
    proxy.send(&get("/").bearer("acme-key"));
    let complaint = Ran::of(&mut setup.command()).failure();
    assert!(complaint.contains("in use by another headgate process"), "{complaint}");
    assert_eq!((complaint.lines().count(), used(&proxy)), (1, 1));
}

#[test]
fn a_corrupt_database_stops_the_start_and_is_left_as_it_is() {
    let origin = Origin::plain();
    let setup = setup(&origin);
    let proxy = setup.start();
    proxy.send(&get("/").bearer("acme-key"));
    proxy.stop();
    let path = setup.folder.path("headgate-data/headgate.db");
    let whole = fs::read(&path).unwrap();
    for damaged in [vec![b'x'; whole.len()], whole[..whole.len() / 2].to_vec()] {
        fs::write(&path, &damaged).unwrap();
        let complaint = Ran::of(&mut setup.command()).failure();
        assert!(complaint.contains("headgate.db is corrupt"), "{complaint}");
        assert!(complaint.lines().count() == 1 && fs::read(&path).unwrap() == damaged);
    }
    fs::write(&path, whole).unwrap();
    assert_eq!(used(&setup.start()), 1);
}

#[test]
fn the_folder_holds_a_private_secret_and_no_key_address_or_value() {
    use std::os::unix::fs::PermissionsExt;
    let origin = Origin::plain();
    let policy =
        "trusted_proxies: 127.0.0.1\nlimits: { it: { per: [ip, key, query.user], quota: 9/year } }";
    let proxy = Headgate::start(policy, &origin);
    let ask =
        get("/?user=a-user").bearer("a-secret-key").header("X-Forwarded-For", "198.51.100.77");
    assert_eq!(proxy.send(&ask).status(), 200);
    let folder = proxy.folder.clone();
    proxy.stop();
    assert_eq!(
        fs::metadata(folder.path("headgate-data/secret")).unwrap().permissions().mode() & 0o777,
        0o600
    );
    for file in fs::read_dir(folder.path("headgate-data")).unwrap() {
        let bytes = fs::read(file.unwrap().path()).unwrap();
        for raw in [&b"a-user"[..], b"a-secret-key", b"198.51.100.77", &[198, 51, 100, 77]] {
            assert_eq!(memchr::memmem::find(&bytes, raw), None);
        }
    }
}
