//! Callers that are not in a keys file: accounts in the store, and tokens.

mod api;
mod commands;
mod credentials;
mod fleet;
mod tokens;

use serde_json::{Value, json};

use crate::support::{Ask, Headgate, Message, Origin, Setup, get};

const SECRET: &str = "the secret of the accounts tests";
const LIMITS: &str = "limits:
  yearly: { per: account, quota: 3/year }
  hourly: { per: key, rate: 1000/h }
plans:
  free: {}
  pro: { yearly: { quota: 5/year, overage: 1 USD } }";

/// `auth` is added to `accounts: store`.
fn policy(store: &str, auth: &str) -> String {
    format!("store: {store}\naudit_log: audit.log\nauth: {{ accounts: store, {auth} }}\n{LIMITS}")
}

fn setup(store: &str, auth: &str, origin: &Origin) -> Setup {
    Setup::new(&policy(store, auth)).origin(origin).env("HEADGATE_SECRET", SECRET)
}

/// A `store` value with which a slow machine cannot pass for an outage.
fn patient(url: &str) -> String {
    format!("{{ url: '{url}', timeout: 30s }}")
}

/// `line` is a method and a path under `/api/v1/`.
fn request(line: &str, body: Value) -> Ask {
    let (method, path) = line.split_once(' ').unwrap();
    let body = if body.is_null() { String::new() } else { body.to_string() };
    Ask::new(method, &format!("/api/v1/{path}")).body(body)
}

fn try_call(proxy: &Headgate, line: &str, body: Value) -> Message {
    proxy.ask_admin(request(line, body))
}

/// The answer to a call that must get `status`.
#[track_caller]
fn call(proxy: &Headgate, line: &str, body: Value, status: u16) -> Value {
    let answer = try_call(proxy, line, body);
    assert_eq!(answer.status(), status, "{line}: {}", answer.text());
    if status == 204 { Value::Null } else { answer.json() }
}

#[track_caller]
fn read(proxy: &Headgate, path: &str) -> Value {
    call(proxy, &format!("GET {path}"), Value::Null, 200)
}

#[track_caller]
fn new_key(proxy: &Headgate, path: &str, fields: Value) -> String {
    call(proxy, &format!("POST accounts/{path}"), fields, 201)["key"].as_str().unwrap().into()
}

/// Adds an account with a key named `main`, and returns that.
#[track_caller]
fn sign_up(proxy: &Headgate, name: &str, plan: &str) -> String {
    call(proxy, &format!("PUT accounts/{name}"), json!({ "plan": plan }), 201);
    new_key(proxy, &format!("{name}/keys"), json!({ "id": "main" }))
}

fn status(proxy: &Headgate, key: &str) -> u16 {
    proxy.send(&get("/").bearer(key)).status()
}

/// Whether the key is known, found out by a request whose charge is given back.
fn is_known(proxy: &Headgate, key: &str) -> bool {
    proxy.send(&get("/status/500").bearer(key)).status() != 401
}
