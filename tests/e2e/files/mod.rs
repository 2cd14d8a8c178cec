//! The policy and the keys file, as people really save and type them.

mod mistakes;
mod recipes;
mod several;
mod spellings;
mod warnings;

use crate::support::{Folder, sha256};

const POLICY: &str = "\
version: 1
# Préparé à Zürich
trusted_proxies: [10.0.0.1/32]
auth:
  keys: keys.yaml
limits:
  burst:
    routes: [POST /x/:id]
    per: [ip]
    rate: 100/min
  monthly: { per: account, quota: 1000/month, resets: anniversary }
plans:
  pro:
    burst: 10/min
";

fn keys() -> String {
    let (hash, other) = (sha256("key"), sha256("other"));
    format!(
        "\
version: 1
# Préparé à Zürich
accounts:
  acme:
    billing_anchor: 2026-01-31
    allow_ips: [192.0.2.1/32]
    keys:
      - id: one
        sha256: {hash}
        scopes: [read]
  bolt:
    plan: pro
    keys: [{{ id: one, sha256: {other} }}]
"
    )
}

fn folder_with(policy: impl AsRef<[u8]>, keys: impl AsRef<[u8]>) -> Folder {
    let folder = Folder::new();
    folder.write("policy.yaml", policy).write("keys.yaml", keys);
    folder
}

/// The two files, with `old` replaced in whichever holds it first.
#[track_caller]
fn edited(old: &str, new: &str) -> Folder {
    if POLICY.contains(old) {
        return folder_with(POLICY.replacen(old, new, 1), keys());
    }
    assert!(keys().contains(old), "neither file holds `{old}`");
    folder_with(POLICY, keys().replacen(old, new, 1))
}
