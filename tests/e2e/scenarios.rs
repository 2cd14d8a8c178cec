//! `headgate test` and `headgate explain`.

use crate::support::{Folder, Ran, keys_of};

const POLICY: &str = "\
version: 1
timezone: Africa/Lagos
auth:
  keys: keys.yaml
  public: [POST /signup]
  scopes: { write: [POST /items] }
limits:
  signup: { routes: [POST /signup], per: ip, rate: 2/min }
  large: { routes: [POST /items], when: { $.size: { gt: 10 } }, per: key, rate: 0/s, action: flag }
  monthly: { per: account, quota: 3/month, overage: 0.10 USD, cost: { count: '$.items[*]' } }
refusals:
  rate: { body: { error: slow_down, wait: '{retry_after}' } }
";

const TOP: &str = "version: 1\npolicy: policy.yaml\nscenarios:\n";

fn folder_with(scenarios: impl AsRef<[u8]>) -> Folder {
    let folder = Folder::new();
    folder.write("policy.yaml", POLICY).write("keys.yaml", keys_of(&["acme"]));
    folder.write("s.yaml", scenarios);
    folder
}

fn play(scenarios: impl AsRef<[u8]>) -> Ran {
    folder_with(scenarios).run(&["test", "s.yaml"])
}

/// One scenario, whose first step is on line 5.
fn scenario(steps: &str) -> String {
    format!("{TOP}  it:\n    - {}\n", steps.replace('\n', "\n    - "))
}

#[test]
fn a_failure_shows_its_place_expected_against_actual_and_the_rest_still_play() {
    let ran = play(format!(
        "{TOP}  too hopeful:
    - send: POST /signup
      times: 5
      every: 1s
      expect: 200
  from empty counters:
    - {{ send: POST /signup, times: 2 }}"
    ));
    for line in [
        "  FAIL  too hopeful",
        "s.yaml:5:7: POST /signup, number 3 of 5, at 2027-01-01T00:00:02+01:00",
        "status: expected 200, got 429 from the limit signup",
        "The response was 429 Too Many Requests",
        "  Retry-After: 58",
        r#"  {"error":"slow_down","wait":58}"#,
        "  ok    from empty counters",
    ] {
        assert!(ran.out.lines().any(|its| its == line), "no `{line}` in\n{}", ran.out);
    }
    assert_eq!(ran.failure(), "1 of 2 scenarios failed\n");
}

#[test]
fn every_kind_of_expectation_can_fail() {
    let refused = |expect| format!("{{ send: POST /signup, expect: {{ status: 429, {expect} }} }}");
    let admitted = |expect| {
        format!(
            "{{ send: POST /items, key: acme-key, json: {{ size: 11 }}, expect: {{ {expect} }} }}"
        )
    };
    let usage = |rest| format!("usage: {{ account: acme, limit: monthly, {rest} }}");
    for (step, difference) in [
        ("send: POST /signup".into(), "expected the request to be admitted, got 429"),
        ("send: GET /items".into(), "got 401 for missing_key"),
        (refused("headers: { Retry-After: 1 }"), "header Retry-After: expected 1, got 60"),
        (refused("headers: { retry-after: absent }"), "expected none, got 60"),
        (refused("headers: { X-Other: present }"), "header X-Other: expected one, got none"),
        (refused("body: sorry"), r#"body: expected text with "sorry", got"#),
        (refused("json: { wait: 6 }"), "json.wait: expected 6, got 60"),
        (refused("json: { code: 1 }"), "json.code: expected 1, got no such member"),
        (refused("refused_by: monthly"), "refused_by: expected monthly, got signup"),
        (refused("forwarded: { A: b }"), "forwarded: expected a request to the origin, got none"),
        (admitted("refused_by: large"), "status: expected a refusal, got 200 from the origin"),
        (admitted("forwarded: { X-Headgate-Account: bolt }"), "expected bolt, got acme"),
        (admitted("exceeded: []"), "exceeded: expected [], got [large]"),
        (admitted("waited: 1s"), "waited: expected 1s, got 0"),
        (usage("used: 4"), "used: expected 4, got 5"),
        (usage("used: 5, owed: 0.10 USD"), "owed: expected 0.10 USD, got 0.20 USD"),
        ("at: 2026-12-31".into(), "cannot go back"),
    ] {
        let ran = play(scenario(&format!(
            "{{ send: POST /signup, times: 2 }}
{{ send: POST /items, key: acme-key, json: {{ items: [1, 2, 3, 4, 5] }} }}
{step}"
        )));
        assert!(
            ran.out.contains("s.yaml:7:7: ") && ran.out.contains(difference),
            "{step}: {ran:?}"
        );
        ran.failure();
    }
}

#[test]
fn a_mistake_in_a_scenario_file_gets_its_line_and_column_before_anything_is_played() {
    for (step, column, advice) in [
        ("{ send: GET /, expcet: 200 }", 22, "did you mean `expect`"),
        ("send: items", 13, "is not a request"),
        ("{ send: GET /, times: 0 }", 29, "from 1 to 1000000"),
        ("{ send: GET /, expect: ok }", 30, "is not a status"),
        ("{ send: GET /, origin: broken }", 30, "a status, `down` or `timeout`"),
        ("{ send: GET /, from: here }", 28, "is not an IP address"),
        ("{ send: GET /, json: {}, body: x }", 7, "a request has one body"),
        ("{ send: GET /, wait: 1s }", 7, "exactly one of"),
        ("expect: 200", 7, "this step sends nothing"),
        ("wait: 5", 13, "is not a duration"),
        ("at: 03/04/2027", 11, "year-month-day"),
        ("release: batch", 16, "no requests are held as `batch`"),
        ("{ send: GET /, expect: { refused_by: signp } }", 44, "did you mean `signup`"),
        ("usage: { account: acne, limit: monthly, used: 1 }", 25, "did you mean `acme`"),
        ("usage: { account: acme, limit: signup, used: 1 }", 38, "name a quota"),
    ] {
        let ran = play(scenario(&format!("send: POST /signup\n{step}")));
        assert_eq!(ran.out, "");
        let complaint = ran.failure();
        assert!(complaint.starts_with(&format!("s.yaml:6:{column}: ")), "{complaint}");
        assert!(complaint.contains(advice) && complaint.contains(step), "{complaint}");
    }
    let sound = scenario("send: POST /signup");
    for (file, start) in [
        (String::new(), "s.yaml:1:1: "),
        (TOP.into(), "s.yaml:1:1: the file has no `scenarios`"),
        (scenario("wait: 1s"), "s.yaml:4:3: this scenario sends nothing"),
        (sound.replace("policy: policy.yaml\n", ""), "s.yaml:1:1: the file names no policy"),
        (sound.replace("    -", "\t-"), "s.yaml:5:"),
        (sound.replace("policy.yaml", "lost.yaml"), "cannot read lost.yaml"),
    ] {
        let complaint = play(file).failure();
        assert!(complaint.starts_with(start), "{complaint}");
    }
}

#[test]
fn a_scenario_file_reads_the_same_however_it_is_saved_or_typed() {
    // The last step fails, so that the report shows how all before it were read.
    let clean = format!(
        "{TOP}  # Préparé à Zürich
  it:
    - at: 2027-03-04 10:00:00
    - send: POST /signup
      times: 1000
      every: 30s
    - send: POST /signup
"
    );
    let report = |file: &[u8]| {
        let ran = play(file);
        let lines = ran.out.lines().filter(|line| !line.contains(" | "));
        lines.map(|line| line.rsplit(": POST").next().unwrap().to_owned()).collect::<Vec<_>>()
    };
    let expected = report(clean.as_bytes());
    assert!(expected.contains(&" /signup at 2027-03-04T18:19:30+01:00".into()), "{expected:?}");
    let utf16 = format!("\u{feff}{clean}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let code_page = encoding_rs::WINDOWS_1252.encode(&clean).0.into_owned();
    let retyped = [
        format!("\u{feff}{clean}"),
        format!("---\n{clean}"),
        clean.trim_end().into(),
        clean.replace('\n', "\r\n"),
        clean.replace('\n', "  \n"),
        clean.replace("POST", "post"),
        clean.replace("1000", "1,000"),
        clean.replace("1000", "1_000"),
        clean.replace("1000", "'1000'"),
        clean.replace("30s", "30 seconds"),
        clean.replace("2027-03-04", "2027/03/04"),
        clean.replace(" 10:00:00", "T09:00:00Z"),
        clean.replace("every: 30s", "<<: &paced { every: 0.5min }"),
    ];
    for file in retyped.map(String::into_bytes).into_iter().chain([utf16, code_page]) {
        assert_eq!(report(&file), expected, "{}", String::from_utf8_lossy(&file));
    }
}

#[test]
fn flags_choose_the_scenarios_and_the_policy_and_nothing_is_written() {
    let folder = folder_with(format!(
        "{TOP}  two pass: {{ send: POST /signup, times: 2 }}
  three pass: {{ send: POST /signup, times: 3 }}"
    ));
    let test = |flags: &[&str]| folder.run(&[&["test", "s.yaml"], flags].concat());
    assert_eq!(test(&["--only", "two"]).ok(), "s.yaml\n  ok    two pass\n1 scenario passed\n");
    assert_eq!(test(&["--only", "four"]).failure(), "no scenario's name contains `four`\n");
    assert_eq!(std::fs::read_dir(folder.path("")).unwrap().count(), 3);
    folder.write("next.yaml", POLICY.replace("2/min", "3/min"));
    assert!(test(&["--policy", "next.yaml"]).ok().ends_with("2 scenarios passed\n"));
}

fn explain(request: &str) -> Ran {
    let words = ["explain", "policy.yaml"].into_iter().chain(request.split(' '));
    folder_with("").run(&words.collect::<Vec<_>>())
}

#[test]
fn explain_says_which_limits_apply_and_why_the_others_do_not() {
    let request = r#"post https://api.test/items --at 2027-02-10 -d {"size":3,"items":[1,2]}"#;
    let report = explain(&format!("{request} --key acme-key")).ok();
    assert_eq!(
        report,
        "\
POST https://api.test/items from 192.0.2.1

Caller: account acme, key main
Needs:  a key; the scope write, which this key has

Applies
  monthly: 3/month, then 0.10 USD each
    because  it covers every route
    counter  account = acme
    cost     2, the count of $.items[*]
    period   2027-02-01T00:00:00+01:00 to 2027-03-01T00:00:00+01:00
    if over  admitted, and billed as overage

Skipped
  signup: it is only for POST /signup
  large: it applies when $.size > 10, and the request has 3

With nothing yet spent, it is admitted, and the origin is told
  X-Headgate-Account: acme
  X-Headgate-Key-Id: main
  X-Headgate-Quota-Remaining: 1
"
    );
    assert_eq!(explain(&format!("{request} --account acme")).ok(), report);
}

#[test]
fn explain_shows_a_refusal_and_names_what_is_wrong_with_its_own_arguments() {
    for (request, line) in [
        ("GET /items", "refused for missing_key with 401"),
        ("GET /items --key guess", "refused for invalid_key with 401"),
        ("POST /items --account acme -d {", "refused for bad_request with 400"),
        ("POST /SIGNUP/ --account acme --from 2001:db8::1", "because  POST /signup matches"),
        ("POST /signup", "monthly: it is per key or account, and this request has no key"),
    ] {
        let report = explain(request).ok();
        assert!(report.contains(line), "{request}: {report}");
    }
    for (request, advice) in [
        ("GET items", "is not a request"),
        ("GET / --account acne", "did you mean `acme`"),
        ("GET / --account acme --key-id mian", "did you mean `main`"),
        ("POST / -d @lost.json", "cannot read lost.json"),
    ] {
        let complaint = explain(request).failure();
        assert!(complaint.contains(advice), "{request}: {complaint}");
    }
}
