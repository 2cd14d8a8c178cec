//! Keys in Basic credentials, and Argon2id hashes with no hint.

use argon2::{Algorithm, Argon2, Params, PasswordHasher, Version};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::*;
use crate::support::{keys_of, sha256};

fn basic(proxy: &Headgate, credentials: &str) -> Message {
    proxy.send(&get("/").header("Authorization", format!("Basic {credentials}")))
}

fn reading_from(source: &str, origin: &Origin) -> Headgate {
    let whole =
        format!("  pair:\n    keys: [{{ id: k, sha256: {} }}]\n", sha256(&STANDARD.encode("a:b")));
    let policy =
        format!("store: memory\nauth: {{ keys: keys.yaml, from: {source} }}\nlimits: {{}}");
    Setup::new(&policy).origin(origin).file("keys.yaml", keys_of(&["acme"]) + &whole).start()
}

#[test]
fn a_key_is_read_from_basic_credentials() {
    let origin = Origin::plain();
    let sent = ["acme-key:", "acme-key:x", ":acme-key", "api:acme-key", "a:b", "wrong:"];
    for (source, expected) in [
        ("authorization.Basic", [200, 200, 200, 401, 200, 401]),
        ("basic.user", [200, 200, 401, 401, 401, 401]),
        ("basic.password", [401, 401, 200, 200, 401, 401]),
    ] {
        let proxy = reading_from(source, &origin);
        assert_eq!(
            sent.map(|pair| basic(&proxy, &STANDARD.encode(pair)).status()),
            expected,
            "{source}"
        );
        let undecoded = if source == "authorization.Basic" { 200 } else { 401 };
        assert_eq!(basic(&proxy, "acme-key").status(), undecoded);
        let challenge = proxy.send(&get("/")).header("www-authenticate").unwrap().to_owned();
        assert!(challenge.starts_with("Basic realm="), "{challenge}");
    }
}

#[test]
fn a_key_that_has_matched_once_is_not_tried_against_other_hashes_after_a_restart() {
    let cheap =
        Argon2::new(Algorithm::Argon2id, Version::V0x13, Params::new(8, 1, 1, None).unwrap());
    let hash = |key: &str| {
        cheap.hash_password_with_salt(key.as_bytes(), b"some salt").unwrap().to_string()
    };
    let account = |name: &str, hash: String| {
        format!("  {name}: {{ keys: [{{ id: k, argon2id: '{hash}' }}] }}\n")
    };
    let file = |others: String| {
        format!("version: 1\naccounts:\n{others}{}", account("acme", hash("acme-key")))
    };
    let origin = Origin::plain();
    let setup = Setup::new("store: ./data\nauth: { keys: keys.yaml }\nlimits: {}").origin(&origin);
    let setup = setup.file("keys.yaml", file(String::new()));
    let proxy = setup.start();
    assert_eq!(status(&proxy, "acme-key"), 200);
    proxy.stop();

    // Trying these would take minutes on any machine, and the request would get 503.
    let costly = |number: usize| {
        let hash = hash(&number.to_string()).replace("m=8,t=1", "m=65536,t=64");
        account(&format!("other-{number}"), hash)
    };
    setup.folder.write("keys.yaml", file((0..200).map(costly).collect()));
    let checked = setup.folder.run(&["check", "policy.yaml"]);
    assert!(
        checked.err.contains("201 Argon2id hashes have no `hint`") && checked.err.contains("801 s"),
        "{checked:?}"
    );
    assert_eq!(status(&setup.start(), "acme-key"), 200);
}
