//! Random policies and requests. Every window is far longer than a test, so time plays no part.

use fastrand::Rng;
use serde_json::{Value, json};

use crate::support::{Ask, sha256};

pub const LIMITS: usize = 4;

fn pick<T: Clone>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())].clone()
}

pub fn keys() -> Value {
    let key = |id: &str| json!({ "id": id, "sha256": sha256(&format!("{id}-secret")) });
    let mut scoped = key("scoped");
    scoped["scopes"] = json!(["read"]);
    json!({ "version": 1, "accounts": {
        "acme": { "plan": "pro", "keys": [key("first"), key("second"), scoped] },
        "bolt": { "keys": [key("only")] },
        "gone": { "status": "inactive", "keys": [key("inactive")] },
    }})
}

pub fn policy(rng: &mut Rng) -> Value {
    let mut policy = json!({
        "version": 1,
        "access_log": "access.log",
        "trusted_proxies": ["127.0.0.1"],
        "allowance_route": "GET /allowance",
        "auth": { "keys": "keys.yaml", "public": ["/open"], "scopes": { "write": ["POST /b"] } },
        "plans": { "pro": {} },
    });
    for index in 0..LIMITS {
        let (name, limit) = (format!("l{index}"), limit(rng, index));
        if let Some(kind) = ["quota", "rate"].into_iter().find(|kind| limit[kind].is_string())
            && rng.bool()
        {
            let (_, window) = limit[kind].as_str().unwrap().split_once('/').unwrap();
            policy["plans"]["pro"][&name] = format!("{}/{window}", rng.u8(3..20)).into();
        }
        policy["limits"][name] = limit;
    }
    policy
}

fn limit(rng: &mut Rng, index: usize) -> Value {
    let owners = [
        json!("ip"),
        json!("key"),
        json!("account"),
        json!("global"),
        json!(["account", "header.X-Tenant"]),
    ];
    let mut limit = json!({ "per": pick(rng, &owners) });
    limit["headers"][format!("X-Left-{index}")] = "{remaining}".into();
    let (units, is_quota) = (rng.u8(3..25), rng.bool());
    if is_quota {
        limit["quota"] = format!("{units}/year").into();
    } else {
        limit["rate"] = format!("{units}/30d").into();
        limit["algorithm"] = pick(rng, &["sliding", "fixed"]).into();
    }
    match rng.u8(..8) {
        0 => limit["action"] = "shadow".into(),
        1 => limit["action"] = "flag".into(),
        2 => limit["ban"] = json!({ "after": "3/30d", "for": "30d" }),
        3 => limit["count_refused"] = true.into(),
        4 | 5 if is_quota && limit["per"] == "account" => limit["overage"] = "0.25 USD".into(),
        _ => {}
    }
    let count = json!({ "count": "$.items[*]" });
    match rng.u8(..7) {
        0 => limit["cost"] = 2.into(),
        1 => limit["cost"] = count,
        2 => limit["cost"] = json!({ "response_header": "X-Cost" }),
        3 => limit["costs"] = json!({ "/a": 1, "/b": count, "/c/*": 2 }),
        4 => limit["routes"] = json!(["/a", "/open"]),
        5 => limit["when"] = json!({ "header.X-Tenant": "t1" }),
        _ => {}
    }
    if rng.bool() {
        limit["charge"] = pick(rng, &[json!("always"), json!(["2xx"]), json!([404, 500])]);
    }
    limit
}

/// One request, with the origin's answer to it.
pub struct Request {
    pub method: &'static str,
    pub path: &'static str,
    pub headers: Vec<(&'static str, String)>,
    pub body: String,
    pub origin_status: u16,
    pub origin_cost: u8,
}

impl Request {
    pub fn random(rng: &mut Rng) -> Self {
        let paths = ["/a", "/a", "/b", "/b", "/open", "/c/../b", "/c/d", "/allowance"];
        let keys = ["first", "first", "second", "only", "only", "scoped", "inactive", "wrong", ""];
        let (path, key) = (pick(rng, &paths), pick(rng, &keys));
        let (origin_status, origin_cost) = (pick(rng, &[200, 200, 200, 404, 500]), rng.u8(..4));
        let mut headers = vec![
            ("X-Forwarded-For", format!("192.0.2.{}", rng.u8(1..4))),
            ("X-Tenant", format!("t{}", rng.u8(1..3))),
            ("X-Answer", format!("{origin_status} {origin_cost}")),
        ];
        headers
            .extend((!key.is_empty()).then(|| ("Authorization", format!("Bearer {key}-secret"))));
        headers.extend((rng.u8(..10) == 0).then(|| ("X-HTTP-Method-Override", "POST".into())));
        let method = if path.ends_with("/b") { "POST" } else { "GET" };
        let body = json!({ "items": vec![0; rng.usize(..5)] }).to_string();
        Self { method, path, headers, body, origin_status, origin_cost }
    }

    pub fn ask(&self) -> Ask {
        let ask = Ask::new(self.method, self.path);
        self.headers.iter().fold(ask, |ask, (name, value)| ask.header(name, value)).body(&self.body)
    }
}
