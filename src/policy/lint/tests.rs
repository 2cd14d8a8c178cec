//! Each policy here loads, and gets exactly one warning or none.

use crate::policy::Policy;
use crate::source::Source;

const KEYS: &str = "auth: { keys: keys.yaml }";
const HOOK: &str = "url: 'https://example.com', secret: 0123456789abcdef";

fn warnings(policy: &str) -> Vec<String> {
    let limits = if policy.contains("limits:") { "" } else { "limits: {}" };
    let source = Source::new("policy", &format!("version: 1\n{policy}\n{limits}"));
    let policy = Policy::parse(&source).unwrap_or_else(|error| panic!("{error}"));
    policy.warnings(&source).iter().map(ToString::to_string).collect()
}

/// In each policy, `«` marks where the warning points.
#[track_caller]
fn assert_warnings(rows: impl IntoIterator<Item = (impl AsRef<str>, &'static str)>) {
    for (policy, words) in rows {
        let policy = policy.as_ref();
        let found = warnings(&policy.replace('«', ""));
        let place = policy.lines().zip(2..).find_map(|(text, line)| {
            Some(format!("policy:{line}:{}: warning: ", text.find('«')? + 1))
        });
        let is_right = match (&found[..], place) {
            ([warning], Some(place)) => {
                warning.starts_with(&place) && warning.lines().next().unwrap().contains(words)
            }
            (found, place) => found.is_empty() && place.is_none(),
        };
        assert!(is_right, "expected `{words}` for\n{policy}\nbut got\n{}", found.join("\n"));
    }
}

fn limit((fields, words): (&str, &'static str)) -> (String, &'static str) {
    (format!("limits: {{ it: {{ {fields} }} }}"), words)
}

#[test]
fn numbers_that_cannot_act() {
    assert_warnings(
        [
            ("per: key, quota: 9/month, «overage: 1 USD", "free and unlimited"),
            ("per: global, quota: 9/month, overage: 1 USD", ""),
            ("per: key, quota: 9/month, «resets: anniversary", "follows the calendar"),
            ("per: ip, «rate: 0.5/s", "`1/2s`"),
            ("per: ip, «rate: 0.5/s, algorithm: bucket", "none can fit"),
            ("per: ip, rate: 0.5/s, algorithm: bucket, capacity: 5", ""),
            ("per: ip, rate: 0/s", ""),
            ("«max: 5", "fits this `max`"),
            ("max: 5, cost: { sum: $.n }", ""),
            ("per: ip, «quota: 5/day, costs: { /a: 1, /b: 6 }", "costs 6"),
            ("per: ip, rate: 5/s, «cost: 0", "never reached"),
            ("per: ip, rate: 5/min, «burst: 5/s", "burst of 5/s is never reached"),
            ("per: ip, rate: 301/min, «burst: 5/s", "rate of 301/min is never reached"),
            ("per: ip, rate: 300/min, burst: 5/s", ""),
            ("per: ip, rate: 5/min, algorithm: bucket, capacity: 50, burst: 10/s", ""),
            ("per: ip, rate: 5/s, action: delay, «max_queue: 0", "holds no request"),
            ("per: ip, rate: 5/s, action: flag, «refusal: { status: 403 }", "never refuses"),
            ("per: ip, rate: 5/s, «alert_at: 80%", "no webhook"),
        ]
        .map(limit),
    );
    assert_warnings([
        (
            format!(
                "{KEYS}\nlimits: {{ it: {{ per: key, rate: 60/min, burst: 5/s }} }}\nplans: {{ pro: {{ «it: 900/min }} }}"
            ),
            "`burst: none`",
        ),
        (
            format!(
                "webhooks: {{ a: {{ {HOOK} }} }}\nlimits: {{ it: {{ per: ip, quota: 5/day, «alert_at: 120% }} }}"
            ),
            "100% or less",
        ),
        (
            "timezone: Asia/Tokyo\nlimits: { it: { per: ip, «rate: 5/day, algorithm: fixed } }"
                .into(),
            "midnight UTC",
        ),
    ]);
}

#[test]
fn selectors_and_conditions_that_cannot_act() {
    assert_warnings(
        [
            ("rate: 1/s, per: «header.X-Forwarded-For", "write `per: ip`"),
            ("rate: 1/s, per: [ip, «plan]", "no `plans`"),
            ("rate: 1/s, per: «header.X-Headgate-Account", "are dropped"),
            ("rate: 1/s, routes: GET /a, per: «$.user", "has no body"),
            ("rate: 1/s, per: ip, when: { «mode: test }", "`auth.prefixes`"),
            ("rate: 1/s, per: ip, when: { «query.n: { gt: 9, lt: 5 } }", "no value passes"),
            ("rate: 1/s, per: ip, when: { «query.n: { gt: 5, lte: 5 } }", "no value passes"),
            ("rate: 1/s, per: ip, when: { query.n: { gte: 5, lte: 5 } }", ""),
            (
                "rate: 1/s, per: ip, when: { «query.n: { eq: a, starts_with: b } }",
                "no value passes",
            ),
            (
                "rate: 1/s, per: ip, when: { «query.n: { present: false, gt: 1 } }",
                "no value passes",
            ),
            ("rate: 1/s, per: ip, when: { «header.User-Agent: curl* }", "plain text"),
            ("rate: 1/s, per: ip, when: { «$.n: '>100' }", "plain text"),
            ("rate: 1/s, per: ip, when: { header.Accept: '*/*', ip: { not_in: 10.0.0.0/8 } }", ""),
        ]
        .map(limit),
    );
    assert_warnings([
        (format!("{KEYS}\nlimits: {{ it: {{ per: key, rate: 1/s, when: {{ «key: {{ present: false }} }} }} }}"), "write `per: ip`"),
        ("auth: { keys: k, public: POST /login }\nlimits: { it: { «per: account, rate: 1/s, routes: POST /login } }".into(), "lower(body.email)"),
    ]);
}

#[test]
fn routes_that_do_not_match_what_they_seem_to() {
    assert_warnings(
        [
            ("per: ip, rate: 1/s, routes: [/a, «/api/]", "write `/api/*`"),
            ("per: ip, rate: 1/s, routes: «/", "write `/*`"),
            ("per: ip, rate: 1/s, routes: [GET /, = /, POST /login/, /a/[id], '/b/{$}']", ""),
            ("per: ip, rate: 1/s, costs: { «/api/[controller]: 1 }", "plain text"),
            ("per: ip, rate: 1/s, routes: /u/:user-id", ""),
            ("per: ip, rate: 1/s, except: «/u/:user-id", "matches any segment"),
            ("per: ip, rate: 1/s, routes: /v1/*, except: «/health", "exempts nothing"),
            ("per: ip, rate: 1/s, routes: /v1/*, except: GET /v1/health", ""),
            ("per: ip, rate: 1/s, routes: POST /v1/:id, except: «/v1/*", "exempts all"),
            ("per: ip, rate: 1/s, except: «/*", "never applies"),
            ("per: ip, rate: 1/s, except: «/café", "/caf%C3%A9"),
        ]
        .map(limit),
    );
}

#[test]
fn placeholders_that_are_always_empty() {
    assert_warnings([
        limit(("per: ip, rate: 1/s, headers: { «X-Wait: '{retry_after}' }", "`{reset_in}`")),
        limit(("per: ip, rate: 1/s, refusal: { headers: { X-Wait: '{retry_after}' } }", "")),
        limit(("per: ip, rate: 1/s, refusal: { «body: '{required_scope}' }", "always empty")),
        ("refusals: { missing_key: { «body: '{limit}' } }".into(), "no value for `missing_key`"),
        ("refusals: { rate: { «body: '{required_scope}' } }\nlimits: { a: { per: ip, rate: 1/s } }".into(), "always empty"),
    ]);
}

#[test]
fn settings_that_cannot_act() {
    assert_warnings([
        ("«plans: { pro: {} }", "no accounts to put on a plan"),
        ("auth: { «scopes: { a: /a } }", "refuses nobody"),
        ("auth: { «required: /a }", "refuses nobody"),
        ("auth: { keys: k, scopes: { «a: [] } }", "has no routes"),
        ("auth: { keys: k, public: '/a/{id}', scopes: { a: «/a/:n } }", "needs no key"),
        ("auth: { keys: k, «publishable: /a }", "no key is publishable"),
        ("auth: { keys: k, «modes: live }", "no key has a mode"),
        ("auth: { keys: k, prefixes: { «sk_*: { mode: live } } }", "write `sk_`"),
        ("trusted_proxies: «0.0.0.0/0", "choose their own address"),
        ("trusted_proxies: [10.0.0.0/8, 'fc00::/7', «128.0.0.0/1]", "choose their own address"),
        ("«trusted_proxies: '::ffff:0:0/96'", "choose their own address"),
        ("«client_ip_header: X-Real-IP", "there are none"),
        ("origin: { url: 'http://a:1', «ca: ca.pem }", "not https"),
        ("«origin: http://localhost:8080", "forward to itself"),
        ("store: { url: memory, «prefix: a }", "only Redis"),
        ("store: { prefix: a }", ""),
        ("cors: { «origins: [] }", "every page is refused"),
        ("cors: { origins: [«https://me@a.example] }", "never sends"),
        ("body: { max_size: 2MiB, «max_total: 1MiB }", "always gets 503"),
        ("listen: { max_connections: 5, «max_connections_per_ip: 6 }", "never reached"),
    ]);
    assert_warnings([(
        format!("webhooks: {{ a: {{ {HOOK}, events: [«ban] }} }}"),
        "no limit has a `ban`",
    )]);
}
