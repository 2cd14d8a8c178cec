//! Random policies and requests go through the built proxy. The offline commands must then give
//! the same verdicts, statuses and charges.

use std::collections::BTreeMap;
use std::net::TcpStream;

use fastrand::Rng;
use serde_json::{Value, json};

use super::generate::{self, LIMITS, Request};
use crate::support::{Folder, Message, Origin, Setup, get, respond, wait_until};

const SEEDS: u64 = 24;
const REQUESTS: usize = 60;
/// The last requests find the origin down. They are too few to open the breaker.
const WHILE_DOWN: usize = 3;

/// What the proxy made of one request.
struct Served {
    request: Request,
    is_origin_up: bool,
    response: Message,
    logged: Value,
}

#[test]
fn the_proxy_and_the_offline_commands_agree_on_random_policies() {
    let mut statuses = BTreeMap::<u16, usize>::new();
    for seed in 0..SEEDS {
        let mut rng = Rng::with_seed(seed);
        let policy = generate::policy(&mut rng).to_string();
        println!("seed {seed}: {policy}");
        let (folder, served, usage) = serve(&policy, &mut rng);
        assert_test_agrees(&folder, &served, &usage);
        assert_replay_agrees(&folder, &served);
        assert_explain_agrees(&folder, &served[0]);
        served.iter().for_each(|one| *statuses.entry(one.response.status()).or_default() += 1);
    }
    for status in [200, 401, 402, 403, 404, 429, 500, 502] {
        assert!(statuses.contains_key(&status), "no request got {status}: {statuses:?}");
    }
}

fn serve(policy: &str, rng: &mut Rng) -> (Folder, Vec<Served>, Value) {
    let origin = Origin::answering(|request, to| {
        let (status, cost) = request.header("x-answer").unwrap().split_once(' ').unwrap();
        respond(to, status.parse().unwrap(), &[&format!("X-Cost: {cost}"), "Connection: close"], "")
    });
    let setup = Setup::new("").file("policy.yaml", policy).origin(&origin);
    let setup = setup.file("keys.yaml", generate::keys().to_string()).env("HEADGATE_THREADS", "1");
    let (proxy, address, mut origin) = (setup.start(), origin.address, Some(origin));
    let mut exchanges = Vec::new();
    for left in (0..REQUESTS).rev() {
        if origin.take_if(|_| left < WHILE_DOWN).is_some() {
            wait_until("the origin to stop", || TcpStream::connect(address).is_err());
        }
        let request = Request::random(rng);
        exchanges.push((proxy.send(&request.ask()), request, origin.is_some()));
    }
    let usage = proxy.ask_admin(get("/api/v1/usage")).json();
    proxy.stop();
    let log = setup.folder.read("access.log");
    assert_eq!(log.lines().count(), REQUESTS);
    let served =
        exchanges.into_iter().zip(log.lines()).map(|((response, request, is_up), line)| Served {
            request,
            is_origin_up: is_up,
            response,
            logged: line.parse().unwrap(),
        });
    (setup.folder.clone(), served.collect(), usage)
}

/// The limits in a log line's `exceeded`, each with its effect.
fn exceeded(served: &Served) -> impl Iterator<Item = (&str, &str)> {
    let members = served.logged["exceeded"].as_object().into_iter().flatten();
    members.map(|(limit, effect)| (limit.as_str(), effect.as_str().unwrap()))
}

/// A scenario expects all that the proxy did, and what it has on record at the end.
fn assert_test_agrees(folder: &Folder, served: &[Served], usage: &Value) {
    let step = |one: &Served| {
        let Served { request, response, logged, .. } = one;
        let left = (0..LIMITS).map(|index| format!("X-Left-{index}"));
        let left = left.map(|name| (response.header(&name).unwrap_or("absent"), name));
        let unrefused = exceeded(one).filter(|(_, effect)| *effect != "refused");
        let mut expect = json!({
            "status": response.status(),
            "headers": BTreeMap::from_iter(left.map(|(value, name)| (name, value))),
            "exceeded": Vec::from_iter(unrefused.map(|(limit, _)| limit)),
        });
        logged.get("limit").inspect(|limit| expect["refused_by"] = (*limit).clone());
        let answer = json!({ "status": request.origin_status, "headers": { "X-Cost": request.origin_cost } });
        json!({
            "send": format!("{} {}", request.method, request.path),
            "from": "127.0.0.1",
            "headers": BTreeMap::from_iter(request.headers.iter().cloned()),
            "body": request.body,
            "origin": if one.is_origin_up { answer } else { "down".into() },
            "expect": expect,
        })
    };
    let rows = usage.as_array().unwrap().iter().filter(|row| row["account"] != "*");
    let bill = |row: &Value| json!({ "usage": { "account": row["account"], "limit": row["limit"], "used": row["used"] } });
    let steps: Vec<Value> = served.iter().map(step).chain(rows.map(bill)).collect();
    let file = json!({ "version": 1, "policy": "policy.yaml", "scenarios": { "served": steps } });
    folder.write("scenario.yaml", format!("{file:#}")).run(&["test", "scenario.yaml"]).ok();
}

/// A charge that replay got wrong would change a later verdict, or which limits it exceeded.
fn assert_replay_agrees(folder: &Folder, served: &[Served]) {
    let report = folder.run(&["replay", "policy.yaml", "--format=json", "access.log"]).ok();
    let report: Value = report.parse().unwrap();
    assert_eq!([&report["newly_admitted"], &report["newly_refused"]], [0, 0], "{report}");
    let mut causes = BTreeMap::<&str, u64>::new();
    for refused in served.iter().filter(|one| one.logged["verdict"] == "refused") {
        *causes.entry(refused.logged["cause"].as_str().unwrap()).or_default() += 1;
    }
    assert_eq!(report["refused_by_cause"], json!(causes));
    for limit in report["limits"].as_array().unwrap() {
        let mut effects = BTreeMap::<&str, u64>::new();
        for (_, effect) in
            served.iter().flat_map(exceeded).filter(|(name, _)| limit["name"] == *name)
        {
            *effects.entry(effect).or_default() += 1;
        }
        assert_eq!(limit["effects"], json!(effects), "{limit}");
    }
}

fn assert_explain_agrees(folder: &Folder, Served { request, response, logged, .. }: &Served) {
    let mut command = folder.command(&["explain", "policy.yaml", request.method, request.path]);
    command.args(["--from", "127.0.0.1", "-d", &request.body]);
    for (name, value) in &request.headers {
        command.args(["-H", &format!("{name}: {value}")]);
    }
    let out = crate::support::Ran::of(&mut command).ok();
    let (cause, limit) = (logged["cause"].as_str(), logged["limit"].as_str());
    let expected = match (cause, limit) {
        (_, Some(limit)) => format!("refused by {limit} with {}", response.status()),
        (Some(cause), None) => format!("refused for {cause} with {}", response.status()),
        (None, None) if request.path == "/allowance" => "answered by headgate with 200".into(),
        (None, None) => "admitted".into(),
    };
    assert!(out.contains(&format!("it is {expected}")), "not {expected}:\n{out}");
    for (name, cost) in logged["costs"].as_object().into_iter().flatten() {
        let is_shown = out.contains(&format!("cost     {cost}"));
        assert!(is_shown || !name.starts_with("count"), "no {name} of {cost}:\n{out}");
    }
}
