//! `headgate replay`.

use std::fs::File;
use std::io::Write;

use serde_json::{Value, json};

use crate::support::{Folder, Origin, Ran, Setup, get, keys_of, post, respond};

const ACCESS_FIXTURE: &str = include_str!("../fixtures/access-v1.log");
const TWO_A_MINUTE: &str = "limits: { all: { per: ip, rate: 2/min } }";
const REPLAY: [&str; 4] = ["replay", "policy.yaml", "--format=json", "log"];

fn folder(policy: &str, log: impl AsRef<[u8]>) -> Folder {
    Setup::new(policy).file("log", log).file("keys.yaml", keys_of(&["acme", "bolt"])).folder
}

#[track_caller]
fn replay(policy: &str, log: impl AsRef<[u8]>) -> Value {
    folder(policy, log).run(&REPLAY).ok().parse().unwrap()
}

/// A line of a combined log, so many seconds past noon.
fn line(address: &str, second: u32, target: &str, status: u16) -> String {
    let time = format!("31/Jan/2026:12:{:02}:{:02} +0000", second / 60, second % 60);
    format!("{address} - - [{time}] \"GET {target} HTTP/1.1\" {status} 5 \"-\" \"curl/8.0\"\n")
}

fn lines_at(seconds: &[u32]) -> String {
    seconds.iter().map(|&second| line("192.0.2.1", second, "/", 200)).collect()
}

/// Each limit's name and a field of its report.
fn each(report: &Value, field: &str) -> Value {
    let entry = |limit: &Value| (limit["name"].as_str().unwrap().to_owned(), limit[field].clone());
    Value::Object(report["limits"].as_array().unwrap().iter().map(entry).collect())
}

#[test]
fn the_policy_that_wrote_a_log_decides_it_the_same_way_again() {
    let policy = "access_log: log\nauth: { keys: keys.yaml, public: /open }\nlimits:
  tenants: { routes: /tenants, per: [key, header.X-Tenant, cookie.sid], rate: 2/h }
  open: { routes: /open, per: ip, rate: 3/h, ban: { after: 9/h, for: 1h } }
  batch: { per: account, quota: 7/year, costs: { POST /batch: { count: '$.items[*]' }, GET /one: 1 } }
  matches: { routes: /match, per: account, quota: 5/year, cost: { response_header: X-Cost } }";
    let origin = Origin::answering(|_, to| respond(to, 200, &["X-Cost: 2"], "ok"));
    let setup = Setup::new(policy).origin(&origin).file("keys.yaml", keys_of(&["acme", "bolt"]));
    let proxy = setup.start();
    for key in ["acme-key", "bolt-key", "wrong-key"] {
        for tenant in ["a", "b"] {
            proxy.statuses(
                &get("/tenants").header("X-Tenant", tenant).header("Cookie", "sid=1").bearer(key),
                3,
            );
        }
        for ask in
            [post("/batch", r#"{"items":[1,2,3]}"#), get("/one"), get("/match"), get("/open")]
        {
            proxy.statuses(&ask.bearer(key), 3);
        }
    }
    proxy.stop();
    let report: Value = setup.folder.run(&REPLAY).ok().parse().unwrap();
    assert_eq!(
        [&report["requests"], &report["newly_refused"], &report["newly_admitted"]],
        [54, 0, 0]
    );
    assert_eq!(each(&report, "over"), json!({ "tenants": 4, "open": 6, "batch": 6, "matches": 0 }));
    let tighter = replay(&policy.replace("5/year", "4/year"), setup.folder.read("log"));
    assert_eq!(tighter["newly_refused"], 2);
    assert_eq!(each(&tighter, "top_callers")["matches"][0]["caller"], "acme");
}

#[test]
fn a_combined_log_is_decided_on_its_own_clock_and_in_order() {
    let others = line("2001:db8::1", 1, "/", 200) + &line("2001:db8::2", 1, "/", 200).repeat(3);
    let report = replay(TWO_A_MINUTE, lines_at(&[61, 0, 59, 1, 60]) + &others);
    let top = json!([
        { "caller": "2001:db8::/64", "requests": 2, "first": "2026-01-31T12:00:01Z" },
        { "caller": "192.0.2.1", "requests": 1, "first": "2026-01-31T12:00:59Z" },
    ]);
    assert_eq!((&each(&report, "top_callers")["all"], &report["late_lines"]), (&top, &json!(0)));
    let table =
        folder(TWO_A_MINUTE, lines_at(&[0, 0, 0])).run(&["replay", "policy.yaml", "log"]).ok();
    assert!(
        table.contains("2 admitted, 1 refused (rate)") && table.contains("all    192.0.2.1  1"),
        "{table}"
    );
}

#[test]
fn the_logged_status_settles_a_quota_and_the_real_store_is_left_alone() {
    let policy = "auth: { from: query.k, keys: keys.yaml }\nlimits: { monthly: { per: key, quota: 1/month } }";
    let log = [500, 200, 200].map(|status| line("192.0.2.1", 0, "/?k=acme-key", status)).concat();
    let folder = folder(policy, log.clone() + &log.replace("31/Jan", "01/Feb") + &lines_at(&[0]));
    let output = folder.run(&REPLAY).ok();
    let limit = &output.parse::<Value>().unwrap()["limits"][0];
    assert_eq!(
        [&limit["met"], &limit["over"], &limit["callers"], &limit["not_judged"]],
        [6, 2, 1, 1]
    );
    assert!(output.contains("acme/main") && !output.contains("acme-key"));
    assert!(!folder.path("headgate-data").exists());
}

#[test]
fn limits_that_the_log_lacks_the_facts_for_are_named_and_not_guessed() {
    let policy = "limits:
  keyed: { per: key, rate: 0/s }
  body: { per: $.user, rate: 0/s }
  tenant: { per: header.X-Tenant, rate: 0/s }
  slots: { per: global, concurrent: 0 }
  fine: { per: global, rate: 9/100ms }
  office: { per: ip, rate: 9/s, when: { ip: 192.0.2.0/24 } }
  agent: { per: header.User-Agent, rate: 9/s }";
    let (combined, own) = (replay(policy, lines_at(&[0])), replay(policy, ACCESS_FIXTURE));
    let lacks = json!({
        "keyed": ["key"], "body": ["$.user"], "tenant": ["header.x-tenant"],
        "slots": ["when responses ended"], "fine": ["times finer than a second"], "office": [], "agent": [],
    });
    assert_eq!((each(&combined, "lacks"), &combined["refused"]), (lacks, &json!(0)));
    let lacks = each(&own, "lacks");
    assert_eq!(
        [&lacks["keyed"], &lacks["fine"], &lacks["office"]],
        [&json!([]), &json!([]), &json!(["ip"])]
    );
}

#[test]
fn behind_a_trusted_proxy_the_caller_comes_from_the_forwarded_field_or_is_unknown() {
    let policy = format!("trusted_proxies: 192.0.2.0/24\n{TWO_A_MINUTE}");
    let log = lines_at(&[0, 0, 0]);
    assert_eq!(replay(&policy, &log)["limits"][0]["not_judged"], 3);
    let report = replay(&policy, log.replace('\n', " \"198.51.100.7\"\n"));
    assert_eq!(report["limits"][0]["top_callers"][0]["caller"], "198.51.100.7");
}

#[test]
fn preflights_and_the_allowance_route_spend_nothing() {
    let preflights = lines_at(&[0, 0, 0]).replace("GET", "OPTIONS");
    let log = preflights + &line("192.0.2.1", 0, "/left", 200).repeat(3) + &lines_at(&[1, 1]);
    assert_eq!(replay(TWO_A_MINUTE, &log)["refused"], 6);
    let policy = format!("cors: {{ origins: '*' }}\nallowance_route: GET /left\n{TWO_A_MINUTE}");
    let report = replay(&policy, &log);
    assert_eq!([&report["admitted"], &report["refused"], &report["unreadable_lines"]], [5, 0, 0]);
}

#[test]
fn lines_with_bodies_screen_a_batch() {
    let policy =
        "limits: { spend: { per: $.user, rate: 500/24h, cost: { sum: $.amount }, action: flag } }";
    let payment = |user, amount| {
        let body = json!({ "user": user, "amount": amount });
        format!(
            "{}\n",
            json!({ "time": "2026-01-31T12:00:00Z", "method": "POST", "path": "/", "body": body })
        )
    };
    let log = payment("u1", 300) + &payment("u2\u{1b}", 600) + &payment("u1", 200);
    let table = folder(policy, log).run(&["replay", "policy.yaml", "log"]).ok();
    assert!(table.contains("1 (flagged)") && table.contains("$.user=u2\u{fffd}"), "{table}");
}

#[test]
fn a_log_reads_the_same_gzipped_piped_or_saved_by_windows() {
    let long = line("192.0.2.1", 0, "/", 200).replace("curl", &"x".repeat(5 << 20));
    let apache = r#"a.test:80 192.0.2.1 - j doe [31/Jan/2026:13:00:00 +0100] "GET http://a.test/\"q HTTP/1.0" 200 -"#;
    assert_eq!(replay(TWO_A_MINUTE, format!("{long}{apache}\n{}", lines_at(&[1])))["refused"], 1);
    for log in [&lines_at(&[0, 1, 2]), ACCESS_FIXTURE] {
        let clean = replay(TWO_A_MINUTE, log);
        assert!(clean["refused"] != 0 && clean["unreadable_lines"] == 0, "{clean}");
        let windows = format!("\u{feff}{}", log.trim().replace('\n', "\r\n"));
        let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        gzip.write_all(&windows.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>())
            .unwrap();
        let folder = folder(TWO_A_MINUTE, gzip.finish().unwrap());
        let mut piped = folder.command(&["replay", "policy.yaml", "--format=json", "-"]);
        let output = Ran::of(piped.stdin(File::open(folder.path("log")).unwrap())).ok();
        assert_eq!(output.parse::<Value>().unwrap(), clean);
    }
}

#[test]
fn bad_lines_are_counted_and_a_bad_log_is_refused() {
    let handshake = lines_at(&[0]).replace("GET / HTTP/1.1", r"\x16\x03\x01");
    let report = replay(TWO_A_MINUTE, format!("{}\n{{\"time\":\n{handshake}", lines_at(&[0])));
    assert_eq!(
        (&report["unreadable_lines"], &report["first_unreadable"]),
        (&json!(2), &json!("log:3"))
    );
    let newer = ACCESS_FIXTURE.replace("\"version\":1", "\"version\":2");
    let bad = [
        (newer.as_bytes(), "upgrade headgate"),
        (b"a,b\n", "no line could be read"),
        (b"\x1f\x8b\x08", "cannot read log"),
    ];
    for (log, cause) in bad {
        let complaint = folder(TWO_A_MINUTE, log).run(&REPLAY).failure();
        assert!(complaint.contains(cause), "{complaint}");
    }
}

#[test]
fn every_line_of_a_long_log_is_decided_once_whatever_its_neighbours_were() {
    let long = line("192.0.2.2", 0, &format!("/long?{}", "x".repeat(2000)), 200);
    let block = lines_at(&[0]).repeat(98) + &long + "not a request\n";
    let policy = "limits: { all: { per: ip, rate: 2/min }, long: { routes: [/long], per: ip, rate: 900/min } }";
    let report = replay(policy, block.repeat(800));
    assert_eq!(each(&report, "met"), json!({ "all": 79_200, "long": 800 }));
    assert_eq!([&report["admitted"], &report["unreadable_lines"]], [4, 800]);
}

#[test]
fn one_wild_date_moves_no_clock_and_lines_beyond_reordering_are_counted() {
    let wild = lines_at(&[0]).replace("2026", "9000");
    let log = wild + &lines_at(&[30]).repeat(66_000) + &lines_at(&[0]);
    assert_eq!(replay("limits: {}", log)["late_lines"], 1);
}

#[test]
fn only_a_refusal_for_a_key_or_scope_is_repeated() {
    let refused = |cause: &str| {
        let line = json!({
            "time": "2026-01-31T12:00:00Z", "method": "GET", "path": "/", "key": null,
            "verdict": "refused", "cause": cause,
        });
        format!("{line}\n")
    };
    let causes = ["bad_request", "body_too_large", "body_timeout", "busy", "invalid_key", "scope"];
    let report = replay("auth: { keys: keys.yaml }\nlimits: {}", causes.map(refused).concat());
    assert_eq!(report["refused_by_cause"], json!({ "invalid_key": 1, "scope": 1 }));
    assert_eq!(report["newly_admitted"], 4);
}

#[test]
fn a_hidden_path_segment_is_counted_by_but_not_tested() {
    let policy = "limits:
  counted: { routes: /:kind/:id, per: path.id, when: { path.kind: geo }, rate: 9/s }
  tested: { routes: /:kind/:id, per: global, when: { path.id: { ne: 192.0.2.1 } }, rate: 9/s }";
    let line = |path| json!({ "time": "2026-01-31T12:00:00Z", "method": "GET", "path": path });
    let report =
        replay(policy, format!("{}\n{}\n", line("/geo/~0123456789abcdef"), line("/geo/7")));
    assert_eq!(each(&report, "met"), json!({ "counted": 2, "tested": 1 }));
    assert_eq!(each(&report, "lacks"), json!({ "counted": [], "tested": ["path.id"] }));
}

#[cfg(target_os = "linux")]
#[test]
fn output_that_cannot_be_written_is_a_failure() {
    let folder = folder(TWO_A_MINUTE, lines_at(&[0]));
    for args in
        [&REPLAY[..], &["replay", "policy.yaml", "log"], &["schema"], &["completions", "zsh"]]
    {
        let full = File::options().write(true).open("/dev/full").unwrap();
        let complaint = Ran::of(folder.command(args).stdout(full)).failure();
        assert!(complaint.contains("cannot write the output"), "{complaint}");
    }
}
