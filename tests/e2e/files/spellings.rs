//! Each of these reads the same as the clean file.

use super::{POLICY, edited, folder_with, keys};
use crate::support::{Folder, Ran, sha256};

/// What `explain` makes of both accounts' requests, which shows how every value was read.
#[track_caller]
fn reading(folder: &Folder) -> String {
    let request = "explain policy.yaml POST /x/7 --at 2027-02-10T00:00:00Z --from 10.0.0.1 \
                   -H X-Forwarded-For:192.0.2.1 --key";
    let explain = |key| folder.run(&request.split(' ').chain([key]).collect::<Vec<_>>()).ok();
    explain("key") + &explain("other")
}

fn clean() -> String {
    let reading = reading(&folder_with(POLICY, keys()));
    for value in ["from 192.0.2.1", "100/min", "10/min", "1000/month", "2027-02-28", "acme"] {
        assert!(reading.contains(value), "{value} is not in {reading}");
    }
    reading
}

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

#[test]
fn a_file_reads_the_same_however_it_is_saved() {
    type Save = fn(&str) -> Vec<u8>;
    let ways: [(&str, Save); 13] = [
        ("a byte-order mark", |text| format!("\u{feff}{text}").into()),
        ("UTF-16", |text| {
            utf16(&format!("\u{feff}{}", text.replace('\n', "\r\n")), u16::to_le_bytes)
        }),
        ("big-endian UTF-16", |text| utf16(&format!("\u{feff}{text}"), u16::to_be_bytes)),
        ("UTF-16 with no mark", |text| utf16(text, u16::to_le_bytes)),
        ("CRLF", |text| text.replace('\n', "\r\n").into()),
        ("CR", |text| text.replace('\n', "\r").into()),
        ("a Windows code page", |text| encoding_rs::WINDOWS_1252.encode(text).0.into()),
        ("a Japanese code page", |text| {
            encoding_rs::SHIFT_JIS.encode(&text.replace("Préparé à Zürich", "制限表。")).0.into()
        }),
        ("trailing spaces", |text| text.replace('\n', " \t \n").into()),
        ("no final newline", |text| text.trim_end().into()),
        ("a leading ---", |text| format!("---\n{text}").into()),
        ("markers at both ends", |text| format!("\n%YAML 1.2\n---\n{text}...\n---\n").into()),
        ("no-break spaces", |text| text.replace("  ", "\u{a0} ").replace(": ", ":\u{a0}").into()),
    ];
    let clean = clean();
    for (way, save) in ways {
        assert_eq!(reading(&folder_with(save(POLICY), save(&keys()))), clean, "{way}");
    }
}

#[test]
fn a_value_reads_the_same_however_it_is_typed() {
    let (clean, hash) = (clean(), sha256("key"));
    for (old, spellings) in [
        (
            "100/min",
            &["100 / minute", "100 per minute", "100r/m", "'100/min'", "${UNSET:-100}/min"][..],
        ),
        ("10/min", &["10/60s", "{ rate: 10/min }"]),
        (
            "1000/month",
            &["1,000/month", "1_000/Month", "1k/mo", "0.001M per month", "${UNSET:-1000/month}"],
        ),
        ("[POST /x/:id]", &["POST /x/:id", "[post /x/{id}]", "[POST /x/<int:id>]"]),
        ("[ip]", &["ip", "IP", "\n      - ip"]),
        ("[10.0.0.1/32]", &["10.0.0.1"]),
        ("[192.0.2.1/32]", &["192.0.2.1"]),
        ("[read]", &["read"]),
        ("2026-01-31", &["'2026-01-31'", "2026-01-31T00:00:00Z"]),
        (&hash, &[&hash.to_uppercase()]),
        ("    rate: 100/min", &["    <<: [&slow { rate: 100/min, per: key }, *slow]"]),
    ] {
        for new in spellings {
            assert_eq!(reading(&edited(old, new)), clean, "{new}");
        }
    }
}

#[test]
fn anchors_can_be_defined_apart_and_used_further_down() {
    let anchored = POLICY
        .replace("limits:", "anchors: { usual: &usual { per: key, rate: 100/min } }\nlimits:")
        .replace("rate: 100/min\n", "<<: *usual\n");
    assert_eq!(reading(&folder_with(anchored, keys())), clean());
}

#[test]
fn a_name_that_looks_like_another_kind_of_value_stays_as_written() {
    for name in ["no", "007", "null", "1e3", "Müller"] {
        assert_eq!(reading(&edited("acme", name)), clean().replace("acme", name));
    }
}

#[test]
fn a_variable_is_a_value_and_never_more_yaml() {
    let folder = edited("100/min", "${RATE}");
    let check = |rate| Ran::of(folder.command(&["check", "policy.yaml"]).env("RATE", rate));
    assert_eq!(
        check("5/s").ok().lines().next(),
        Some("policy.yaml is valid: 2 limits, 1 plan, 2 accounts, 2 keys")
    );
    assert!(check("5/s\n    action: shadow").failure().contains("is not a duration"));
}
