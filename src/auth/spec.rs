//! The keys file as it is written, and the checks that turn it into [`Keys`].

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use indexmap::IndexMap;
use jiff::civil::{Date, DateTime};
use jiff::tz::TimeZone;
use schemars::JsonSchema;
use serde::Deserialize;

use super::{Account, Key, KeyHash, Keys, SlowHash, Status};
use crate::policy::units::Version;
use crate::policy::units::with_hyphens;
use crate::policy::{Network, OverrideSpec, Policy, check_name};
use crate::source::{At, Json, List, Position, Problem, filled, nearest, text_value};
use crate::time::Moment;

/// Accounts, and the hashes of their keys.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(title = "headgate keys")]
pub struct KeysSpec {
    version: Option<Version>,
    /// Each account, by name. Write {} for none.
    #[schemars(with = "BTreeMap<String, AccountSpec>")]
    accounts: Option<IndexMap<At<String>, AccountSpec>>,
    /// Not read. A place to define YAML anchors for use further down.
    #[serde(rename = "anchors")]
    _anchors: Option<Json>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct AccountSpec {
    /// Default: the limits as written.
    plan: Option<At<String>>,
    /// The day on which quotas with `resets: anniversary` renew.
    billing_anchor: Option<Day>,
    #[serde(default)]
    status: Status,
    /// If given, the account's keys work from these addresses only.
    #[serde(default, deserialize_with = "filled")]
    allow_ips: Option<List<Network>>,
    /// What this account gets in place of its plan's numbers.
    #[serde(default)]
    #[schemars(with = "BTreeMap<String, OverrideSpec>")]
    limits: IndexMap<At<String>, OverrideSpec>,
    #[serde(default)]
    keys: List<KeySpec>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct KeySpec {
    /// A name for the key that is safe to show. Unique within the account.
    id: At<String>,
    /// How the key starts, so that a rotation can make one of the same mode and type.
    #[serde(rename = "prefix")]
    _prefix: Option<String>,
    sha256: Option<At<KeyHash>>,
    argon2id: Option<At<Phc>>,
    /// The last few characters of an Argon2id key, so that only its own hash is tried.
    hint: Option<String>,
    /// Default: all.
    #[serde(default, deserialize_with = "filled")]
    scopes: Option<List<String>>,
    /// Beats the account's plan.
    plan: Option<At<String>>,
    expires: Option<Expiry>,
    #[serde(default)]
    revoked: bool,
    /// The id of the key whose counters this one shares. Rotation sets it.
    counts_as: Option<At<String>>,
}

#[derive(Debug)]
struct Day(Date);

fn day(text: &str) -> Result<Day, String> {
    let date = with_hyphens(text).split(['T', ' ']).next().unwrap_or_default().parse();
    date.map(Day).map_err(|_| {
        format!("`{text}` is not a date in year-month-day order; write one such as 2026-01-31")
    })
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Expiry(pub Moment);

impl Expiry {
    pub fn parse(text: &str) -> Result<Self, String> {
        let iso = with_hyphens(text);
        let in_utc = || TimeZone::UTC.to_timestamp(iso.parse::<DateTime>()?);
        let timestamp = iso.parse::<jiff::Timestamp>().or_else(|_| in_utc());
        timestamp.map(|timestamp| Expiry(timestamp.into())).map_err(|_| {
        format!(
            "`{text}` is not a time in year-month-day order; write one such as 2026-12-22T10:00:00Z"
        )
    })
    }
}

/// The text may be a key that was pasted in by mistake, so no message repeats it.
fn key_hash(text: &str) -> Result<KeyHash, &'static str> {
    let mut hash = [0; 32];
    match hex::decode_to_slice(text, &mut hash) {
        Ok(()) => Ok(KeyHash(hash)),
        Err(_) => Err(
            "this is not a SHA-256 hash; write the 64 hex digits that `printf %s KEY | sha256sum` prints",
        ),
    }
}

#[derive(Debug)]
struct Phc(Arc<str>);

fn phc(text: &str) -> Result<Phc, &'static str> {
    const MOST_KIB: u32 = 1 << 20;
    const MOST_PASSES: u32 = 64;
    let hash = argon2::PasswordHash::new(text).ok();
    let hash = hash.filter(|hash| hash.algorithm.as_str() == "argon2id" && hash.hash.is_some());
    match hash.and_then(|hash| argon2::Params::try_from(&hash).ok()) {
        Some(params) if params.m_cost() <= MOST_KIB && params.t_cost() <= MOST_PASSES => {
            Ok(Phc(text.into()))
        }
        Some(_) => Err("this hash asks for more than 1 GiB or 64 passes; make it again with less"),
        None => Err(
            "this is not an Argon2id hash; write one in quotes, like \"$argon2id$v=19$m=19456,t=2,p=1$SALT$HASH\"",
        ),
    }
}

text_value!(Day, day, "A date, such as 2026-01-31");
text_value!(
    Expiry,
    Expiry::parse,
    "A time, such as 2026-12-22T10:00:00Z. With no offset it is in UTC"
);
text_value!(KeyHash, key_hash, "The SHA-256 of the whole key, in hex");
text_value!(Phc, phc, "An Argon2id hash of the whole key, as a PHC string");

impl KeysSpec {
    pub fn compile(self, policy: &Policy) -> Result<Keys, Problem> {
        let missing = |message| Problem::new(Position::START, message);
        self.version.ok_or_else(|| missing("the keys file has no version; add `version: 1`"))?;
        let accounts = self.accounts.ok_or_else(|| {
            missing("the keys file has no `accounts`; add some, or write `accounts: {}` for none")
        })?;
        let mut builder = Builder { policy, keys: Keys::default(), slow_hashes: Vec::new() };
        for (name, account) in accounts {
            builder.add_account(&name, account)?;
        }
        builder.keys.slow_hashes = builder.slow_hashes.into();
        Ok(builder.keys)
    }
}

struct Builder<'a> {
    policy: &'a Policy,
    keys: Keys,
    slow_hashes: Vec<SlowHash>,
}

impl Builder<'_> {
    fn add_account(&mut self, name: &At<String>, spec: AccountSpec) -> Result<(), Problem> {
        check_name(name)?;
        let first_key = self.keys.keys.len();
        let account = Arc::new(Account {
            name: name.as_str().into(),
            plan: self.plan(spec.plan.as_ref())?,
            billing_anchor: spec.billing_anchor.map(|day| day.0),
            status: spec.status,
            allow_ips: spec.allow_ips.map(|networks| networks.0.into()),
            overrides: self.policy.overrides(spec.limits.iter())?,
        });
        let mut ids = HashSet::new();
        if let Some(key) = spec.keys.iter().find(|key| !ids.insert(key.id.as_str())) {
            return Err(key.id.problem(format!(
                "`{}` has two keys named `{}`; rename this one",
                account.name, key.id.value
            )));
        }
        self.keys.accounts_by_name.insert(account.name.clone(), self.keys.accounts.len());
        self.keys.key_ranges.push(first_key..first_key + spec.keys.len());
        self.keys.accounts.push(account.clone());
        spec.keys.0.into_iter().try_for_each(|key| self.add_key(&account, key))
    }

    fn add_key(&mut self, account: &Arc<Account>, spec: KeySpec) -> Result<(), Problem> {
        check_name(&spec.id)?;
        spec.counts_as.as_ref().map(check_name).transpose()?;
        let index = self.keys.keys.len();
        let (earlier, position) = match (&spec.sha256, spec.argon2id) {
            (Some(hash), None) => (self.keys.with_hash(hash), hash.position),
            (None, Some(At { value: Phc(text), position })) => {
                if !spec.revoked {
                    self.slow_hashes
                        .push(SlowHash { text: text.clone(), hint: spec.hint.map(Into::into) });
                }
                let earlier = self.keys.by_slow_hash.insert(text, index);
                (earlier.map(|index| &self.keys.keys[index]), position)
            }
            _ => {
                return Err(spec
                    .id
                    .problem("a key has exactly one hash; give it `sha256` or `argon2id`"));
            }
        };
        if let Some(earlier) = earlier {
            let owner = &earlier.account.name;
            let message = format!(
                "this hash is repeated from the key `{}` of `{owner}`; give each its own key",
                earlier.id
            );
            return Err(Problem::new(position, message));
        }
        let id: Arc<str> = spec.id.as_str().into();
        self.keys.add(Key {
            counts_as: spec.counts_as.map_or_else(|| id.clone(), |other| other.as_str().into()),
            id,
            account: account.clone(),
            sha256: spec.sha256.map(|hash| hash.value),
            scopes: spec.scopes.map(|scopes| scopes.0.into()),
            plan: self.plan(spec.plan.as_ref())?,
            expires: spec.expires.map(|expiry| expiry.0),
            revoked: spec.revoked,
            names: Default::default(),
        });
        Ok(())
    }

    fn plan(&self, name: Option<&At<String>>) -> Result<Option<usize>, Problem> {
        let Some(name) = name else { return Ok(None) };
        let names = || self.policy.plans.iter().map(|plan| &*plan.name);
        match names().position(|known| known == name.value) {
            None => Err(name.problem(format!(
                "the policy has no plan named `{}`; {}",
                name.value,
                nearest(name, names())
            ))),
            found => Ok(found),
        }
    }
}
