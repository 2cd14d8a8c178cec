//! Stopping, replacing the binary, and socket activation.

use std::net::{SocketAddr, TcpListener};
use std::os::fd::OwnedFd;
use std::os::unix::fs::symlink;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use rustix::process::Signal;

use super::rig::{CHUNKED_200, Client, Idle, NO_LIMITS, Rig, Steps, chunk, plain, request};
use crate::support::{
    Connection, Folder, Headgate, Origin, Setup, first_answered, get, wait_until,
};

const QUOTA: &str = "limits: { yearly: { per: ip, quota: 1000000/year } }\n";

#[test]
fn sigterm_fails_readyz_finishes_what_is_in_flight_and_saves_the_counts() {
    let setup =
        Setup::new("listen: { drain_timeout: 1h }\nlimits: { hourly: { per: ip, rate: 2/h } }");
    let mut rig = Rig::of(setup.clone());
    let (mut caller, mut origin) = rig.open(&get("/"));
    let mut stream = Client::to(rig.proxy.address).ask(request("GET", "/"));
    let mut other = rig.idle.accept();
    other.head();
    assert_eq!(rig.proxy.ask_admin(get("/readyz")).status(), 200);
    rig.proxy.signal(Signal::TERM);
    wait_until("new connections to be refused", || Connection::to(rig.proxy.address).is_err());
    assert_eq!(rig.proxy.ask_admin(get("/readyz")).status(), 503);
    assert_eq!(rig.proxy.ask_admin(get("/healthz")).status(), 200);
    origin.answer_ok();
    other.answer_ok();
    assert_eq!((caller.message().text(), stream.message().text()), ("ok", "ok"));
    assert!(rig.proxy.wait_for_exit().success());
    assert_eq!(Rig::of(setup).proxy.send(&get("/")).status(), 429);
}

#[test]
fn sigterm_does_not_wait_for_idle_connections() {
    let (proxy, _origin) = plain("listen: { drain_timeout: 1h, header_timeout: 1h }");
    let (mut used, mut unused, client) =
        (proxy.connect(), proxy.connect(), Client::to(proxy.address));
    used.send(&get("/")).unwrap();
    client.ask(request("GET", "/")).message();
    proxy.stop();
    assert!(used.is_closed() && unused.is_closed());
}

#[test]
fn what_outlasts_the_deadline_or_a_second_signal_is_cut_off() {
    for (deadline, signals) in
        [("200ms", &[Signal::TERM][..]), ("1h", &[Signal::TERM, Signal::INT])]
    {
        let mut rig = Rig::new(&format!("{NO_LIMITS}listen: {{ drain_timeout: {deadline} }}"));
        let (mut caller, mut origin) = rig.open(&get("/"));
        origin.put(format!("{CHUNKED_200}{}", chunk("half")));
        caller.head();
        for &signal in signals {
            rig.proxy.signal(signal);
            rig.proxy.wait_for_log("finishing the requests in flight");
        }
        assert!(rig.proxy.wait_for_exit().success());
        assert_eq!(caller.rest(), chunk("half"));
    }
}

/// Runs `change` under load, in which no request may fail, and checks that each was counted once.
fn assert_seamless<T>(address: SocketAddr, origin: &Origin, change: impl FnOnce() -> T) {
    struct Running<'a>(&'a AtomicBool);
    impl Drop for Running<'_> {
        fn drop(&mut self) {
            self.0.store(false, SeqCst);
        }
    }
    let is_running = AtomicBool::new(true);
    let load = |requests_per_connection: usize| {
        while is_running.load(SeqCst) {
            let mut caller = Connection::to(address).unwrap();
            for _ in (0..requests_per_connection).take_while(|_| is_running.load(SeqCst)) {
                let response = caller.send(&get("/")).unwrap();
                assert_eq!(response.status(), 200);
                if response.header("connection") == Some("close") {
                    break;
                }
            }
        }
    };
    let more_requests = || {
        let goal = origin.count() + 50;
        wait_until("more requests", || origin.count() > goal);
    };
    let _kept = std::thread::scope(|scope| {
        let _running = Running(&is_running);
        for requests_per_connection in [1, 10, usize::MAX] {
            scope.spawn(move || load(requests_per_connection));
        }
        more_requests();
        let kept = change();
        more_requests();
        kept
    });
    let last = Connection::to(address).unwrap().send(&get("/")).unwrap();
    assert_eq!(1_000_000 - last.number("x-quota-remaining"), origin.count() as i64);
}

/// Makes the path that a replaceable proxy was started by lead to `program`.
fn install(folder: &Folder, program: &str) {
    let _ = std::fs::remove_file(folder.path("headgate"));
    symlink(program, folder.path("headgate")).unwrap();
}

fn replaceable(setup: &Setup) -> Headgate {
    install(&setup.folder, env!("CARGO_BIN_EXE_headgate"));
    let mut command = setup.command();
    command.arg0(setup.folder.path("headgate"));
    Headgate::spawn(command, &setup.folder)
}

fn wait_for_mentions(proxy: &Headgate, text: &str, count: usize) {
    wait_until(text, || proxy.log().matches(text).count() == count);
}

#[test]
fn sigusr2_replaces_the_binary_under_load_with_no_refused_connection_and_no_lost_count() {
    let origin = Origin::plain();
    let proxy = replaceable(&Setup::new(QUOTA).origin(&origin));
    assert_seamless(proxy.address, &origin, || {
        for starts in [2, 3] {
            proxy.signal(Signal::USR2);
            wait_for_mentions(&proxy, "listening on", starts);
        }
    });
    assert_eq!(proxy.ask_admin(get("/readyz")).status(), 200);
    proxy.stop();
}

const EVENT_STREAM: &str =
    "HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nTransfer-Encoding: chunked\r\n\r\n";

fn replaceable_rig(policy: &str) -> Rig {
    let idle = Idle::new();
    Rig { proxy: replaceable(&Setup::new(policy).origin(&idle.origin)), idle }
}

fn open_event_stream(rig: &Rig) -> (Connection, Connection) {
    let (mut caller, mut origin) = rig.open(&get("/events"));
    origin.put(EVENT_STREAM);
    caller.head();
    (caller, origin)
}

#[test]
fn sigusr2_goes_on_serving_until_what_was_in_flight_has_finished() {
    let rig = replaceable_rig("limits: {}\nlisten: { drain_timeout: 1h }\norigin: { max_idle: 0 }");
    let (mut events, mut events_origin) = open_event_stream(&rig);
    let (mut slow, mut slow_origin) = rig.open(&get("/slow"));
    rig.proxy.signal(Signal::USR2);
    rig.proxy.wait_for_log("will start when what is in flight has finished");
    let serve_a_new_caller = || {
        let (mut caller, mut origin) = rig.open(&get("/"));
        origin.answer_ok();
        assert_eq!(caller.message().header("connection"), None);
    };
    serve_a_new_caller();
    slow_origin.answer_ok();
    assert_eq!(slow.message().text(), "ok");
    serve_a_new_caller();
    // A stream that begins after the signal cannot put the replacement off.
    let (mut late, _late_origin) = open_event_stream(&rig);
    events_origin.put(chunk("last") + "0\r\n\r\n");
    assert_eq!(events.rest(), chunk("last") + "0\r\n\r\n");
    wait_for_mentions(&rig.proxy, "listening on", 2);
    assert_eq!(late.rest(), "");
}

#[test]
fn sigusr2_waits_no_longer_than_drain_timeout() {
    let rig = replaceable_rig("limits: {}\nlisten: { drain_timeout: 200ms }");
    let (mut caller, _origin) = open_event_stream(&rig);
    rig.proxy.signal(Signal::USR2);
    wait_for_mentions(&rig.proxy, "listening on", 2);
    assert_eq!(caller.rest(), "");
}

#[test]
fn sigterm_overrules_a_replacement_that_is_waiting() {
    let mut rig = replaceable_rig("limits: {}\nlisten: { drain_timeout: 1h }");
    let (mut caller, mut origin) = rig.open(&get("/"));
    rig.proxy.signal(Signal::USR2);
    rig.proxy.wait_for_log("will start when what is in flight has finished");
    rig.proxy.signal(Signal::TERM);
    wait_until("new connections to be refused", || Connection::to(rig.proxy.address).is_err());
    origin.answer_ok();
    assert_eq!(caller.message().text(), "ok");
    assert!(rig.proxy.wait_for_exit().success());
}

#[test]
fn a_stop_answers_a_queued_request_that_it_cannot_wait_for() {
    let policy = "listen: { drain_timeout: 100ms }\n\
                  limits: { slow: { per: ip, rate: 1/h, action: delay, max_wait: 2h, max_queue: 1 } }";
    let origin = Origin::plain();
    let proxy = Headgate::start(policy, &origin);
    proxy.send(&get("/"));
    let [mut refused, mut queued] = first_answered([(); 2].map(|()| {
        let mut caller = proxy.connect();
        caller.put(get("/").bytes());
        caller
    }));
    assert_eq!(refused.message().status(), 429);
    proxy.stop();
    let response = queued.message();
    assert_eq!((response.status(), response.number("retry-after"), origin.count()), (503, 1, 1));
}

#[test]
fn sigusr2_with_a_bad_binary_or_policy_changes_nothing() {
    let origin = Origin::plain();
    let good = format!("version: 1\n{QUOTA}origin: {}", origin.url());
    let proxy = replaceable(&Setup::new(&good));
    let mut caller = proxy.connect();
    let headgate = env!("CARGO_BIN_EXE_headgate");
    let without_origin = format!("version: 1\n{QUOTA}");
    let attempts = [
        ("/bin/false", &*good),
        ("missing", &good),
        (headgate, "limits: ["),
        (headgate, &without_origin),
        (headgate, &format!("{good}\naccess_log: none/access.log")),
    ];
    for (index, (program, policy)) in attempts.into_iter().enumerate() {
        install(&proxy.folder, program);
        proxy.folder.write("policy.yaml", policy);
        proxy.signal(Signal::USR2);
        wait_for_mentions(&proxy, "the new binary was not started", index + 1);
        assert_eq!(caller.send(&get("/")).unwrap().status(), 200);
    }
}

/// Starts the proxy as systemd would, with `listener` as its file 3.
fn activated(setup: &Setup, listener: &TcpListener) -> Headgate {
    activated_with(setup, &[listener])
}

/// The same with several, which become the files from 3 on.
fn activated_with(setup: &Setup, listeners: &[&TcpListener]) -> Headgate {
    let (proxy, mut shell) = (setup.command(), Command::new("bash"));
    // The sockets go to the shell as its standard streams, which it then moves.
    let script = r#"echo >>starts; exec 3<&0 4<&1 5<&2 </dev/null >>"$LOG" 2>&1
                    LISTEN_PID=$$ exec "$0" "$@""#;
    shell.args(["--norc", "-c", script]).env("LISTEN_FDS", listeners.len().to_string());
    shell.arg(proxy.get_program()).args(proxy.get_args()).current_dir(setup.folder.path(""));
    for (name, value) in proxy.get_envs() {
        match value {
            Some(value) => shell.env(name, value),
            None => shell.env_remove(name),
        };
    }
    Headgate::spawn_with(&setup.folder, |log| {
        let file =
            |index: usize| OwnedFd::from(listeners[index % listeners.len()].try_clone().unwrap());
        shell.env("LOG", log).stdin(file(0)).stdout(file(1)).stderr(file(2)).spawn().unwrap()
    })
}

#[test]
fn one_inherited_socket_is_the_admin_listener_and_every_other_serves_callers() {
    let origin = Origin::plain();
    let bind = |port| TcpListener::bind(("127.0.0.1", port)).unwrap();
    for (names, shares_a_port, admin) in [
        ("admin:a.socket:a.socket", false, 0),
        ("a.socket:a.socket:admin", false, 2),
        ("a.socket:a.socket:a.socket", false, 1),
        ("a.socket:a.socket:a.socket", true, 2),
    ] {
        let first = bind(0);
        let port = if shares_a_port { first.local_addr().unwrap().port() } else { 0 };
        let sockets = [&first, &TcpListener::bind(("127.0.0.2", port)).unwrap(), &bind(0)];
        let setup = Setup::new(NO_LIMITS).origin(&origin).env("LISTEN_FDNAMES", names);
        let proxy = activated_with(&setup, &sockets);
        for starts in [1, 2] {
            wait_for_mentions(&proxy, "listening on", starts);
            for (index, socket) in sockets.iter().enumerate() {
                let mut connection = Connection::to(socket.local_addr().unwrap()).unwrap();
                let wanted = if index == admin { "ready\n" } else { "ok" };
                assert_eq!(connection.send(&get("/readyz")).unwrap().text(), wanted, "{names}");
            }
            proxy.signal(Signal::USR2);
        }
    }
}

#[test]
fn under_socket_activation_an_overlapping_successor_takes_over_the_socket_and_the_store() {
    let (origin, listener) = (Origin::plain(), TcpListener::bind("127.0.0.1:0").unwrap());
    let setup = Setup::new(QUOTA).origin(&origin);
    let old = activated(&setup, &listener);
    assert_eq!(old.address, listener.local_addr().unwrap());
    assert_seamless(old.address, &origin, || {
        std::thread::scope(|scope| {
            let successor = scope.spawn(|| activated(&setup, &listener));
            wait_until("the successor to start", || setup.folder.read("starts").len() == 2);
            old.stop();
            successor.join().unwrap()
        })
    });
}
