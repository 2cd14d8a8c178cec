//! `check` lists every independent mistake, and none that only follows from another.

use super::{POLICY, folder_with, keys};
use crate::support::Folder;

/// Checks that exactly the lines that end in `# !` are reported.
#[track_caller]
fn assert_marked_lines(folder: &Folder, file: &str) {
    let text = folder.read(file);
    let marked = text.lines().zip(1..).filter(|(text, _)| text.ends_with("# !"));
    let marked: Vec<u32> = marked.map(|(_, line)| line).collect();
    let said = folder.run(&["check", "policy.yaml"]).failure();
    let line_of = |report: &str| report.strip_prefix(file)?.split(':').nth(1)?.parse().ok();
    assert_eq!(said.lines().filter_map(line_of).collect::<Vec<u32>>(), marked, "{said}");
}

#[track_caller]
fn assert_policy(policy: &str) {
    assert_marked_lines(&folder_with(policy, keys()), "policy.yaml");
}

#[test]
fn mistakes_in_different_places_are_all_listed() {
    assert_policy(
        "version: 1
upstream: http://127.0.0.1:3000 # !
timezone: Mars/Olympus # !
threads: ${NOT_SET} # !
listen: { max_headers: 0 } # !
limits:
  a:
    per: acount # !
    rate: 5/mn # !
    routes:
      - POTS /x # !
      - GET /y
      - z # !
  b: { per: ip, rate: 1/s, max_wait: 5s } # !
  c: { rate: 1/s } # !
  d: { per: ip, rate: 1/s }
  d: { per: ip, rate: 2/s } # !
  e:
    per: ip
    rate: 1/s
    score: 5 # !
    resets: calendar # !
plans:
  pro:
    nope: 1/s # !
    d: 1/month # !
",
    );
}

#[test]
fn a_mistake_causes_no_others() {
    assert_policy(
        "version: 1
trusted_proxies: [10.0.0/8] # !
listen: { proxy_protocol: true }
anchors:
  base: &base { per: ip, rate: 5/mn } # !
webhooks:
  ops:
    url: https://example.com
    secert: 0123456789abcdef # !
limits:
  one: *base
  two: { <<: *base, cost: 2 }
  slow:
    per: ip
    rate: 1/s
    action: dely # !
    max_wait: 5s
  bucket:
    per: ip
    rate: 1/s
    algorithm: buckt # !
  by-id:
    routes: [POTS /x/:id] # !
    per: path.id
    rate: 1/s
  tested:
    per: ip
    rate: 1/s
    when:
      query.n:
        gte: [1, 2] # !
  foreign:
    per: ip
    frequency: 5/s # !
plans:
  pro: { one: 9/s, by-id: 9/s, bucket: { capacity: 5 } }
",
    );
}

#[test]
fn a_missing_version_hides_no_other_mistake() {
    assert_policy("limits: # !\n  a: { per: ip } # !\n  b: { rate: 1/s } # !\n");
}

#[test]
fn nothing_else_is_said_of_a_newer_file() {
    assert_policy("new: 1\nversion: 2 # !\nlimits: { a: { novel: 1 } }\n");
}

#[test]
fn a_keys_file_has_all_its_mistakes_listed() {
    let keys = "version: 1
accounts:
  a: { plan: por } # !
  b:
    billing_anchor: 31/01/2026 # !
    keys:
      - id: one
        sha256: abc # !
  c: { limits: { montly: 1/month } } # !
";
    assert_marked_lines(&folder_with(POLICY, keys), "keys.yaml");
}

#[test]
fn the_list_ends_at_a_hundred() {
    let limits: String = (0..150).map(|n| format!("  l{n}: {{ per: ip, rate: x }}\n")).collect();
    let folder = folder_with(format!("version: 1\nlimits:\n{limits}"), keys());
    let said = folder.run(&["check", "policy.yaml"]).failure();
    assert_eq!(said.matches("policy.yaml:").count(), 100);
}
