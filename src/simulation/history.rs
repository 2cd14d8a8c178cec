//! What happens in one run. Any step is valid anywhere, so a history can be shrunk by removing steps.

use fastrand::Rng;

use super::config::{ACCOUNTS, Config, Edit, KEYS, LimitName, Route, pick};

pub const ADDRESSES: usize = 3;
/// No step sends from this address, so it never has a strike or a ban.
pub const SPARE_ADDRESS: usize = ADDRESSES - 1;
const STEPS: usize = 120;

/// Who sends a request, or whom an adjustment is for.
#[derive(Clone, Copy, Debug)]
pub struct Sender {
    pub account: usize,
    pub key: usize,
    pub address: usize,
}

#[derive(Clone, Copy, Debug)]
pub struct Call {
    pub sender: Sender,
    pub route: Route,
    /// The cost on `calls` and `pace`.
    pub units: u64,
    /// What `calls` knows a retry by.
    pub reference: Option<u8>,
    /// Set by the player: the model takes this call for a retry.
    pub is_retry: bool,
    /// Taken modulo the number of nodes.
    pub node: usize,
}

/// How an admitted request ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// The origin answers, and may report the cost on `tokens`.
    Answered {
        status: u16,
        cost: Option<u64>,
    },
    /// A 200 whose caller leaves before its end, but after any cost that it reports.
    BrokenOff {
        cost: Option<u64>,
    },
    OriginDown,
    OriginTimeout,
    HangUpBeforeSending,
    HangUpAfterSending,
}

#[derive(Clone, Debug)]
pub enum Step {
    Send(Call, Ending),
    /// A request that stays in flight.
    Start(Call),
    /// Ends one of the requests in flight, by its index modulo their number.
    Finish(usize, Ending),
    /// Only the first node takes it, until a `RollOut`.
    Edit(Edit),
    /// Goes back to the configuration before the last edit.
    RollBack,
    RollOut,
    Credit(Sender, LimitName, u64),
    Reset(Sender, LimitName),
    Unban(Sender),
    Wait {
        seconds: i64,
    },
    /// Goes to a few seconds before the end of the sender's period on `calls`.
    NearPeriodEnd(Sender),
    Restart,
    Kill,
    FillDisk,
    FreeDisk,
    ReadBills,
}

#[derive(Clone, Debug)]
pub struct History {
    pub config: Config,
    pub steps: Vec<Step>,
}

impl History {
    pub fn from_seed(seed: u64) -> Self {
        let rng = &mut Rng::with_seed(seed);
        let config = Config::random(rng);
        // Each seed dwells on a few routes and callers, so that it reaches their limits.
        let all = [Route::Calls, Route::Tokens, Route::Pace, Route::Address, Route::Everything];
        let routes: Vec<Route> = (0..rng.u8(1..4)).map(|_| pick(rng, &all)).collect();
        let accounts = rng.usize(1..=ACCOUNTS);
        let steps = (0..STEPS).map(|_| step(rng, &routes, accounts)).collect();
        Self { config, steps }
    }

    /// The fewest steps that were found to still fail.
    pub fn shrunk(mut self, fails: impl Fn(&Self) -> bool) -> Self {
        let mut length = self.steps.len() / 2;
        while length > 0 {
            let mut start = 0;
            while start < self.steps.len() {
                let mut shorter = self.clone();
                shorter.steps.drain(start..(start + length).min(self.steps.len()));
                if fails(&shorter) { self = shorter } else { start += length }
            }
            length /= 2;
        }
        self
    }
}

fn step(rng: &mut Rng, routes: &[Route], accounts: usize) -> Step {
    let (account, key, address) =
        (rng.usize(..accounts), rng.usize(..KEYS), rng.usize(..SPARE_ADDRESS));
    let (sender, route) = (Sender { account, key, address }, pick(rng, routes));
    let call = Call {
        sender,
        route,
        reference: rng.bool().then(|| rng.u8(..2)),
        is_retry: false,
        units: pick(rng, &[0, 1, 1, 1, 2, 3]),
        node: rng.usize(..2),
    };
    let quota = pick(rng, &[LimitName::Calls, LimitName::Tokens]);
    match rng.u16(..200) {
        0..100 => Step::Send(call, ending(rng)),
        100..116 => Step::Start(call),
        116..132 => Step::Finish(rng.usize(..8), ending(rng)),
        132..150 => Step::Edit(Edit::random(rng)),
        150..153 => Step::RollBack,
        153..158 => Step::RollOut,
        158..163 => Step::Credit(sender, quota, rng.u64(1..6)),
        163..165 => Step::Reset(sender, pick(rng, &[quota, quota, LimitName::Pace])),
        165..167 => Step::Unban(sender),
        167..187 => Step::Wait { seconds: pick(rng, &[1, 1, 2, 3, 5, 9, 20, 45, 400]) },
        187..189 => Step::Wait { seconds: rng.i64(1..40) * 86_400 },
        189..191 => Step::NearPeriodEnd(sender),
        191 => Step::Restart,
        192 => Step::Kill,
        193..195 => Step::FillDisk,
        195..197 => Step::FreeDisk,
        _ => Step::ReadBills,
    }
}

fn ending(rng: &mut Rng) -> Ending {
    let cost = (rng.u8(..6) > 0).then(|| rng.u64(..5));
    match rng.u8(..20) {
        0..2 => Ending::BrokenOff { cost },
        2..12 => Ending::Answered { status: 200, cost },
        12 => Ending::Answered { status: 404, cost },
        13..16 => Ending::Answered { status: 500, cost },
        16 => Ending::OriginDown,
        17 => Ending::OriginTimeout,
        18 => Ending::HangUpBeforeSending,
        _ => Ending::HangUpAfterSending,
    }
}
