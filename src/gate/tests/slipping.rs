//! The rules that keep a caller from slipping past a limit.

use std::io::Write;

use flate2::Compression;
use flate2::write::{GzEncoder, ZlibEncoder};

use super::rig::{Rig, TWO_ACCOUNTS, ask, by, form, get, post};

#[test]
fn a_limit_per_caller_skips_a_public_request_only_if_it_has_no_key() {
    for per in ["key", "account"] {
        let policy =
            format!("auth: {{ public: / }}\nlimits: {{ it: {{ per: {per}, rate: 1/min }} }}");
        let rig = Rig::with_keys(&policy, TWO_ACCOUNTS);
        let passed = [get("/"), by("unknown"), by("acme")].map(|ask| rig.passed(&ask, 3));
        assert_eq!(passed, [3, 3, 1], "{per}");
    }
}

#[test]
fn requests_that_lack_a_value_share_one_counter() {
    for per in ["key", "account", "plan", "header.X-T", "query.t", "param.t", "cookie.t", "$.t"] {
        let rig = Rig::limit(&format!("per: {per}, rate: 1/min"));
        let statuses = [get("/"), get("/?t=").peer("192.0.2.2")].map(|ask| rig.status(&ask));
        assert_eq!(statuses, [200, 429], "{per}");
    }
}

#[test]
fn a_request_refused_for_its_key_or_scope_spends_its_addresss_rates_and_no_quota() {
    let rig = Rig::with_keys(
        "auth: { scopes: { pay: /pay } }
         limits: { ip: { per: ip, rate: 5/min }, day: { per: ip, quota: 9/day }, key: { per: key, rate: 1/min } }",
        "a: { keys: { id: a, <a>, scopes: [] } }",
    );
    rig.expect([(get("/"), 401), (by("b"), 401), (by("a").to("/pay"), 403)]);
    assert_eq!(rig.send(&by("a")).header("X-Quota-Remaining"), "8");
    assert_eq!(rig.statuses(&get("/"), 2), [401, 429]);
}

#[test]
fn odd_spelling_never_opens_a_public_or_excepted_route() {
    let loosened = "[GET /health, GET /docs/*]";
    let public =
        Rig::with_keys(&format!("auth: {{ public: {loosened} }}\nlimits: {{}}"), TWO_ACCOUNTS);
    let excepted = Rig::limit(&format!("except: {loosened}, per: ip, rate: 0/s"));
    for (rig, refused) in [(public, 401), (excepted, 429)] {
        rig.expect([
            (get("/health?a"), 200),
            (get("/docs/a/b"), 200),
            (ask("get", "/health"), refused),
        ]);
        let paths = [
            "/admin/../health",
            "/docs/../admin",
            "/docs/%2e%2e/admin",
            "/docs/..%2fadmin",
            "/docs/..;/admin",
            "/docs/..\\admin",
            "/health;/x",
            "//health",
            "/HEALTH",
        ];
        rig.expect(paths.map(|path| (get(path), refused)));
    }
}

#[test]
fn odd_spelling_never_leaves_a_limit_or_a_scope() {
    let guarded = "POST /admin/*";
    let accounts = "a: { keys: { id: a, <a>, scopes: [] } }";
    let scoped =
        Rig::with_keys(&format!("auth: {{ scopes: {{ s: {guarded} }} }}\nlimits: {{}}"), accounts);
    let limited = Rig::limit(&format!("routes: {guarded}, per: ip, rate: 0/s"));
    for (rig, refused) in [(scoped, 403), (limited, 429)] {
        let paths =
            ["/ADMIN/x", "/x/../admin", "/admin/../x", "/%61dmin", "/admin%2Fx", "/admin;a/x"];
        rig.expect(paths.map(|path| (ask("POST", path).key("a"), refused)));
        rig.expect([(ask("post", "/admin").key("a"), refused), (ask("POST", "/x").key("a"), 200)]);
    }
}

#[test]
fn with_a_repeated_parameter_a_when_holds_if_any_value_satisfies_it() {
    for test in ["a", "{ ne: b }"] {
        Rig::limit(&format!("when: {{ param.t: {test} }}, per: ip, rate: 0/s")).expect([
            (get("/?t=a&t=b"), 429),
            (get("/?t=b&t=a"), 429),
            (form("t=a").to("/?t=b"), 429),
            (form("t=b").to("/?t=b"), 200),
        ]);
    }
}

#[test]
fn a_body_that_the_origin_may_not_read_as_a_form_cannot_switch_a_limit_off() {
    let rig = Rig::limit("when: { param.demo: { ne: true } }, per: ip, rate: 0/s");
    rig.expect([
        (form("demo=true"), 200),
        (post("demo=true").header("Content-Type", "text/plain"), 429),
    ]);
}

#[test]
fn conflicting_values_get_400_and_equal_ones_do_not() {
    let header = |ask: super::rig::Ask, value| ask.header("X-T", value);
    for (fields, equal, conflicting) in [
        ("per: key", by("a").header("X-API-Key", "a"), by("a").header("X-API-Key", "b")),
        ("per: key", by("a").key("a"), by("a").key("b")),
        ("per: query.t", get("/?t=a&t=a"), get("/?t=a&t=b")),
        ("per: param.t", form("t=a").to("/?t=a"), form("t=a").to("/?t=b")),
        ("per: header.X-T", header(header(get("/"), "a"), "a"), header(header(get("/"), "a"), "b")),
        ("per: $.t[*]", post(r#"{"t":[1,1]}"#), post(r#"{"t":[1,2]}"#)),
        ("per: ip, cost: { sum: query.n }", get("/?n=1&n=1"), get("/?n=1&n=5")),
        ("per: ip, when: { query.n: { gt: 1 } }", get("/?n=1&n=5"), get("/?n=0x10")),
    ] {
        let rig = Rig::limit(&format!("{fields}, rate: 9/s"));
        assert_eq!([rig.status(&equal), rig.status(&conflicting)], [200, 400], "{fields}");
    }
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn a_body_is_read_however_it_is_dressed_or_else_refused() {
    let rig = Rig::new(
        "body: { max_size: 1KiB, max_depth: 3 }\nlimits: { it: { when: { $.n: 1 }, per: ip, rate: 0/s } }",
    );
    let (json, mut zlib) = (br#"{"n":1}"#, ZlibEncoder::new(Vec::new(), Compression::fast()));
    zlib.write_all(json).unwrap();
    let coded = |coding, bytes: Vec<u8>| post(bytes).header("Content-Encoding", coding);
    rig.expect([
        (post(json).header("Content-Type", "image/png"), 429),
        (post(r#"{"\u006e":1.0}"#), 429),
        (post([b"\xef\xbb\xbf", &json[..]].concat()), 429),
        (coded("GZIP", gzip(json)), 429),
        (coded("gzip", [gzip(&json[..3]), gzip(&json[3..])].concat()), 429),
        (coded("deflate", zlib.finish().unwrap()), 429),
        (post(gzip(json)), 429),
        (post(r#"{"a":[[1.5]]}"#), 200),
        (post(r#"{"a":[[[1]]]}"#), 400),
        (post(r#"{"n":2,"n":1}"#), 400),
        (post(r#"{"n":2}{"n":1}"#), 400),
        (post("n=1"), 400),
        (coded("br", json.into()), 400),
        (coded("gzip", json.into()), 400),
        (coded("gzip, gzip", gzip(&gzip(json))), 400),
        (coded("gzip", gzip(&[b' '; 1025])), 413),
        (post([b' '; 1025]), 413),
    ]);
}

#[test]
fn a_multipart_form_has_parameters_too() {
    let part = "--x\r\nContent-Disposition: form-data; name=\"t\"\r\n\r\na\r\n";
    let multipart =
        |body: &str| post(body).header("Content-Type", "multipart/form-data; boundary=x");
    let rig = Rig::limit("when: { param.t: a }, per: ip, rate: 0/s");
    rig.expect([(multipart(&format!("{part}--x--\r\n")), 429), (multipart(part), 400)]);
}

#[test]
fn no_origins_way_with_dot_segments_escapes_a_route_or_opens_one() {
    let limited = Rig::limit("routes: /v1/transfers, per: ip, rate: 0/s");
    let paths = ["/v1//../transfers", "/v1/;/../transfers", "/x%2Fy/../v1/transfers"];
    limited.expect(paths.map(|path| (get(path), 429)));
    let public = Rig::with_keys("auth: { public: /docs/* }\nlimits: {}", TWO_ACCOUNTS);
    public.expect([(get("/docs/a%2Fb/../../admin"), 401), (get("/docs/a%2Fb"), 200)]);
}

#[test]
fn a_key_with_a_short_window_does_not_erase_its_accounts_long_one() {
    for per in ["account", "ip"] {
        let rig = Rig::with_keys(
            &format!(
                "limits: {{ r: {{ per: {per}, rate: 3/h }} }}\nplans: {{ fast: {{ r: 2/s }} }}"
            ),
            "a: { keys: [{ id: a, <a> }, { id: b, <b>, plan: fast }] }",
        );
        assert_eq!(rig.passed(&by("a"), 5), 3);
        rig.wait("2s");
        assert_eq!([rig.passed(&by("b"), 5), rig.passed(&by("a"), 5)], [2, 0], "{per}");
    }
}

#[test]
fn a_content_type_that_is_not_utf_8_hides_no_form() {
    let mut headers = crate::http::Fields::default();
    headers.add("Content-Type", b"multipart/form-data; boundary=x; y=\xff");
    let body = "--x\r\nContent-Disposition: form-data; name=n\r\n\r\n5\r\n--x--".into();
    let form = crate::gate::request::body::Form::parse(&body, &http::Method::POST, &headers);
    assert_eq!(form.unwrap().encoded, "n=5");
}
