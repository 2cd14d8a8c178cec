//! Stopping, replacing the binary, and socket activation.

use std::net::{SocketAddr, TcpListener};
use std::os::fd::OwnedFd;
use std::os::unix::fs::symlink;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use rustix::process::Signal;

use super::rig::{CHUNKED_200, Client, NO_LIMITS, Rig, Steps, chunk, plain, request};
use crate::support::{Connection, Folder, Headgate, Origin, Setup, get, wait_until};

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

#[test]
fn sigusr2_does_not_wait_for_an_event_stream() {
    let head = "HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n\r\n";
    let origin = Origin::answering(move |_, to| to.write(head));
    let proxy =
        replaceable(&Setup::new("limits: {}\nlisten: { drain_timeout: 1h }").origin(&origin));
    let mut caller = proxy.connect();
    caller.put(get("/").bytes());
    caller.head();
    proxy.signal(Signal::USR2);
    wait_for_mentions(&proxy, "listening on", 2);
    assert_eq!(caller.rest(), "");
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
    let (proxy, mut shell) = (setup.command(), Command::new("sh"));
    shell.args([
        "-c",
        r#"echo >>starts; LISTEN_PID=$$ LISTEN_FDS=1 exec "$0" "$@" 3<&0 </dev/null"#,
    ]);
    shell.arg(proxy.get_program()).args(proxy.get_args()).current_dir(setup.folder.path(""));
    for (name, value) in proxy.get_envs() {
        match value {
            Some(value) => shell.env(name, value),
            None => shell.env_remove(name),
        };
    }
    shell.stdin(OwnedFd::from(listener.try_clone().unwrap()));
    Headgate::spawn(shell, &setup.folder)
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
