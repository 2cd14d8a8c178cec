//! What an operator does: the admin API, the dashboard, keys and usage.

mod alerts;
mod allowance;
mod billing;
mod browser;
mod changes;
mod controls;
mod copy;
mod counters;
mod dashboard;
mod group;
mod history;
mod keys;
mod listener;
mod most_refused;
mod owed;
mod retries;
mod usage;
mod walk;

use std::process::Command;

use serde_json::Value;

use crate::fleet::servers::Redis;
use crate::support::{Ask, Headgate, Message, Origin, Ran, Setup, get, keys_of, post};

/// Makes three tests of a function that takes a [`Rig`], one for each kind of store.
macro_rules! on_every_store {
    ($($test:ident),+ $(,)?) => {$(
        mod $test {
            use super::Rig;

            #[test]
            fn memory() {
                super::$test(Rig::on("memory"));
            }

            #[test]
            fn embedded() {
                super::$test(Rig::on("./data"));
            }

            #[test]
            fn redis() {
                super::$test(Rig::on_redis());
            }
        }
    )+};
}
use on_every_store;

/// A store and an origin to put a proxy on.
pub struct Rig {
    store: String,
    origin: Origin,
    redis: Option<Redis>,
}

impl Rig {
    fn on(store: &str) -> Self {
        Self { store: store.into(), origin: Origin::plain(), redis: None }
    }

    fn on_redis() -> Self {
        let redis = Redis::start();
        Self { store: redis.url(), origin: Origin::plain(), redis: Some(redis) }
    }

    /// A whole policy, of which `rest` is the limits and anything else.
    fn policy(&self, rest: &str) -> String {
        let store = match self.redis {
            Some(_) => format!("{{ url: '{}', on_failure: deny, timeout: 30s }}", self.store),
            None => self.store.clone(),
        };
        format!("version: 1\nstore: {store}\nauth: {{ keys: keys.yaml }}\n{rest}\n")
    }

    /// The accounts are `acme` and `bolt`.
    fn setup(&self, rest: &str) -> Setup {
        Setup::new(&self.policy(rest))
            .origin(&self.origin)
            .file("keys.yaml", keys_of(&["acme", "bolt"]))
            .env("HEADGATE_SECRET", "the secret of the admin tests")
    }
}

/// A request with the account's key from [`keys_of`].
fn from(account: &str, target: &str) -> Ask {
    get(target).bearer(&format!("{account}-key"))
}

/// What the API answers to a `GET` that must succeed.
#[track_caller]
fn read(proxy: &Headgate, route: &str) -> Value {
    succeeded(proxy.ask_admin(get(&format!("/api/v1/{route}"))))
}

fn try_act(proxy: &Headgate, route: &str, body: &str) -> Message {
    proxy.ask_admin(post(&format!("/api/v1/{route}"), body))
}

/// What the API answers to a `POST` that must succeed.
#[track_caller]
fn act(proxy: &Headgate, route: &str, body: &str) -> Value {
    succeeded(try_act(proxy, route, body))
}

#[track_caller]
fn succeeded(answer: Message) -> Value {
    assert_eq!(answer.status(), 200, "{}", answer.text());
    answer.json()
}

#[track_caller]
fn assert_problem(answer: &Message, status: u16, detail: &str) {
    assert_eq!(answer.status(), status, "{}", answer.text());
    assert_eq!(answer.header("content-type"), Some("application/problem+json"));
    assert!(answer.json()["detail"].as_str().unwrap().contains(detail), "{}", answer.text());
}

/// The named fields of an object, as a list.
fn fields(object: &Value, names: &str) -> Value {
    names.split(' ').map(|name| object[name].clone()).collect()
}

/// A subcommand that is pointed at this proxy and its policy. Its words are parted by spaces.
fn command(proxy: &Headgate, line: &str) -> Command {
    let mut command = proxy.folder.command(&line.split(' ').collect::<Vec<_>>());
    command.env("HEADGATE_ADMIN", proxy.admin.to_string()).env("HEADGATE_POLICY", "policy.yaml");
    command
}

fn run(proxy: &Headgate, line: &str) -> Ran {
    Ran::of(&mut command(proxy, line))
}
