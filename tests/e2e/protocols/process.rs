//! The process and its surroundings: log readers, file descriptors, signals and probes.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Write};

use rustix::process::{Pid, Resource, Rlimit, Signal, prlimit};

use super::rig::{NO_LIMITS, on_unix_socket, setup};
use crate::support::{Connection, Headgate, Origin, Ran, get, keys_of, wait_until};

#[test]
fn nothing_waits_for_a_reader_of_standard_error_and_dropped_lines_are_counted() {
    let setup = setup(
        "limits: {}\nlog: { level: debug }\norigin: { url: 'unix:none', breaker: { failures: 0 } }",
    );
    let (reader, writer) = io::pipe().unwrap();
    let mut reader = BufReader::new(reader);
    let mut proxy = Headgate::spawn_with(&setup.folder, |log| {
        let child = setup.command().stderr(writer).spawn().unwrap();
        let mut start = String::new();
        while !start.contains("listening on") {
            assert!(reader.read_line(&mut start).unwrap() > 0, "{start}");
        }
        fs::write(log, start).unwrap();
        child
    });
    let mut caller = proxy.connect();
    wait_until("lines to be dropped", || {
        (0..500).for_each(|_| assert_eq!(caller.send(&get("/")).unwrap().status(), 502));
        proxy.metric(r#"events_dropped_total{sink="log"}"#) > 0.0
    });
    proxy.replace_policy("limits: { none: { per: ip, rate: 0/s } }\norigin: unix:none");
    assert_eq!(proxy.send(&get("/")).status(), 429);
    proxy.signal(Signal::TERM);
    assert!(proxy.wait_for_exit().success());
}

#[test]
fn a_stalled_reader_of_the_access_log_holds_up_no_request_revocation_or_stop() {
    let origin = Origin::plain();
    let setup = setup("limits: {}\naccess_log: stdout\nauth: { keys: keys.yaml }").origin(&origin);
    let setup = setup.file("keys.yaml", keys_of(&["acme"]));
    let (_reader, mut writer) = io::pipe().unwrap();
    let proxy = Headgate::spawn_with(&setup.folder, |log| {
        let (out, err) = (writer.try_clone().unwrap(), File::create(log).unwrap());
        setup.command().stdout(out).stderr(err).spawn().unwrap()
    });
    // This ends when the reader is dropped.
    std::thread::spawn(move || writer.write_all(&vec![0; 4 << 20]));
    let ask = get("/").bearer("acme-key");
    assert_eq!(proxy.statuses(&ask, 50), [200; 50]);
    proxy.reloading(|| _ = proxy.folder.write("keys.yaml", keys_of(&["other"])));
    assert_eq!(proxy.send(&ask).status(), 401);
    proxy.stop();
}

#[test]
fn a_reload_that_fails_for_lack_of_file_descriptors_is_tried_again() {
    let origin = Origin::plain();
    let setup = setup("limits: {}\nauth: { keys: keys.yaml }").origin(&origin);
    let proxy = setup.file("keys.yaml", keys_of(&["acme"])).start();
    let pid = Pid::from_raw(proxy.pid() as i32);
    let usual = rustix::process::getrlimit(Resource::Nofile);
    prlimit(pid, Resource::Nofile, Rlimit { current: Some(3), ..usual }).unwrap();
    proxy.folder.write("keys.yaml", keys_of(&["other"]));
    proxy.wait_for_log("Too many open files");
    prlimit(pid, Resource::Nofile, usual).unwrap();
    wait_until("the revocation", || proxy.send(&get("/").bearer("acme-key")).status() == 401);
    wait_until("the failure to be cleared", || proxy.metric("reload_ok") == 1.0);
    assert_eq!(proxy.metric("reload_failures_total"), 1.0);
}

#[test]
fn sigusr1_reopens_both_logs() {
    let origin = Origin::plain();
    let proxy =
        setup("limits: {}\naccess_log: access.log\naudit_log: audit.log").origin(&origin).start();
    for name in ["access.log", "audit.log"] {
        fs::rename(proxy.folder.path(name), proxy.folder.path(&format!("{name}.1"))).unwrap();
    }
    proxy.signal(Signal::USR1);
    proxy.wait_for_log("reopened the log files");
    assert_eq!(proxy.folder.read("access.log"), "");
    assert!(proxy.folder.read("audit.log").contains(r#""event":"continued""#));
    assert_eq!(proxy.send(&get("/after")).status(), 200);
    wait_until("the line", || proxy.folder.read("access.log").contains("/after"));
}

#[test]
fn readyz_origin_fails_until_the_origin_has_first_accepted_a_connection() {
    let origin = Origin::plain();
    for is_first_reached_by_a_caller in [false, true] {
        let proxy = setup("limits: {}\norigin: unix:api.sock").start();
        let status = |path| Connection::to(proxy.admin).unwrap().send(&get(path)).unwrap().status();
        assert_eq!([status("/readyz"), status("/readyz/origin")], [200, 503]);
        on_unix_socket(&origin, &proxy.folder.path("api.sock"));
        match is_first_reached_by_a_caller {
            true => assert_eq!(proxy.send(&get("/")).status(), 200),
            false => assert_eq!((status("/readyz/origin"), origin.count()), (200, 0)),
        }
        fs::remove_file(proxy.folder.path("api.sock")).unwrap();
        assert_eq!(status("/readyz/origin"), 200);
    }
}

#[test]
fn admin_off_that_the_environment_overrules_gets_a_warning() {
    let origin = Origin::plain();
    let setup = setup(&format!("{NO_LIMITS}admin: off")).origin(&origin);
    setup.start().wait_for_log("HEADGATE_ADMIN or --admin turns it on");
    let mut check = setup.folder.command(&["check", "--strict", "policy.yaml"]);
    Ran::of(check.env("HEADGATE_ADMIN", "off")).ok();
    assert!(Ran::of(check.env("HEADGATE_ADMIN", "0.0.0.0:9090")).failure().contains("warning"));
}
