//! The access log and the audit log.

use std::fs;

use serde_json::{Value, json};

use crate::support::{Folder, Origin, Ran, Setup, get, keys_of, wait_for, wait_until};

const AUDIT_FIXTURE: &str = include_str!("../fixtures/audit-v1.log");
const AUDITED: &str = "audit_log: { path: audit.log, requests: true }\nlimits: {}";

/// Waits until the file has so many whole lines.
#[track_caller]
fn lines(folder: &Folder, name: &str, count: usize) -> Vec<Value> {
    wait_for("the log's lines", || {
        let text = fs::read_to_string(folder.path(name)).ok()?;
        let lines: Vec<Value> = text.lines().filter_map(|line| line.parse().ok()).collect();
        (lines.len() >= count).then_some(lines)
    })
}

fn events(folder: &Folder, name: &str) -> Vec<Value> {
    lines(folder, name, 1).iter().map(|entry| entry["event"].clone()).collect()
}

fn verify(text: impl AsRef<[u8]>, options: &[&str]) -> Ran {
    Folder::new()
        .write("audit.log", text)
        .run(&[&["audit", "verify", "audit.log"], options].concat())
}

#[test]
fn a_line_gives_the_verdict_and_the_limit_that_decided() {
    let policy = "access_log: access.log\nauth: { keys: keys.yaml }\nlimits:
  hourly: { per: [key, header.X-Tenant], rate: 1/h }
  trial: { per: ip, rate: 0/h, action: shadow }";
    let origin = Origin::plain();
    let setup = Setup::new(policy).origin(&origin).file("keys.yaml", keys_of(&["acme"]));
    let proxy = setup.start();
    proxy.statuses(&get("/items?page=2").bearer("acme-key").header("X-Tenant", "a\"\\b"), 2);
    proxy.send(&get("/"));
    proxy.stop();
    let mut lines = lines(&setup.folder, "access.log", 3);
    lines.sort_by_key(|line| line["status"].as_u64());
    let [admitted, keyless, refused] = &lines[..] else { panic!("{lines:?}") };
    let expected = json!({
        "version": 1, "time": refused["time"], "ip": admitted["ip"], "method": "GET",
        "path": "/items", "query": "page=2", "account": "acme", "key_id": "main",
        "verdict": "refused", "cause": "rate", "limit": "hourly", "status": 429,
        "exceeded": { "hourly": "refused", "trial": "shadow" },
        "values": { "header.x-tenant": "a\"\\b" },
    });
    assert_eq!(*refused, expected);
    assert!(admitted["verdict"] == "admitted" && admitted["origin_ms"].is_number());
    assert_eq!(
        (&keyless["cause"], keyless.get("key")),
        (&json!("missing_key"), Some(&Value::Null))
    );
}

#[test]
fn no_key_or_address_is_logged_wherever_it_was_sent() {
    let policy =
        "access_log: { path: stdout, include: [header.Referer, header.Authorization, cookie.sid] }
trusted_proxies: 127.0.0.1
auth: { from: [bearer, query.k], keys: keys.yaml, prefixes: { sk_live_: { mode: live } } }
limits: { all: { per: header.X-Real-Ip, rate: 100/s } }";
    let origin = Origin::plain();
    let proxy =
        Setup::new(policy).origin(&origin).file("keys.yaml", keys_of(&["acme", "bolt"])).start();
    let asks = [
        get("/?%6b=acme-key&page=2"),
        get("/?k=mistyped-one"),
        get("/bolt-key/x?acme-key&next=%2Fa%3Fq%3Dbolt-key&q=sk_live_retired&api_key=other-one"),
        get("/geo/198.51.100.7?from=[2001:db8::7]:80").header("X-Real-Ip", "198.51.100.7"),
        get("/").bearer("mistyped-one").header("Referer", "https://a.test/?q=mistyped-one"),
        get("/").header("Cookie", "sid=other-one"),
        get("/blocks/198.51.100.7.csv?q=source:198.51.100.7&host=198.51.100.7.example.com"),
        get("/v1.2.3/2001:db8::7.csv?a=1.198.51.100.7&b=::ffff:198.51.100.7"),
    ];
    for ask in asks {
        proxy.send(&ask.header("X-Forwarded-For", "198.51.100.7"));
    }
    wait_until("eight lines", || proxy.log().matches(r#"{"version":1"#).count() == 8);
    let log = proxy.log();
    assert!(
        log.contains(r#""query":"%6b=~&page=2""#) && log.contains(r#""path":"/geo/~"#),
        "{log}"
    );
    assert!(log.contains("/v1.2.3/~"), "{log}");
    for private in ["acme-key", "bolt-key", "mistyped", "sk_live", "other-one", "198.51", "db8::"] {
        assert!(!log.contains(private), "{private} in {log}");
    }
}

#[test]
fn both_logs_follow_a_rotation() {
    let origin = Origin::plain();
    let setup = Setup::new(&format!("access_log: access.log\n{AUDITED}")).origin(&origin);
    let (proxy, folder) = (setup.start(), &setup.folder);
    proxy.send(&get("/before"));
    for (name, count) in [("access.log", 1), ("audit.log", 2)] {
        lines(folder, name, count);
        fs::rename(folder.path(name), folder.path(&format!("{name}.1"))).unwrap();
    }
    proxy.send(&get("/after"));
    proxy.stop();
    assert_eq!(lines(folder, "access.log", 1)[0]["path"], "/after");
    assert_eq!(events(folder, "audit.log"), ["continued", "request", "stop"]);
    verify(folder.read("audit.log"), &[]).ok();
    let after = lines(folder, "audit.log", 1)[0]["after"].clone();
    verify(folder.read("audit.log.1"), &["--contains", after.as_str().unwrap()]).ok();
}

#[test]
fn a_log_that_cannot_be_opened_stops_a_start_and_fails_a_reload() {
    let origin = Origin::plain();
    let nowhere =
        "version: 1\naccess_log: none/access.log\nlimits: { all: { per: ip, rate: 0/s } }";
    let complaint = Ran::of(&mut Setup::new(nowhere).origin(&origin).command()).failure();
    assert!(complaint.contains("cannot open the access log none/access.log"), "{complaint}");
    let setup =
        Setup::new("audit_log: notes.txt\nlimits: {}").origin(&origin).file("notes.txt", "mine\n");
    assert!(Ran::of(&mut setup.command()).failure().contains("not an audit log"));
    assert_eq!(setup.folder.read("notes.txt"), "mine\n");

    let proxy = Setup::new("limits: {}").origin(&origin).start();
    proxy.folder.write("policy.yaml", nowhere);
    proxy.wait_for_log("cannot open the access log");
    assert_eq!(proxy.send(&get("/")).status(), 200);
    proxy.replace_policy(&nowhere.replace("none/", ""));
    proxy.send(&get("/"));
    assert_eq!(lines(&proxy.folder, "access.log", 1)[0]["status"], 429);
}

#[test]
fn lines_that_cannot_be_written_are_counted_and_requests_go_on() {
    let origin = Origin::plain();
    let setup = Setup::new(&format!(
        "access_log: logs/access.log\n{}",
        AUDITED.replace("audit.log", "logs/audit.log")
    ));
    let folder = setup.folder.clone();
    fs::create_dir(folder.path("logs")).unwrap();
    let proxy = setup.origin(&origin).start();
    fs::rename(folder.path("logs"), folder.path("away")).unwrap();
    assert_eq!(proxy.statuses(&get("/"), 3), [200; 3]);
    for sink in ["access_log", "audit_log"] {
        wait_until("the drops", || {
            proxy.metric(&format!(r#"events_dropped_total{{sink="{sink}"}}"#)) == 3.0
        });
    }
    fs::rename(folder.path("away"), folder.path("logs")).unwrap();
    proxy.stop();
    assert_eq!(events(&folder, "logs/audit.log"), ["start", "dropped", "stop"]);
    assert_eq!(lines(&folder, "logs/audit.log", 3)[1]["entries"], 3);
}

#[test]
fn the_chain_carries_on_through_reloads_a_kill_and_a_torn_line() {
    let origin = Origin::plain();
    let setup = Setup::new("audit_log: audit.log\nlimits: {}").origin(&origin);
    let (proxy, folder) = (setup.start(), &setup.folder);
    proxy.send(&get("/"));
    folder.write("policy.yaml", "version: 1\nlimts: {}");
    lines(folder, "audit.log", 2);
    proxy.replace_policy(AUDITED);
    drop(proxy);
    let torn = folder.read("audit.log") + r#"{"version":1,"seq":4,"time":"20"#;
    assert!(verify(&torn, &[]).ok().contains("Line 4 is what is left"));
    folder.write("audit.log", &torn);
    let proxy = setup.start();
    proxy.send(&get("/"));
    proxy.stop();
    let expected = ["start", "reload_failed", "reload", "torn", "start", "request", "stop"];
    assert_eq!(events(folder, "audit.log"), expected);
    let log = folder.read("audit.log");
    assert!(log.starts_with(&torn) && verify(&log, &[]).ok().contains("to entry 7"));
    assert!(verify(log.replace("\"time\":\"20\n", "\n"), &[]).failure().contains("line 4"));
}

#[test]
fn two_processes_keep_one_chain() {
    let origin = Origin::plain();
    let setup = Setup::new(AUDITED).origin(&origin).env("HEADGATE_STORE", "memory");
    let proxies = [setup.start(), setup.start()];
    for proxy in proxies.iter().cycle().take(40) {
        proxy.send(&get("/"));
    }
    proxies.into_iter().for_each(|proxy| proxy.stop());
    assert!(verify(setup.folder.read("audit.log"), &[]).ok().contains("to entry 44"));
}

#[test]
fn verify_names_the_first_line_that_was_changed_removed_or_reordered() {
    let lines: Vec<&str> = AUDIT_FIXTURE.split_inclusive('\n').collect();
    let arranged = |order: &[usize]| order.iter().map(|&at| lines[at - 1]).collect::<String>();
    let tampered = [
        (AUDIT_FIXTURE.replacen("\"admitted\"", "\"refused\"", 1), "line 2 was changed"),
        (arranged(&[1, 2, 4, 5]), "line 3 holds entry 4 where entry 3 belongs"),
        (arranged(&[2, 3, 4, 5]), "line 1 holds entry 2"),
        (arranged(&[1, 2, 4, 3, 5]), "line 3 holds entry 4"),
        (arranged(&[1, 2, 2, 3]), "line 3 holds entry 2"),
        (arranged(&[1]) + "a note\n" + lines[1], "line 2 was changed or added"),
        (arranged(&[1, 2]) + "a note\n", "line 3 was changed or added"),
        (AUDIT_FIXTURE.replace("\"version\":1", "\"version\":2"), "upgrade headgate"),
        (String::new(), "no entries"),
    ];
    for (text, finding) in tampered {
        let complaint = verify(text, &[]).failure();
        assert!(complaint.contains(finding), "{complaint}");
    }
    let report = verify(AUDIT_FIXTURE, &[]).ok();
    assert_eq!(
        verify(format!("\u{feff}{}", AUDIT_FIXTURE.trim().replace('\n', "\r\n")), &[]).ok(),
        report
    );
    let last_hash = report.split_whitespace().last().unwrap();
    assert!(verify(arranged(&[1, 2]), &["--contains", last_hash]).failure().contains("cut short"));
}

#[test]
fn headers_are_logged_as_the_limits_saw_them_and_not_as_the_origin_did() {
    let policy = "origin: { preserve_host: false }
access_log: { path: access.log, include: [header.X-Forwarded-Proto, header.X-Forwarded-Host] }
limits: { sites: { per: header.Host, rate: 9/h } }";
    let origin = Origin::plain();
    let proxy = Setup::new(policy).origin(&origin).start();
    proxy.send(&get("/").header("X-Forwarded-Proto", "gopher"));
    assert_ne!(origin.last().header("host"), Some("api.test"));
    let expected = json!({
        "header.host": "api.test", "header.x-forwarded-proto": "gopher", "header.x-forwarded-host": null,
    });
    assert_eq!(lines(&proxy.folder, "access.log", 1)[0]["values"], expected);
}

#[test]
fn an_audit_log_that_is_kept_locked_holds_up_no_reload_or_stop() {
    let origin = Origin::plain();
    let setup = Setup::new("audit_log: audit.log\nlimits: {}").origin(&origin);
    let (proxy, folder) = (setup.start(), &setup.folder);
    let log = fs::File::open(folder.path("audit.log")).unwrap();
    log.lock().unwrap();
    proxy.replace_policy(AUDITED);
    proxy.wait_for_log("another process keeps it locked");
    log.unlock().unwrap();
    lines(folder, "audit.log", 2);
    log.lock().unwrap();
    proxy.stop();
    assert_eq!(events(folder, "audit.log"), ["start", "dropped"]);
}
