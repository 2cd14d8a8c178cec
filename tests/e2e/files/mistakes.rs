//! Each of these gets its line, its cause and what to write instead.

use super::{POLICY, edited, folder_with, keys};
use crate::support::{Folder, sha256};

fn complaint(folder: &Folder) -> String {
    folder.run(&["check", "policy.yaml"]).failure()
}

/// Each row is the text to replace, its replacement, and the line and words that are expected.
#[track_caller]
fn assert_complaints(file: &str, rows: &[(&str, &str, u32, &str)]) {
    let is_wrong = |&(old, new, line, words): &(&str, &str, u32, &str)| {
        let said = complaint(&edited(old, new));
        let is_right = said.starts_with(&format!("{file}:{line}:"))
            && said.contains(words)
            && said.contains(&format!("\n{line:>5} | "));
        (!is_right).then(|| format!("expected line {line} and `{words}`, but got {said}"))
    };
    let wrong: String = rows.iter().filter_map(is_wrong).collect();
    assert!(wrong.is_empty(), "{wrong}");
}

#[test]
fn a_complaint_shows_the_file_line_column_and_the_line_itself() {
    assert_eq!(
        complaint(&edited("rate: 100", "rait: 100")),
        "policy.yaml:10:5: unknown field `rait`; did you mean `rate`?\n   10 |     rait: 100/min\n      |     ^\n"
    );
}

#[test]
fn slips_of_typing_are_named() {
    assert_complaints(
        "policy.yaml",
        &[
            ("    rate:", "\trate:", 10, "indented with a tab"),
            ("rate: 100", "rate:100", 10, "no space after the colon"),
            ("per: account", "per:account", 11, "no space after `per:`"),
            ("version", "```yaml\nversion", 1, "Markdown fence"),
            ("[POST /x/:id]", "[*]", 8, "put the value in quotes"),
            ("plans:", "\0plans:", 12, "control character"),
            ("    rate:", "    per: key\n    rate:", 10, "`per` is repeated"),
            ("plans:", "---\nplans:", 13, "second YAML document"),
            ("100/min", "${NOT_SET}", 10, "NOT_SET is not set"),
            ("version: 1", "new: 1\nversion: 2", 2, "upgrade headgate"),
            ("plans:", "headers: ietf\nplans:", 12, "write some of: style, send"),
            ("keys: keys.yaml", "keys:", 5, "has no value"),
            ("keys: keys.yaml", "# keys: keys.yaml", 4, "has no value"),
        ],
    );
}

#[test]
fn mistakes_in_a_policy_are_named() {
    let rate = "rate: 100/min";
    assert_complaints(
        "policy.yaml",
        &[
            ("burst: 10", "bursts: 10", 14, "no limit named `bursts`; did you mean `burst`?"),
            ("10/min", "{ quota: 1/day }", 14, "cannot have `quota`"),
            ("1000/month", "1.000/month", 11, "write 1000 for thousands"),
            ("1000/month", "1000/h", 11, "for other windows write `rate`"),
            ("100/min", "100/month", 10, "write `quota: 100/month`"),
            ("100/min", "100", 10, "write it like `100/min`"),
            ("[ip]", "[acount]", 9, "did you mean `account`?"),
            ("[ip]", "ip, route", 9, "write `[ip, route]`"),
            ("[ip]", "path.name", 7, "none of its routes has `:name`"),
            ("per: account", "per: ip", 11, "an anniversary is an account's"),
            ("[POST /x/:id]", "GET, POST /x", 8, "more than one route"),
            ("[POST /x/:id]", "[POTS /x]", 8, "did you mean `POST`?"),
            ("[POST /x/:id]", "[/x/*/y]", 8, "a final `/*`"),
            (rate, "cost: 2", 7, "limits nothing"),
            (rate, "rate: 1/s\n    quota: 1/day", 7, "more than one of"),
            (rate, "quota: 1/day\n    overage: 1 USD", 7, "nobody to bill"),
            (rate, "rate: 1/s\n    burst: 5/min", 7, "not shorter"),
            (rate, "rate: 1/s\n    max_wait: 5s", 11, "needs `action: delay`"),
            (rate, "rate: 1/s\n    cost: [1, 2]", 11, "expected one value"),
            (rate, "rate: 1/s\n    when: { plan: por }", 7, "did you mean `pro`?"),
            (rate, "rate: 1/s\n    when: { mode: prod }", 11, "write live or test"),
            (rate, "rate: 1/s\n    when: { route: GET /y }", 7, "not in its `routes`"),
            (rate, "rate: 1/s\n    when: { $.n: { gt: 10.000 } }", 11, "ambiguous"),
            (rate, "rate: 1/s\n    headers: { X-A: '{usd}' }", 11, "did you mean `used`?"),
            ("plans:", "timezone: lagos\nplans:", 12, "did you mean `Africa/Lagos`?"),
            ("plans:", "timezone: GMT+1\nplans:", 12, "write one such as UTC"),
            ("plans:", "store: localhost:6379\nplans:", 12, "redis://host:port"),
            ("plans:", "store: redis://db:port\nplans:", 12, "port that is not a number"),
            ("plans:", "threads: 1,5\nplans:", 12, "ambiguous"),
            ("plans:", "threads: 1.5\nplans:", 12, "not a whole number"),
            ("plans:", "threads: -1\nplans:", 12, "not a whole number in range"),
            ("plans:", "threads: 2M\nplans:", 12, "not a whole number in range"),
            ("plans:", "threads: 0\nplans:", 12, "write 1 or more"),
        ],
    );
}

#[test]
fn mistakes_in_a_keys_file_are_named() {
    assert_complaints(
        "keys.yaml",
        &[
            ("plan: pro", "plan: por", 12, "no plan named `por`; did you mean `pro`?"),
            ("scopes: [read]", "plan: gold", 10, "no plan named `gold`"),
            ("plan: pro", "limits: { montly: 1/month }", 12, "did you mean `monthly`?"),
            (
                &sha256("other"),
                &sha256("key").to_uppercase(),
                13,
                "repeated from the key `one` of `acme`",
            ),
            ("2026-01-31", "03/04/2026", 5, "year-month-day"),
            ("2026-01-31", "2026-02-30", 5, "is not a date"),
            ("scopes: [read]", "expires: 03/04/2026", 10, "year-month-day"),
            ("scopes: [read]", "scopes:", 10, "has no value"),
            ("[192.0.2.1/32]", "", 6, "has no value"),
            ("scopes: [read]", "argon2id: '$argon2i$x'", 10, "not an Argon2id hash"),
            ("  bolt:", "  acme:", 11, "`acme` is repeated"),
            ("    keys:\n", "\tkeys:\n", 7, "indented with a tab"),
        ],
    );
}

#[test]
fn a_key_that_is_pasted_for_its_hash_is_not_repeated() {
    for line in ["sha256", "argon2id", "key"].map(|field| format!("{field}: 0123456789abcdef")) {
        let said = complaint(&edited(&format!("sha256: {}", sha256("key")), &line));
        assert!(said.starts_with("keys.yaml:9:") && !said.contains("0123"), "{said}");
    }
}

#[test]
fn a_name_in_an_unknown_code_page_is_not_guessed_at() {
    let keys = keys().replace("acme", "Müller");
    let said = complaint(&folder_with(POLICY, encoding_rs::WINDOWS_1252.encode(&keys).0));
    assert!(said.starts_with("keys.yaml:4:4: this is not UTF-8"), "{said}");
}

#[test]
fn size_nesting_and_aliases_are_capped() {
    let doubling = |step| format!("  - &a{} [*a{step}, *a{step}]\n", step + 1);
    let aliases = format!(
        "anchors:\n  - &a0 {}\n{}",
        "x".repeat(4096),
        (0..40).map(doubling).collect::<String>()
    );
    let chained = |step| format!("  - &a{} [*a{step}]\n", step + 1);
    let deep_by_aliases =
        format!("anchors:\n  - &a0 x\n{}", (0..99).map(chained).collect::<String>());
    for (text, words) in [
        (aliases, "aliases expand to more than 128 MiB"),
        (deep_by_aliases, "nested more than 64 deep"),
        (format!("anchors: {}{}", "[".repeat(65), "]".repeat(65)), "nested more than 64 deep"),
        (format!("anchors:\n{}x", "- ".repeat(100_000)), "nested more than 64 deep"),
        ("anchors: &a [*a]".into(), "inside its own anchor"),
    ] {
        for folder in [folder_with(&text, keys()), folder_with(POLICY, &text)] {
            let said = complaint(&folder);
            assert!(said.contains(words) && said.len() < 1000, "{said}");
        }
    }
    let folder = folder_with(POLICY, "");
    std::fs::File::create(folder.path("keys.yaml")).unwrap().set_len((64 << 20) + 1).unwrap();
    assert_eq!(complaint(&folder), "cannot read keys.yaml: it is larger than 64 MiB\n");
}

#[test]
fn a_field_that_decides_what_is_enforced_or_billed_cannot_be_left_empty() {
    let in_a_limit = ["burst", "resets", "overage", "cost", "costs", "charge", "action", "ban"];
    let in_a_limit = in_a_limit.map(|name| (format!("    {name}:"), "  monthly:"));
    for (field, next) in in_a_limit.into_iter().chain([("timezone:".into(), "plans:")]) {
        let folder = edited(next, &format!("{field}\n{next}"));
        let complaint = folder.run(&["check", "policy.yaml"]).failure();
        assert!(complaint.contains("has no value") && complaint.contains(&field), "{complaint}");
    }
}

#[test]
fn a_whole_number_is_spelt_as_any_other() {
    for number in ["2M", "10k", "1.5k", "1,000", "1_000"] {
        let folder = edited("plans:", &format!("store:\n  max_counters: {number}\nplans:"));
        folder.run(&["check", "policy.yaml"]).ok();
    }
}

#[test]
fn a_secret_on_the_line_of_a_mistake_is_not_repeated() {
    for field in ["secret: ${NOT_SET:-hunter2}", "secret: 'a, hunter2'", "secert: hunter2"] {
        let hook = format!("webhooks: {{ ops: {{ {field}, url: 'http://127.0.0.1:1' }} }}\nplans:");
        let said = complaint(&edited("plans:", &hook));
        assert!(said.contains("***") && !said.contains("hunter2"), "{said}");
    }
}

#[test]
fn a_store_that_could_not_be_opened_fails_the_check() {
    for (store, words) in [
        ("url: 'rediss://127.0.0.1:1', ca: absent.pem", "cannot read absent.pem"),
        ("url: 'rediss://127.0.0.1:1', ca: keys.yaml", "no certificate"),
        ("url: 'redis://127.0.0.1:1', ca: keys.yaml", "not for TLS"),
    ] {
        let said = complaint(&edited("plans:", &format!("store: {{ {store} }}\nplans:")));
        assert!(said.contains(words), "{said}");
    }
    let check = ["check", "policy.yaml", "--store", "redis://:hunter2@127.0.0.1/main"];
    let said = folder_with(POLICY, keys()).run(&check).failure();
    assert!(said.contains("database") && !said.contains("hunter2"), "{said}");
}

#[test]
fn another_tools_words_are_answered_with_ours() {
    let rate = "rate: 100/min";
    let beside = |line: &str| format!("{rate}\n    {line}");
    assert_complaints(
        "policy.yaml",
        &[
            ("plans:", "upstream: http://a:1\nplans:", 12, "`origin: http://"),
            ("plans:", "set_real_ip_from: 10.0.0.0/8\nplans:", 12, "`trusted_proxies: "),
            ("plans:", "dry_run: true\nplans:", 12, "`action: shadow`"),
            ("plans:", "store: { fault_tolerant: true }\nplans:", 12, "`on_failure: allow`"),
            (rate, &beside("dry_run: true"), 11, "`action: shadow`"),
            (rate, &beside("except: [10.0.0.0/8]"), 11, "when: { ip: { not_in: [10.0.0.0/8] } }"),
            (rate, &beside("when: {method: GET}"), 11, "`routes: [GET /*]`"),
            (rate, &beside("burst: 40"), 11, "`algorithm: bucket` with `capacity: 40`"),
            (rate, &beside("algorithm: leaky"), 11, "`algorithm: bucket`"),
            (rate, &beside("action: deny"), 11, "`action: refuse`"),
            (rate, &beside("hide_client_headers: true"), 11, "`advertise: false`"),
            (rate, &beside("ban: 1h"), 11, "after: 10/h"),
            (rate, "rate: [10/s, 100/min]", 10, "`burst: 10/s`"),
            (
                rate,
                "rate: 100/10 years",
                10,
                "`3650d`, or for a total that never resets write `quota: 100/lifetime`",
            ),
            (rate, "requests_per_unit: 100", 10, "`rate: 100/min`"),
            (rate, "average: 100", 10, "`rate: 100/min`"),
            ("per: [ip]", "limit_by: ip", 9, "`per: ip`"),
            ("per: [ip]", "sourceCriterion: {}", 9, "`per: ip`"),
            ("[ip]", "$binary_remote_addr", 9, "write `ip`"),
            ("[ip]", "$http_x_tenant", 9, "write `header.x-tenant`"),
            ("[ip]", "consumer", 9, "write `account`"),
            ("[ip]", "lower(ip)", 9, "without `lower`"),
        ],
    );
}

#[test]
fn a_policy_given_to_test_is_named_as_one() {
    let said = folder_with(POLICY, keys()).run(&["test", "policy.yaml"]).failure();
    assert!(said.contains("is a policy") && said.contains("`headgate check`"), "{said}");
}
