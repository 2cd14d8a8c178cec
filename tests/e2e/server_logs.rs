//! `headgate replay` on the logs of other servers. Each fixture holds the same five requests.

use serde_json::{Value, json};

use crate::support::{Ran, Setup};

const FORMATS: [&str; 9] = [
    "alb",
    "caddy",
    "caddy-console",
    "cloudfront",
    "envoy",
    "haproxy",
    "istio",
    "traefik",
    "traefik-json",
];
const PER_IP: &str = "limits: { ip: { per: ip, rate: 0/min } }";

fn fixture(name: &str) -> String {
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/server-logs");
    std::fs::read_to_string(format!("{folder}/{name}.log")).unwrap()
}

fn run(policy: &str, log: &str, format: &str) -> Ran {
    Setup::new(policy).file("log", log).folder.run(&[
        "replay",
        "policy.yaml",
        "--format",
        format,
        "log",
    ])
}

#[track_caller]
fn replay(policy: &str, log: &str) -> Value {
    run(policy, log, "json").ok().parse().unwrap()
}

fn top_caller(report: &Value, limit: usize) -> &str {
    report["limits"][limit]["top_callers"][0]["caller"].as_str().unwrap_or("not judged")
}

#[test]
fn each_format_gives_the_same_callers_targets_statuses_and_times() {
    let policy = "limits:
  monthly: { routes: [GET /orders], per: [ip, query.q], quota: 2/month }
  site: { per: host, rate: 0/min, action: shadow }
  agent: { per: header.User-Agent, rate: 0/min, action: shadow }
  fine: { per: global, rate: 9/100ms }";
    for name in FORMATS {
        let report = replay(policy, &fixture(name));
        let totals = ["requests", "refused", "unreadable_lines", "ambiguous_addresses"];
        assert_eq!(totals.map(|total| &report[total]), [5, 1, 0, 0], "{name}: {report}");
        let is_coarse = matches!(name, "traefik" | "cloudfront");
        let start = if is_coarse { "2026-04-09T08:30:00Z" } else { "2026-04-09T08:30:00.25Z" };
        assert_eq!(report["from"], start, "{name}");
        assert_eq!(report["limits"][3]["not_judged"], if is_coarse { 5 } else { 0 }, "{name}");
        let site = if name == "traefik" { "not judged" } else { "host=shop.example.org" };
        let agent =
            if name == "haproxy" { "not judged" } else { "header.user-agent=till/2.0 (kiosk)" };
        let callers = [0, 1, 2].map(|limit| top_caller(&report, limit));
        assert_eq!(callers, ["198.51.100.7 query.q=a b", site, agent], "{name}");
        let by_ip = replay(PER_IP, &fixture(name));
        assert_eq!(by_ip["limits"][0]["top_callers"][1]["caller"], "2001:db8::/64", "{name}");
    }
}

#[test]
fn formats_may_be_mixed_and_saved_by_windows() {
    let log = format!("\u{feff}{}", FORMATS.map(fixture).concat().replace('\n', " \r\n\r\n"));
    let report = replay(PER_IP, &log);
    assert_eq!([&report["requests"], &report["unreadable_lines"]], [45, 0]);
}

#[test]
fn the_caller_is_never_guessed_from_among_several_addresses() {
    let nginx =
        |start: &str| format!("{start} [09/Apr/2026:08:30:00 +0000] \"GET / HTTP/1.1\" 200 5\n");
    let edited =
        |name: &str, old: &str, new: &str| fixture(name).lines().next().unwrap().replace(old, new);
    let (caller, none) = ("198.51.100.7", "not judged");
    // Each log's caller with no trusted proxies, and with 10.0.0.0/8 trusted.
    for (log, expected) in [
        (nginx("198.51.100.7, 10.0.0.7 - -"), [none, caller]),
        (nginx("192.0.2.66,198.51.100.7,10.0.0.7 - -"), [none, caller]),
        (nginx("192.0.2.66, 198.51.100.7 - -"), [none, none]),
        (nginx("10.0.0.7 198.51.100.7 - -"), [none, caller]),
        (nginx("198.51.100.7 - 192.0.2.66"), [caller, caller]),
        (nginx("Apr  9 08:30:00 web nginx[7]: 198.51.100.7 - -"), [caller, caller]),
        (nginx("64:ff9b::198.51.100.7 - -"), [caller, caller]),
        (edited("envoy", caller, "-"), [none, none]),
        (edited("envoy", caller, "198.51.100.7,10.0.0.7"), [none, caller]),
        (edited("envoy", "(kiosk)", r#"" "192.0.2.66"#), [caller, caller]),
        (edited("traefik-json", "198.51.100.7:", "10.0.0.7:"), [caller, caller]),
        (edited("haproxy", caller, "10.0.0.7"), ["10.0.0.7", none]),
        (
            edited("caddy", caller, "10.0.0.7")
                .replace(r#""X-Till":["north"]"#, r#""X-Forwarded-For":["198.51.100.7"]"#),
            ["10.0.0.7", caller],
        ),
    ] {
        let policies = [PER_IP.into(), format!("trusted_proxies: 10.0.0.0/8\n{PER_IP}")];
        let reports = policies.map(|policy| replay(&policy, &log));
        assert_eq!(reports.each_ref().map(|report| top_caller(report, 0)), expected, "{log}");
    }
    let table = run(PER_IP, &nginx("198.51.100.7, 10.0.0.7 - -"), "table").ok();
    assert!(table.contains("NOT JUDGED") && table.contains("in trusted_proxies"), "{table}");
}

#[test]
fn caddy_logs_every_header_but_the_credentials() {
    let policy = "limits:
  sent: { per: header.X-Till, rate: 0/s }
  absent: { per: header.X-Other, rate: 0/s, action: shadow }
  hidden: { per: header.Authorization, rate: 0/s }
  keyed: { per: key, rate: 0/s }";
    let report = replay(policy, &fixture("caddy"));
    let callers = [0, 1, 2, 3].map(|limit| top_caller(&report, limit));
    assert_eq!(callers[0], "header.x-till=north");
    assert_eq!(
        (&report["limits"][1]["not_judged"], &callers[2..]),
        (&json!(0), &["not judged"; 2][..])
    );
}

#[test]
fn cloudfront_columns_are_found_by_name() {
    let log = "#Fields: cs-method c-ip cs-uri-stem time date\nGET\t198.51.100.7\t/\t08:30:00\t2026-04-09\n";
    assert_eq!(top_caller(&replay(PER_IP, log), 0), "198.51.100.7");
}

#[test]
fn a_log_that_cannot_be_read_is_told_what_it_lacks() {
    for (log, words) in [
        (fixture("caddy").replace("\"uri\"", "\"url\""), "no `request.uri`"),
        (fixture("traefik-json").replace("RequestPath", "Path"), "no `RequestPath`"),
        (fixture("cloudfront").replace("cs-uri-stem", "stem"), "no `cs-uri-stem` column"),
        (fixture("haproxy").replace('"', ""), "`option httplog`"),
        (fixture("envoy").replace("04-09", "13-09"), "its time is not"),
        (r#"{"remote_addr":"198.51.100.7"}"#.into(), "headgate's `time`, `method` and `path`"),
        ("a,b\n".into(), "no `[time]` before a quoted request"),
    ] {
        let said = run(PER_IP, &log, "table").failure();
        assert!(said.contains("starting with log:") && said.contains(words), "{said}");
    }
}
