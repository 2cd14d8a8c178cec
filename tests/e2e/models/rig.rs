//! One model and its origin, and the checks that several models need.

use std::net::SocketAddr;

use serde_json::Value;
use tokio::net::TcpListener;
use tokio::runtime::Builder;
use tokio::sync::oneshot;

use crate::example::{SAMPLE_SECRET, serve};
use crate::support::{Ask, Connection, Folder, Headgate, Message, get, post, wait_for};

/// The example origin on a free port, until this is dropped.
pub struct Example {
    address: SocketAddr,
    _running: oneshot::Sender<()>,
}

impl Example {
    pub fn start() -> Self {
        let runtime = Builder::new_current_thread().enable_all().build().unwrap();
        let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let address = listener.local_addr().unwrap();
        let (running, dropped) = oneshot::channel();
        runtime.spawn(serve(listener, SAMPLE_SECRET));
        std::thread::spawn(move || runtime.block_on(dropped));
        Self { address, _running: running }
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    /// Waits for so many webhook events with a true signature. Gives them by type, then threshold.
    #[track_caller]
    pub fn events(&self, count: usize) -> Vec<Value> {
        let mut connection = Connection::to(self.address).unwrap();
        let mut events = wait_for("the events", || {
            let events = connection.send(&get("/hooks")).unwrap().json();
            events.as_array().filter(|events| events.len() >= count).cloned()
        });
        events.sort_by_key(|event| {
            format!("{}{}", event["event_type"], event["data"]["threshold_percent"])
        });
        events
    }
}

/// A model's files, in a folder of their own.
pub struct Model {
    pub name: String,
    pub folder: Folder,
}

impl Model {
    pub fn named(name: &str) -> Self {
        let folder = Folder::new();
        folder.run(&["init", "--model", name]).ok();
        Self { name: name.into(), folder }
    }

    pub fn policy(&self) -> String {
        format!("{}.yaml", self.name)
    }

    /// Edits the file of this name in `within`, which is `.` for the policy or else `keys`.
    #[track_caller]
    pub fn edit(&self, within: &str, old: &str, new: &str) -> &Self {
        let file = format!("{within}/{}", self.policy());
        let text = self.folder.read(&file);
        assert!(text.contains(old), "{file} does not hold `{old}`");
        self.folder.write(&file, text.replacen(old, new, 1));
        self
    }

    /// Lets a test choose its address with `X-Forwarded-For`.
    pub fn behind_a_balancer(&self) -> &Self {
        self.edit(".", "version: 1\n", "version: 1\ntrusted_proxies: [127.0.0.1]\n")
    }

    /// Webhooks go to `/hooks` on the same origin.
    pub fn start_before(&self, origin: &str) -> Headgate {
        let mut command = self.folder.command(&["run", &self.policy(), "--origin", origin]);
        command.args(["--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0", "--threads", "2"]);
        command.env("WEBHOOK_URL", format!("{origin}/hooks"));
        command.env_remove("WEBHOOK_SECRET").env_remove("AUDIT_LOG");
        Headgate::spawn(command, &self.folder)
    }

    pub fn start(&self) -> (Headgate, Example) {
        let origin = Example::start();
        (self.start_before(&origin.url()), origin)
    }
}

pub fn post_json(target: &str, body: Value) -> Ask {
    post(target, body.to_string()).header("Content-Type", "application/json")
}

/// The body of a response that must have this status.
#[track_caller]
pub fn answered(response: &Message, status: u16) -> Value {
    assert_eq!(response.status(), status, "{}", response.text());
    response.json()
}

/// Sends a request so many times, all of which must get `status`. Gives the last response.
#[track_caller]
pub fn repeat(proxy: &Headgate, ask: &Ask, times: usize, status: u16) -> Message {
    let (mut connection, mut response) = (proxy.connect(), Message::default());
    for number in 1..=times {
        response = connection.send(ask).unwrap();
        assert_eq!(response.status(), status, "number {number}: {}", response.text());
    }
    response
}

/// Sends a request until it gets `status`. Gives how many came before, and that response.
#[track_caller]
pub fn until(proxy: &Headgate, ask: &Ask, status: u16) -> (usize, Message) {
    let mut connection = proxy.connect();
    let mut responses = (0..2000).map(|before| (before, connection.send(ask).unwrap()));
    responses.find(|(_, response)| response.status() == status).expect("no such response came")
}

pub fn has_limit_headers(response: &Message) -> bool {
    let starts = ["x-ratelimit-", "x-quota-", "ratelimit", "retry-after"];
    let mut names = response.headers.iter().map(|(name, _)| name.to_ascii_lowercase());
    names.any(|name| starts.iter().any(|start| name.starts_with(start)))
}

/// The one row of `headgate usage` for an account.
#[track_caller]
pub fn usage(proxy: &Headgate, account: &str) -> Value {
    let admin = proxy.admin.to_string();
    let asking = ["usage", "--admin", &admin, "--format", "json", "--account", account];
    let [row] = serde_json::from_str(&proxy.folder.run(&asking).ok()).unwrap();
    row
}
