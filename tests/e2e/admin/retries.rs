//! Changes that are retried, or that fail part of the way.

use std::fs::File;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use serde_json::{Value, json};

use super::{Rig, act, assert_problem, fields, from, on_every_store, read, succeeded, try_act};
use crate::support::{Headgate, Message, get, post, wait_until};

on_every_store!(
    a_repeat_changes_nothing_and_gets_the_first_answer,
    a_key_with_other_fields_gets_422,
);

const YEARLY: &str = "limits: { yearly: { per: account, quota: 5/year } }\naudit_log: audit.log";
const ACME: &str = "account=acme&limit=yearly";

fn with_key(proxy: &Headgate, key: &str, route: &str, body: &str) -> Message {
    proxy.ask_admin(post(&format!("/api/v1/{route}"), body).header("Idempotency-Key", key))
}

fn top_up(proxy: &Headgate, key: &str) -> Message {
    with_key(proxy, key, "credit", &format!("{ACME}&amount=10"))
}

fn balance(proxy: &Headgate) -> Value {
    fields(&read(proxy, "standing?account=acme")["counters"][0], "used allowed")
}

fn audited(proxy: &Headgate) -> Vec<Value> {
    let log = proxy.folder.read("audit.log");
    let entries = log.lines().filter_map(|line| line.parse::<Value>().ok());
    entries.filter(|entry| entry["event"] == "admin").collect()
}

fn a_repeat_changes_nothing_and_gets_the_first_answer(rig: Rig) {
    let proxy = rig.setup(YEARLY).start();
    proxy.statuses(&from("acme", "/"), 3);
    let credited = succeeded(top_up(&proxy, "order-1"));
    let reset = succeeded(with_key(&proxy, "ticket-1", "reset", ACME));
    proxy.statuses(&from("acme", "/"), 2);

    let reworded = r#"{"amount": 10.0, "limit": "yearly", "account": "acme"}"#;
    assert_eq!(succeeded(with_key(&proxy, "\"order-1\"", "credit", reworded)), credited);
    assert_eq!(succeeded(with_key(&proxy, "ticket-1", "reset", ACME)), reset);
    assert_eq!(balance(&proxy), json!([2, 15]));
    succeeded(top_up(&proxy, "order-2"));
    assert_eq!(balance(&proxy), json!([2, 25]));

    let summary =
        |entry: &Value| json!([entry["action"], fields(&entry["before"], "used allowed")]);
    assert_eq!(
        Value::from_iter(audited(&proxy).iter().map(summary)),
        json!([["credit", [3, 5]], ["reset", [3, 15]], ["credit", [2, 15]]])
    );
}

fn a_key_with_other_fields_gets_422(rig: Rig) {
    let proxy = rig.setup(YEARLY).start();
    let misspelt = with_key(&proxy, "order-1", "credit", "account=acme&limit=yerly&amount=10");
    assert_eq!(misspelt.status(), 404);
    succeeded(top_up(&proxy, "order-1"));
    for (route, body) in [
        ("credit", "account=acme&limit=yearly&amount=11"),
        ("credit", "account=bolt&limit=yearly&amount=10"),
        ("reset", ACME),
    ] {
        assert_problem(&with_key(&proxy, "order-1", route, body), 422, "another request");
    }
    for amount in ["9000000000000", "8999999999990"] {
        assert_eq!(try_act(&proxy, "credit", &format!("{ACME}&amount={amount}")).status(), 400);
    }
    for key in ["", "\"\"", "é", &"k".repeat(256)] {
        assert_problem(&top_up(&proxy, key), 400, "1 to 255 ASCII characters");
    }
    assert_eq!(balance(&proxy), json!([0, 15]));
}

#[test]
fn a_key_outlasts_a_kill() {
    let rig = Rig::on("./data");
    let setup = rig.setup(YEARLY);
    let first = succeeded(top_up(&setup.start(), "order-1"));
    let proxy = setup.start();
    assert_eq!((succeeded(top_up(&proxy, "order-1")), balance(&proxy)), (first, json!([0, 15])));
}

#[test]
fn a_top_up_that_a_node_sent_again_after_redis_lost_it_is_not_repeated() {
    let mut rig = Rig::on_redis();
    let proxy = rig.setup(YEARLY).start();
    let first = top_up(&proxy, "order-1");
    rig.redis.as_mut().unwrap().restart();
    let is_restored = || {
        let standing = proxy.ask_admin(get("/api/v1/standing?account=acme"));
        standing.status() == 200 && standing.json()["counters"][0]["allowed"] == 15
    };
    wait_until("the credit is restored", is_restored);
    assert_eq!(top_up(&proxy, "order-1").text(), first.text());
    assert_eq!(balance(&proxy), json!([0, 15]));
}

#[test]
fn copies_that_race_on_two_nodes_add_the_credit_once() {
    let rig = Rig::on_redis();
    let nodes = [rig.setup(YEARLY).start(), rig.setup(YEARLY).start()];
    let answers: Vec<Value> = std::thread::scope(|scope| {
        let copies = nodes.iter().cycle().take(8);
        let calls: Vec<_> = copies.map(|node| scope.spawn(|| top_up(node, "order-1"))).collect();
        calls.into_iter().map(|call| succeeded(call.join().unwrap())).collect()
    });
    assert!(answers.iter().all(|answer| *answer == answers[0]), "{answers:?}");
    assert_eq!(balance(&nodes[1]), json!([0, 15]));
    assert_eq!(audited(&nodes[0]).len() + audited(&nodes[1]).len(), 1);
}

#[test]
fn a_reset_is_not_sent_to_a_redis_that_is_frozen() {
    let rig = Rig::on_redis();
    let policy = rig.policy(YEARLY).replace("timeout: 30s", "timeout: 1s");
    let (proxy, redis) =
        (rig.setup(YEARLY).file("policy.yaml", policy).start(), rig.redis.unwrap());
    wait_until("a charge", || proxy.send(&from("acme", "/")).status() == 200);
    let before = balance(&proxy);
    redis.freeze();
    assert_problem(&try_act(&proxy, "reset", ACME), 503, "This call has changed nothing");
    redis.thaw();
    wait_until("the store", || read(&proxy, "status")["store"]["up"] == true);
    assert_eq!((balance(&proxy), audited(&proxy)), (before, Vec::new()));
}

/// Relays to Redis. Once `is_armed` is set, it drops every reply from when the quota is 0.
fn lose_replies_after_reset(rig: &Rig, is_armed: Arc<AtomicBool>) -> String {
    let redis = rig.redis.as_ref().unwrap();
    let (host, url) = (redis.host(), redis.url());
    let key = redis.run::<Vec<String>>("KEYS *:q:*").remove(0);
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    std::thread::spawn(move || {
        for mut node in listener.incoming().map_while(Result::ok) {
            let Ok(mut server) = TcpStream::connect(&host) else { return };
            let (mut to_node, mut to_server) =
                (node.try_clone().unwrap(), server.try_clone().unwrap());
            std::thread::spawn(move || std::io::copy(&mut node, &mut to_server));
            let mut observer = redis::Client::open(&*url).unwrap().get_connection().unwrap();
            let (key, is_armed, mut buffer) = (key.clone(), is_armed.clone(), [0; 4096]);
            std::thread::spawn(move || {
                while let Ok(length @ 1..) = server.read(&mut buffer) {
                    let used = redis::cmd("HGET").arg(&key).arg("used").query(&mut observer);
                    let is_lost = is_armed.load(SeqCst) && used.is_ok_and(|used: u64| used == 0);
                    if is_lost || to_node.write_all(&buffer[..length]).is_err() {
                        break;
                    }
                }
                let _ = to_node.shutdown(std::net::Shutdown::Both);
            });
        }
    });
    format!("redis://{address}")
}

#[test]
fn a_reset_whose_reply_is_lost_is_audited_and_its_retry_wipes_nothing_more() {
    let rig = Rig::on_redis();
    let other = rig.setup(YEARLY).start();
    other.statuses(&from("acme", "/"), 3);
    let is_armed = Arc::new(AtomicBool::new(true));
    let relay = lose_replies_after_reset(&rig, is_armed.clone());
    let policy = rig.policy(YEARLY).replace(&rig.store, &relay);
    let proxy = rig.setup(YEARLY).file("policy.yaml", policy).start();

    assert_problem(&with_key(&proxy, "ticket-1", "reset", ACME), 503, "may take effect");
    is_armed.store(false, SeqCst);
    let [entry] = &audited(&proxy)[..] else { panic!("{:?}", audited(&proxy)) };
    assert_eq!(fields(entry, "action unconfirmed"), json!(["reset", true]));
    assert_eq!(fields(&entry["before"], "used allowed"), json!([3, 5]));

    other.statuses(&from("acme", "/"), 2);
    succeeded(with_key(&other, "ticket-1", "reset", ACME));
    assert_eq!(balance(&other), json!([2, 5]));
}

#[test]
fn a_change_reaches_an_audit_log_that_could_not_be_written_at_the_time() {
    let rig = Rig::on("memory");
    let proxy = rig.setup(YEARLY).start();
    proxy.statuses(&from("acme", "/"), 3);
    let log = File::open(proxy.folder.path("audit.log")).unwrap();
    log.lock().unwrap();
    act(&proxy, "reset", ACME);
    proxy.wait_for_log(r#""before":{"used":3,"allowed":5}"#);
    assert!(audited(&proxy).is_empty());
    log.unlock().unwrap();
    wait_until("the entry", || audited(&proxy).len() == 1);
    proxy.folder.run(&["audit", "verify", "audit.log"]).ok();
}
