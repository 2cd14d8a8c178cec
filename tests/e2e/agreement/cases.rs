//! Requests that are easy for one command to decide differently from the others.

use std::net::TcpListener;

use serde_json::{Value, json};

use crate::support::{Folder, Origin, Setup, get, keys_of, post, respond, wait_until};

fn play(policy: &str, steps: &[&str]) {
    let steps = steps.join(", ");
    let file = format!("version: 1\npolicy: policy.yaml\nscenarios: {{ it: [{steps}] }}");
    Setup::new(policy).file("s.yaml", file).folder.run(&["test", "s.yaml"]).ok();
}

/// Replays the folder's `log`, which must give the verdicts that it holds.
#[track_caller]
fn replay_alike(folder: &Folder) -> Value {
    let report = folder.run(&["replay", "policy.yaml", "--format=json", "log"]).ok();
    let report: Value = report.parse().unwrap();
    assert_eq!([&report["newly_admitted"], &report["newly_refused"]], [0, 0], "{report}");
    report
}

const ALLOWANCE: &str = "allowance_route: GET /left\nlimits: { it: { per: ip, rate: 1/h } }";

#[test]
fn the_allowance_route_spends_nothing_in_a_scenario() {
    let left = "{ send: GET /left, times: 3, expect: { json: { limits: [{ remaining: 1 }] } } }";
    play(ALLOWANCE, &[left, "{ send: GET /, expect: 200 }"]);
}

#[test]
fn explain_knows_the_allowance_route() {
    let out = Setup::new(ALLOWANCE).folder.run(&["explain", "policy.yaml", "GET", "/left"]).ok();
    assert!(out.contains("it: the allowance_route spends nothing"), "{out}");
    assert!(out.contains("answered by headgate with 200 OK"), "{out}");
}

#[test]
fn a_refused_request_is_neither_flagged_nor_overage_in_a_scenario() {
    let policy = "limits:
  shut: { per: ip, rate: 0/h }
  flagged: { per: ip, rate: 0/h, action: flag }
  tried: { per: ip, rate: 0/h, action: shadow }";
    play(policy, &["{ send: GET /, expect: { refused_by: shut, exceeded: [tried] } }"]);
}

#[test]
fn a_ban_from_a_shared_limit_is_lifted_by_its_address() {
    for per in ["plan", "mode", "global", "[plan, route]"] {
        let policy = format!(
            "auth: {{ keys: keys.yaml }}
limits: {{ it: {{ routes: /a, per: {per}, rate: 0/h, ban: {{ after: 1/h, for: 1h }} }} }}"
        );
        let origin = Origin::plain();
        let proxy =
            Setup::new(&policy).origin(&origin).file("keys.yaml", keys_of(&["acme"])).start();
        let status = |path| proxy.send(&get(path).bearer("acme-key")).status();
        let unban = |fields| proxy.ask_admin(post("/api/v1/unban", fields));
        assert_eq!([status("/a"), status("/b")], [429, 403], "{per}");
        let by_account = unban("account=acme");
        assert!(by_account.status() == 400 && by_account.text().contains("`ip`"), "{per}");
        assert_eq!([unban("ip=127.0.0.1").status(), status("/b")], [200, 200], "{per}");
    }
}

#[test]
fn replay_refunds_what_never_reached_the_origin() {
    let nobody = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let policy = "access_log: log\nlimits: { it: { per: ip, quota: 1/year, charge: always } }";
    let setup = Setup::new(policy).env("HEADGATE_ORIGIN", &format!("http://{nobody}"));
    let proxy = setup.start();
    assert_eq!(proxy.send(&get("/")).status(), 502);
    wait_until("the breaker to open", || proxy.send(&get("/")).status() == 503);
    assert_eq!(proxy.statuses(&get("/"), 2), [503, 503]);
    proxy.stop();
    assert_eq!(replay_alike(&setup.folder)["refused"], 0);
}

#[test]
fn a_path_that_matches_two_routes_is_logged_and_replayed_at_the_higher_cost() {
    let policy = "access_log: log
limits: { it: { per: ip, rate: 7/h, costs: { /a/*: { count: '$.items[*]' }, /b: 1 } } }";
    let origin = Origin::plain();
    let setup = Setup::new(policy).origin(&origin);
    let proxy = setup.start();
    assert_eq!(proxy.statuses(&post("/a/../b", r#"{"items":[1,2,3,4]}"#), 2), [200, 429]);
    proxy.stop();
    assert_eq!(replay_alike(&setup.folder)["refused"], 1);
}

#[test]
fn a_refunded_request_is_logged_with_what_was_counted() {
    let policy = "access_log: log
limits: { it: { per: ip, quota: 9/year, cost: { count: '$.items[*]' } } }";
    let origin = Origin::plain();
    let setup = Setup::new(policy).origin(&origin);
    let proxy = setup.start();
    assert_eq!(proxy.send(&post("/status/500", r#"{"items":[1,2]}"#)).status(), 500);
    proxy.stop();
    let line: Value = setup.folder.read("log").parse().unwrap();
    assert_eq!(line["costs"], json!({ "count $.items[*]": 2 }));
}

#[test]
fn a_cost_in_a_trailer_is_on_record_when_the_body_ends() {
    let policy = "limits: { it: { per: ip, quota: 9/year, cost: { response_header: X-Cost } } }";
    let origin = Origin::answering(|request, to| {
        match request.target() {
        "/late" => to.write(
            "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\nX-Cost: 5\r\nX-Sum: a\r\n\r\n",
        ),
        _ => respond(to, 200, &["X-Cost: 0"], ""),
    }
    });
    let proxy = Setup::new(policy).origin(&origin).start();
    let late = proxy.send(&get("/late").header("TE", "trailers"));
    assert_eq!((late.text(), &late.trailers[..]), ("ok", &[("X-Sum".into(), "a".into())][..]));
    assert_eq!(proxy.send(&get("/")).number("x-quota-remaining"), 4);
}
