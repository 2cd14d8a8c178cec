//! A gate with a store in memory, driven as the proxy drives it.

use std::sync::Arc;

use bytes::Bytes;
use http::{Method, StatusCode};

use crate::auth::KeyHash;
use crate::gate::{
    Decision, ForwardFailure, Gate, Pending, Permit, Request, RequestContext, Rules, Session,
};
use crate::http::{Fields, Length, ResponseHead};
use crate::policy::{Policy, units};
use crate::source::Source;
use crate::store::{Location, Secret, Store, StoreSettings};
use crate::time::{Clock, ManualClock, Moment};

/// The accounts `acme` and `bolt`. Acme has two keys.
pub const TWO_ACCOUNTS: &str = "
    acme: { keys: [{ id: one, <acme> }, { id: two, <acme2> }] }
    bolt: { keys: [{ id: one, <bolt> }] }";

pub struct Rig {
    pub gate: Gate,
    pub rules: Rules,
    clock: ManualClock,
    runtime: tokio::runtime::Runtime,
}

pub fn moment(time: &str) -> Moment {
    time.parse::<jiff::Timestamp>().unwrap().into()
}

/// `accounts` are indented lines of a keys file, where `<key>` stands for that key's hash.
pub fn rules(policy: &str, accounts: Option<&str>) -> Rules {
    let lines: String = policy.lines().map(|line| format!("{}\n", line.trim_start())).collect();
    let policy = Policy::parse(&Source::new("policy", &format!("version: 1\n{lines}")));
    let hashed = |part: &str| match part.split_once('>') {
        Some((key, rest)) => format!("sha256: {}{rest}", hex::encode(KeyHash::of(key).0)),
        None => part.into(),
    };
    let keys = accounts.map(|accounts| {
        let accounts: String = accounts.split('<').map(hashed).collect();
        Source::new("keys", &format!("version: 1\naccounts:\n {accounts}"))
    });
    let rules = policy.and_then(|policy| Rules::new(policy, keys.as_ref()));
    rules.unwrap_or_else(|error| panic!("{error}"))
}

impl Rig {
    /// The policy's indentation is ignored. The time is the start of 2027, in UTC.
    pub fn new(policy: &str) -> Self {
        Self::of(rules(policy, None))
    }

    pub fn with_keys(policy: &str, accounts: &str) -> Self {
        Self::of(rules(policy, Some(accounts)))
    }

    /// A policy of one limit, named `it`, with these fields.
    pub fn limit(fields: &str) -> Self {
        Self::new(&format!("limits: {{ it: {{ {fields} }} }}"))
    }

    fn of(rules: Rules) -> Self {
        let clock = ManualClock::starting_at(moment("2027-01-01T00:00:00Z"));
        let settings = StoreSettings { location: Location::Memory, ..rules.policy.store.clone() };
        let secret = Secret::from_text("the secret of the gate's tests");
        let store = Store::open(&settings, Some(secret), Clock::Manual(clock.clone())).unwrap();
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
        Self { gate: Gate::new(Arc::new(store)), rules, clock, runtime }
    }

    pub fn reload(&mut self, policy: &str, accounts: Option<&str>) {
        self.rules = rules(policy, accounts);
        self.gate.on_terms_changed(&self.rules);
    }

    pub fn now(&self) -> Moment {
        self.clock.now()
    }

    pub fn wait(&self, duration: &str) {
        self.clock.advance(units::duration(duration).unwrap());
    }

    pub fn go_to(&self, time: &str) {
        self.clock.set(moment(time));
    }

    pub fn run<T>(&self, future: impl Future<Output = T>) -> T {
        self.runtime.block_on(future)
    }

    /// The session is leaked, so that a test can keep the decision for as long as it likes.
    pub async fn decide(&self, ask: &Ask) -> Decision<'_> {
        self.decide_in(Session::new(&self.gate, &self.rules, None), ask).await
    }

    pub async fn decide_in<'a>(&self, session: Session<'a>, ask: &Ask) -> Decision<'a> {
        let Ask { method, target, headers, .. } = ask;
        let policy = &self.rules.policy;
        let address = crate::auth::caller_address(ask.peer.parse().unwrap(), headers, policy);
        let mut context = RequestContext::new(policy, Request { method, target, headers, address });
        Box::leak(Box::new(session)).check(&mut context, &mut ask.body.clone()).await
    }

    /// A request that has been decided and has not ended. If it is admitted, it has been sent.
    pub fn start(&self, ask: &Ask) -> Decision<'_> {
        let mut decision = self.run(self.decide(ask));
        if let Decision::Forward(permit) = &mut decision {
            permit.on_sent();
        }
        decision
    }

    /// A request that has been admitted and not yet sent.
    #[track_caller]
    pub fn permit(&self, ask: &Ask) -> Permit<'_> {
        match self.run(self.decide(ask)) {
            Decision::Forward(permit) => permit,
            Decision::Respond(local) => panic!("refused: {:?}", local.verdict().refused),
        }
    }

    pub fn fail(&self, permit: Permit<'_>, failure: ForwardFailure) {
        drop(self.run(permit.on_failure(failure)));
    }

    /// The origin starts its response.
    pub fn respond<'a>(
        &self,
        permit: Permit<'a>,
        head: &mut ResponseHead,
        length: Length,
    ) -> Pending<'a> {
        self.run(permit.on_response(head, length)).ok().unwrap()
    }

    pub fn send(&self, ask: &Ask) -> Answer {
        let (mut answer, mut head) = (Answer::default(), ResponseHead::default());
        match self.start(ask) {
            Decision::Respond(local) => {
                answer.body = String::from_utf8(local.write(&mut head)).unwrap()
            }
            Decision::Forward(permit) => {
                permit.add_origin_headers(&mut answer.forwarded);
                head.status = StatusCode::from_u16(ask.origin.0).unwrap();
                head.fields = ask.origin.1.clone();
                self.run(self.respond(permit, &mut head, Length::None).finish()).unwrap();
            }
        }
        Answer { status: head.status.as_u16(), headers: head.fields, ..answer }
    }

    pub fn status(&self, ask: &Ask) -> u16 {
        self.send(ask).status
    }

    pub fn statuses(&self, ask: &Ask, times: usize) -> Vec<u16> {
        (0..times).map(|_| self.status(ask)).collect()
    }

    /// How many of `times` copies of a request get 200.
    pub fn passed(&self, ask: &Ask, times: usize) -> usize {
        self.statuses(ask, times).into_iter().filter(|&status| status == 200).count()
    }

    /// Sends each request in turn, and checks its status.
    #[track_caller]
    pub fn expect(&self, steps: impl IntoIterator<Item = (Ask, u16)>) {
        for (step, (ask, status)) in steps.into_iter().enumerate() {
            let answer = self.send(&ask);
            assert_eq!(answer.status, status, "step {step}, {}: {}", ask.target, answer.body);
        }
    }
}

#[derive(Clone)]
pub struct Ask {
    method: Method,
    target: String,
    headers: Fields,
    peer: String,
    body: Bytes,
    origin: (u16, Fields),
}

pub fn ask(method: &str, target: &str) -> Ask {
    Ask {
        method: method.parse().unwrap(),
        target: target.into(),
        headers: Fields::default(),
        peer: "192.0.2.1".into(),
        body: Bytes::new(),
        origin: (200, Fields::default()),
    }
}

pub fn get(target: &str) -> Ask {
    ask("GET", target)
}

/// A POST to `/` that does not say what its body is.
pub fn post(body: impl AsRef<[u8]>) -> Ask {
    Ask { body: Bytes::copy_from_slice(body.as_ref()), ..ask("POST", "/") }
}

pub fn form(body: &str) -> Ask {
    post(body).header("Content-Type", "application/x-www-form-urlencoded")
}

/// A GET of `/` with a bearer key.
pub fn by(key: &str) -> Ask {
    get("/").key(key)
}

impl Ask {
    pub fn to(self, target: &str) -> Self {
        Self { target: target.into(), ..self }
    }

    pub fn header(mut self, name: &str, value: &str) -> Self {
        self.headers.add(name, value);
        self
    }

    pub fn key(self, key: &str) -> Self {
        self.header("Authorization", &format!("Bearer {key}"))
    }

    pub fn peer(self, address: &str) -> Self {
        Self { peer: address.into(), ..self }
    }

    /// What the origin answers, if the request reaches it.
    pub fn answered(self, status: u16, headers: &[(&str, &str)]) -> Self {
        Self { origin: (status, headers.iter().copied().collect()), ..self }
    }
}

#[derive(Default)]
pub struct Answer {
    pub status: u16,
    pub headers: Fields,
    pub body: String,
    /// The headers that were added for the origin.
    pub forwarded: Fields,
}

impl Answer {
    /// A header's value, or `-` if it is absent.
    pub fn header(&self, name: &str) -> &str {
        assert!(self.headers.all(name).count() < 2, "{name} is repeated");
        self.headers.text(name).unwrap_or("-")
    }

    /// The status and `Retry-After`.
    pub fn wait(&self) -> (u16, &str) {
        (self.status, self.header("retry-after"))
    }

    /// The limit, remaining and reset of `X-RateLimit` or `X-Quota`.
    pub fn standing(&self, family: &str) -> [&str; 3] {
        ["Limit", "Remaining", "Reset"].map(|part| self.header(&format!("{family}-{part}")))
    }

    /// One of the `X-Headgate-` headers that the origin got, or `-`.
    pub fn told(&self, name: &str) -> &str {
        self.forwarded.text(format!("X-Headgate-{name}")).unwrap_or("-")
    }

    pub fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.body).unwrap_or_else(|_| panic!("not JSON: {}", self.body))
    }

    /// The status and cause of a default refusal, as in `403 scope`, or the status alone.
    pub fn cause(&self) -> String {
        if self.body.is_empty() {
            return self.status.to_string();
        }
        format!("{} {}", self.status, self.json()["cause"].as_str().unwrap())
    }
}
