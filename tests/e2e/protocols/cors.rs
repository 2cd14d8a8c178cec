//! Calls from web pages.

use super::rig::setup;
use crate::support::{Ask, Headgate, Origin, get, keys_of, respond};

const PAGE: &str = "https://app.example.com";
const CORS: &str = "cors: { origins: [https://app.example.com] }";
const ALLOW_ORIGIN: &str = "access-control-allow-origin";

fn start(policy: &str, origin: &Origin) -> Headgate {
    setup(policy).origin(origin).file("keys.yaml", keys_of(&["acme"])).start()
}

fn preflight(page: &str) -> Ask {
    let ask = Ask::new("OPTIONS", "/").header("Origin", page);
    ask.header("Access-Control-Request-Method", "GET")
        .header("Access-Control-Request-Headers", "authorization")
}

fn from_page(target: &str) -> Ask {
    get(target).header("Origin", PAGE).bearer("acme-key")
}

#[test]
fn preflights_need_no_key_and_spend_nothing() {
    let origin = Origin::plain();
    let limits = "limits: { key: { per: key, rate: 40/h }, address: { per: ip, rate: 40/h } }";
    let proxy = start(&format!("{CORS}\nauth: {{ keys: keys.yaml }}\n{limits}"), &origin);
    let mut page = proxy.connect();
    for _ in 0..40 {
        let answer = page.send(&preflight(PAGE)).unwrap();
        assert_eq!((answer.status(), answer.header(ALLOW_ORIGIN)), (204, Some(PAGE)));
        assert_eq!(answer.header("access-control-allow-headers"), Some("authorization"));
        assert_eq!(page.send(&from_page("/")).unwrap().status(), 200);
    }
    assert_eq!((proxy.send(&from_page("/")).status(), origin.count()), (429, 40));
}

#[test]
fn a_refusal_in_a_browser_can_be_read_by_an_allowed_page() {
    let rest = "
auth: { keys: keys.yaml }
limits:
  rate: { routes: [/rate], per: key, rate: 1/h }
  quota: { routes: [/quota], per: account, quota: 1/year }
  banning: { routes: [/ban], per: key, rate: 1/h, ban: { after: 1/h, for: 1h } }
";
    let origin = Origin::plain();
    let proxy = start(&format!("{CORS}{rest}"), &origin);
    for (target, status, exposed) in [
        ("/rate", 429, "X-RateLimit-Reset"),
        ("/quota", 402, "X-Quota-Reset"),
        ("/ban", 403, "Retry-After"),
    ] {
        proxy.statuses(&from_page(target), 2);
        let refusal = proxy.send(&from_page(target));
        assert_eq!((refusal.status(), refusal.header(ALLOW_ORIGIN)), (status, Some(PAGE)));
        assert!(refusal.header("access-control-expose-headers").unwrap().contains(exposed));
        assert_eq!(refusal.header("vary"), Some("Origin"));
    }
    let keyless = proxy.send(&get("/").header("Origin", PAGE));
    assert_eq!((keyless.status(), keyless.header(ALLOW_ORIGIN)), (401, Some(PAGE)));
}

fn origin_open_to_all() -> Origin {
    let headers = [
        "Access-Control-Allow-Origin: *",
        "Access-Control-Allow-Credentials: true",
        "Access-Control-Expose-Headers: X-Own",
    ];
    Origin::answering(move |_, connection| respond(connection, 200, &headers, ""))
}

#[test]
fn the_policy_and_not_the_origin_says_which_pages_are_allowed() {
    let origin = origin_open_to_all();
    let proxy = start(&format!("{CORS}\nlimits: {{}}"), &origin);
    let allowed = proxy.send(&from_page("/"));
    assert_eq!(
        (allowed.header(ALLOW_ORIGIN), allowed.header("access-control-allow-credentials")),
        (Some(PAGE), None)
    );
    assert_eq!(allowed.header("access-control-expose-headers"), Some("Retry-After, X-Own"));
    assert_eq!(
        proxy.send(&get("/").header("Origin", "https://other.test")).header(ALLOW_ORIGIN),
        None
    );
    assert_eq!(proxy.send(&preflight("https://other.test")).status(), 403);
}

#[test]
fn with_no_cors_section_a_preflight_is_an_ordinary_request() {
    let origin = origin_open_to_all();
    let proxy = start("auth: { keys: keys.yaml }\nlimits: {}", &origin);
    assert_eq!(proxy.send(&preflight(PAGE)).status(), 401);
    proxy.replace_policy("auth: { keys: keys.yaml, public: [OPTIONS /*] }\nlimits: {}");
    assert_eq!(proxy.send(&preflight(PAGE)).header(ALLOW_ORIGIN), Some("*"));
}
