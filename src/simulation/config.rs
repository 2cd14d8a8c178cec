//! What the operator has written: one policy and its keys file, as plain data and as text.

use std::fmt::Write;

use fastrand::Rng;
use jiff::civil::Date;

pub const ACCOUNTS: usize = 2;
pub const KEYS: usize = 2;
pub const PLANS: usize = 3;
/// The share of a quota at which there is an alert, in percent.
pub const ALERT_AT: u64 = 80;
/// The most that `size` lets one call cost.
pub const MAX_UNITS: u64 = 2;
/// How long `calls` remembers a request, in seconds.
pub const RETRIES_WITHIN: i64 = 30;
/// What a stream that does not show its cost is charged, before one for each event.
pub const MISSING_COST: u64 = 2;
const ZONES: [&str; 3] = ["UTC", "America/New_York", "Asia/Kolkata"];

pub fn pick<T: Clone>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())].clone()
}

/// The limits of every simulated policy.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum LimitName {
    /// A quota per account, whose cost is in the request.
    Calls,
    /// A quota per key, whose cost the origin reports.
    Tokens,
    /// A rate per key, in any algorithm.
    Pace,
    /// A sliding rate per address, with a burst and a ban.
    Address,
    /// Requests in flight per account.
    Slots,
    /// A `max` on the cost in the request.
    Size,
}

impl LimitName {
    pub fn text(self) -> &'static str {
        ["calls", "tokens", "pace", "address", "slots", "size"][self as usize]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    Calls,
    Tokens,
    Pace,
    Address,
    /// Meets every limit but the address's.
    Everything,
}

impl Route {
    pub fn path(self) -> &'static str {
        ["/calls", "/tokens", "/pace", "/address", "/all"][self as usize]
    }

    pub fn limits(self) -> &'static [LimitName] {
        use LimitName::*;
        match self {
            Self::Calls => &[Calls],
            Self::Tokens => &[Tokens],
            Self::Pace => &[Pace],
            Self::Address => &[Address],
            Self::Everything => &[Calls, Tokens, Pace, Slots, Size],
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PeriodUnit {
    Day,
    Month,
    Year,
    Lifetime,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Algorithm {
    Sliding,
    Fixed,
    Bucket,
    /// Fixed, with `starts: first_request`.
    FromFirst,
}

/// Prices and caps are in cents.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Overage {
    /// Each tier's last unit and its price.
    pub tiers: Vec<(u64, u64)>,
    pub last_price: u64,
    pub cap: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Quota {
    pub units: u64,
    pub period: PeriodUnit,
    pub overage: Option<Overage>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rate {
    pub units: u64,
    pub seconds: i64,
}

#[derive(Clone, Debug)]
pub struct Plan {
    pub calls: Quota,
    pub tokens: Quota,
    pub pace: Rate,
    pub slots: u64,
}

#[derive(Clone, Copy, Debug)]
pub struct AddressLimit {
    pub rate: Rate,
    pub burst: Rate,
    pub ban_after: Rate,
    pub ban_seconds: i64,
}

#[derive(Clone, Debug, Default)]
pub struct Account {
    pub plan: usize,
    pub anchor: Option<Date>,
    pub key_plans: [Option<usize>; KEYS],
    pub rotations: [u32; KEYS],
}

#[derive(Clone, Debug)]
pub struct Config {
    pub zone: &'static str,
    pub algorithm: Algorithm,
    /// Whether `pace` refunds a request that fails.
    pub pace_refunds: bool,
    /// What `tokens` reserves, if its cost comes in a stream of events and not in a header.
    pub stream_reserve: Option<u64>,
    pub plans: [Plan; PLANS],
    pub address: AddressLimit,
    pub accounts: [Account; ACCOUNTS],
    /// Whether the accounts are in the store, and so shared by all nodes, and not in a keys file.
    pub stores_accounts: bool,
}

/// One edit of the policy or the keys file.
#[derive(Clone, Debug)]
pub enum Edit {
    MoveAccount { account: usize, plan: usize },
    MoveKey { account: usize, key: usize, plan: Option<usize> },
    RotateKey { account: usize, key: usize },
    Anchor { account: usize, anchor: Option<Date> },
    Zone(&'static str),
    Calls { plan: usize, quota: Quota },
    Tokens { plan: usize, quota: Quota },
    Pace { plan: usize, rate: Rate },
    Slots { plan: usize, slots: u64 },
    Address(AddressLimit),
}

impl Quota {
    fn random(rng: &mut Rng) -> Self {
        use PeriodUnit::*;
        let price = |rng: &mut Rng| pick(rng, &[5, 50, 100, 125]);
        let overage = (rng.u8(..4) > 0).then(|| Overage {
            tiers: (1..=rng.u64(..3)).map(|tier| (3 * tier, price(rng))).collect(),
            last_price: price(rng),
            cap: (rng.u8(..3) == 0).then(|| 100 * rng.u64(1..8)),
        });
        let period = pick(rng, &[Month, Month, Month, Month, Month, Month, Day, Year, Lifetime]);
        Self { units: rng.u64(..12), period, overage }
    }

    fn yaml(&self) -> String {
        let usd = |cents: u64| format!("{}.{:02} USD", cents / 100, cents % 100);
        let overage = self.overage.as_ref().map_or("none".into(), |overage| {
            let tier = |(last, price): &(u64, u64)| {
                format!("{{ up_to: {last}, price: {} }}, ", usd(*price))
            };
            let tiers: String = overage.tiers.iter().map(tier).collect();
            let cap = overage.cap.map(|cap| format!(", cap: {}", usd(cap))).unwrap_or_default();
            format!("{{ tiers: [{tiers}{{ price: {} }}]{cap} }}", usd(overage.last_price))
        });
        let period = ["day", "month", "year", "lifetime"][self.period as usize];
        format!("{{ quota: {}/{period}, overage: {overage} }}", self.units)
    }
}

impl Rate {
    /// A bucket at any of these rates refills by an exact decimal each second.
    fn random(rng: &mut Rng) -> Self {
        Self { units: pick(rng, &[2, 4, 5, 8]), seconds: pick(rng, &[10, 50, 1000]) }
    }
}

impl std::fmt::Display for Rate {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}/{}s", self.units, self.seconds)
    }
}

impl AddressLimit {
    fn random(rng: &mut Rng) -> Self {
        Self {
            rate: Rate { units: rng.u64(4..8), seconds: pick(rng, &[20, 300]) },
            burst: Rate { units: rng.u64(2..4), seconds: pick(rng, &[2, 10]) },
            ban_after: Rate { units: rng.u64(2..5), seconds: pick(rng, &[10, 300]) },
            ban_seconds: pick(rng, &[5, 60]),
        }
    }
}

impl Edit {
    pub fn random(rng: &mut Rng) -> Self {
        let (account, key, plan) = (rng.usize(..ACCOUNTS), rng.usize(..KEYS), rng.usize(..PLANS));
        match rng.u8(..20) {
            0..7 => Self::MoveAccount { account, plan },
            7..9 => Self::MoveKey { account, key, plan: rng.bool().then_some(plan) },
            9 => Self::RotateKey { account, key },
            10 => Self::Anchor { account, anchor: anchor(rng) },
            11 => Self::Zone(pick(rng, &ZONES)),
            12..14 => Self::Calls { plan, quota: Quota::random(rng) },
            14..16 => Self::Tokens { plan, quota: Quota::random(rng) },
            16..18 => Self::Pace { plan, rate: Rate::random(rng) },
            18 => Self::Slots { plan, slots: rng.u64(1..4) },
            _ => Self::Address(AddressLimit::random(rng)),
        }
    }
}

fn anchor(rng: &mut Rng) -> Option<Date> {
    let days = [(1, 1), (1, 31), (3, 10), (2, 28)];
    let (month, day) = pick(rng, &days);
    rng.bool().then(|| jiff::civil::date(2025, month, day))
}

impl Config {
    pub fn random(rng: &mut Rng) -> Self {
        Self {
            zone: pick(rng, &ZONES),
            algorithm: pick(
                rng,
                &[Algorithm::Sliding, Algorithm::Fixed, Algorithm::Bucket, Algorithm::FromFirst],
            ),
            pace_refunds: rng.bool(),
            stream_reserve: rng.bool().then(|| rng.u64(1..5)),
            plans: std::array::from_fn(|_| Plan {
                calls: Quota::random(rng),
                tokens: Quota::random(rng),
                pace: Rate::random(rng),
                slots: rng.u64(1..4),
            }),
            address: AddressLimit::random(rng),
            accounts: std::array::from_fn(|_| Account {
                plan: rng.usize(..PLANS),
                anchor: anchor(rng),
                ..Account::default()
            }),
            // From a copy, so that this choice does not change the rest of a seed's history.
            stores_accounts: rng.clone().bool(),
        }
    }

    pub fn apply(&mut self, edit: Edit) {
        match edit {
            Edit::MoveAccount { account, plan } => self.accounts[account].plan = plan,
            Edit::MoveKey { account, key, plan } => {
                self.accounts[account].key_plans[key] = plan;
                // The API gives a key another plan only by replacing it.
                self.accounts[account].rotations[key] += u32::from(self.stores_accounts);
            }
            Edit::RotateKey { account, key } => self.accounts[account].rotations[key] += 1,
            Edit::Anchor { account, anchor } => self.accounts[account].anchor = anchor,
            Edit::Zone(zone) => self.zone = zone,
            Edit::Calls { plan, quota } => self.plans[plan].calls = quota,
            Edit::Tokens { plan, quota } => self.plans[plan].tokens = quota,
            Edit::Pace { plan, rate } => self.plans[plan].pace = rate,
            Edit::Slots { plan, slots } => self.plans[plan].slots = slots,
            Edit::Address(limit) => self.address = limit,
        }
    }

    pub fn plan_of(&self, account: usize, key: usize) -> usize {
        self.accounts[account].key_plans[key].unwrap_or(self.accounts[account].plan)
    }

    /// The key's id, which is also its secret. Each rotation gives it another.
    pub fn key_id(&self, account: usize, key: usize) -> String {
        format!("a{account}-k{key}-r{}", self.accounts[account].rotations[key])
    }

    /// Each limit has a header of its own name, with what is left of it.
    pub fn policy_yaml(&self) -> String {
        let Self { zone, address: AddressLimit { rate, burst, ban_after, ban_seconds }, .. } = self;
        let algorithm =
            ["sliding", "fixed", "bucket", "fixed, starts: first_request"][self.algorithm as usize];
        let charge = if self.pace_refunds { "2xx" } else { "always" };
        let accounts = if self.stores_accounts { "store" } else { "file" };
        let cost = "cost: { sum: query.n }";
        let tokens_cost = self.stream_reserve.map_or("response_header: X-Cost".into(), |reserve| {
            format!("response: $.n, reserve: {reserve}, missing: [{MISSING_COST}, {{ response_events: 1 }}]")
        });
        let alert = format!("alert_at: {ALERT_AT}%");
        let quota_header = "'{used} of {limit}'";
        let mut text = format!(
            "version: 1
timezone: {zone}
auth: {{ accounts: {accounts} }}
webhooks: {{ ops: {{ url: 'http://127.0.0.1:1', secret: nothing is ever sent here }} }}
limits:
  calls: {{ routes: [/calls, /all], per: account, quota: 1/month, resets: anniversary, {cost},
    retries: {{ by: query.ref, within: {RETRIES_WITHIN}s }},
    {alert}, headers: {{ calls: {quota_header} }} }}
  tokens: {{ routes: [/tokens, /all], per: key, quota: 1/month, cost: {{ {tokens_cost} }},
    {alert}, headers: {{ tokens: {quota_header} }} }}
  pace: {{ routes: [/pace, /all], per: key, rate: 1/s, algorithm: {algorithm},
    each: '$[*]', cost: {{ sum: '@' }},
    charge: {charge}, headers: {{ pace: '{{remaining}}' }} }}
  address: {{ routes: /address, per: ip, rate: {rate}, burst: {burst},
    ban: {{ after: {ban_after}, for: {ban_seconds}s }}, headers: {{ address: '{{remaining}}' }} }}
  slots: {{ routes: /all, per: account, concurrent: 1 }}
  size: {{ routes: /all, max: {MAX_UNITS}, {cost} }}
plans:
"
        );
        for (index, Plan { calls, tokens, pace, slots }) in self.plans.iter().enumerate() {
            let (calls, tokens) = (calls.yaml(), tokens.yaml());
            let rest = format!("pace: {pace}, slots: {{ concurrent: {slots} }}");
            writeln!(text, "  p{index}: {{ calls: {calls}, tokens: {tokens}, {rest} }}").unwrap();
        }
        text
    }

    pub fn keys_yaml(&self) -> String {
        let mut text = String::from("version: 1\naccounts:\n");
        for (index, account) in self.accounts.iter().enumerate() {
            writeln!(text, "  a{index}:\n    plan: p{}", account.plan).unwrap();
            account.anchor.inspect(|day| writeln!(text, "    billing_anchor: {day}").unwrap());
            text += "    keys:\n";
            for (key, plan) in account.key_plans.iter().enumerate() {
                let id = self.key_id(index, key);
                let hash = hex::encode(ring::digest::digest(&ring::digest::SHA256, id.as_bytes()));
                let plan = plan.map(|plan| format!(", plan: p{plan}")).unwrap_or_default();
                writeln!(text, "      - {{ id: {id}, counts_as: k{key}, sha256: '{hash}'{plan} }}")
                    .unwrap();
            }
        }
        text
    }
}
