//! `headgate explain`.

mod report;

use std::io::Read;
use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;

use super::locate::PolicyFlag;
use super::{Failure, say};
use crate::auth::{Account, Identity, Key};
use crate::gate::{CallerSource, Explanation, RequestContext, Rules, Session};
use crate::offline::Sandbox;
use crate::offline::request::{Pairs, PeerAddress, RequestLine, RequestSpec, SyntheticRequest};
use crate::offline::scenario::Time;
use crate::policy::{FlagOverrides, KeyKind, KeyMode};
use crate::source::{Json, nearest};
use crate::time::{Clock, ManualClock, Moment};

#[derive(clap::Args)]
#[command(override_usage = "headgate explain [OPTIONS] [POLICY] <METHOD> <URL>")]
pub struct Args {
    /// Such as `GET /items?page=2`, or with a whole URL. The policy file may come before them
    #[arg(required = true, value_name = "METHOD URL")]
    words: Vec<String>,
    #[command(flatten)]
    policy: PolicyFlag,
    /// A request header; repeat the flag for more
    #[arg(short = 'H', long = "header", value_name = "NAME: VALUE", value_parser = header)]
    headers: Vec<(String, String)>,
    /// The body, or @FILE. It is JSON if it starts with a bracket, or else a form
    #[arg(short = 'd', long, visible_alias = "data", value_name = "BODY")]
    body: Option<String>,
    /// An API key, which is sent where the policy looks for one
    #[arg(long, conflicts_with = "account")]
    key: Option<String>,
    /// A claim of a JWT, which is assumed to be validly signed; repeat the flag for more
    #[arg(long = "claim", value_name = "NAME=VALUE", value_parser = claim)]
    #[arg(conflicts_with_all = ["key", "account"])]
    claims: Vec<(String, String)>,
    /// Make the request as this account, without its key
    #[arg(long, value_name = "NAME")]
    account: Option<String>,
    /// The plan of an account that is in the store, which this command does not open
    #[arg(long, value_name = "NAME", requires = "account")]
    plan: Option<String>,
    /// Which of the account's keys [default: its first active key]
    #[arg(long, value_name = "ID", requires = "account")]
    key_id: Option<String>,
    /// Treat that key as a test key
    #[arg(long, requires = "account")]
    test_mode: bool,
    /// The IP address that the request comes from [default: 192.0.2.1]
    #[arg(long, visible_alias = "ip", value_name = "ADDRESS")]
    from: Option<IpAddr>,
    /// The time of the request [default: now]
    #[arg(long, value_name = "TIME", value_parser = Time::parse)]
    at: Option<Time>,
    /// The keys file
    #[arg(long, env = "HEADGATE_KEYS", value_name = "FILE")]
    keys: Option<PathBuf>,
}

fn header(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text.split_once(':').ok_or("write it like 'X-API-Key: abc'")?;
    Ok((name.trim().into(), value.trim().into()))
}

fn claim(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text.split_once('=').ok_or("write it like sub=user-1")?;
    Ok((name.into(), value.into()))
}

pub fn run(args: Args) -> Result<(), Failure> {
    let overrides = FlagOverrides { keys: args.keys.clone(), ..FlagOverrides::default() };
    let (path, line) = args.policy_and_request()?;
    let rules = Rules::load(&path, &overrides)?;
    let policy = &rules.policy;
    let call = SyntheticRequest::new(&line, args.call(policy.body.max_size.0)?, policy)
        .map_err(Failure)?;
    let now =
        args.at.map_or_else(|| Clock::system().now(), |at| at.in_zone(policy.calendar.zone()));
    let caller = args.account.as_deref().map(|name| args.caller(&rules, name, now)).transpose()?;
    if args.key.is_some() && policy.auth.stores_accounts() {
        say(
            "The store is not opened, so its keys are unknown here. For one of those, use --account and --plan.",
        );
    }
    say(format_args!("{line} from {}\n", call.request().address));
    let Sandbox { gate, runtime } = Sandbox::new(policy, &ManualClock::starting_at(now))?;
    let mut context = RequestContext::new(policy, call.request());
    let by_claims = runtime.block_on(call.caller(&gate, &rules));
    context.give().caller = caller.map(CallerSource::Key).or(by_claims).unwrap_or_default();
    let mut session = Session::new(&gate, &rules, None);
    let decision = runtime.block_on(session.check(&mut context, &mut call.body.clone()));
    let explaining = Explanation::of(&gate, decision.verdict(), &mut context, call.body.clone());
    report::lines(&runtime.block_on(explaining), decision).into_iter().for_each(say);
    Ok(())
}

impl Args {
    fn policy_and_request(&self) -> Result<(PathBuf, RequestLine), Failure> {
        // No method has these, and a policy's path nearly always does.
        let is_method = |word: &str| !word.contains(['.', '/']);
        let (path, method, url) = match &self.words[..] {
            [path, method, url] if !self.policy.is_given() => (path.into(), method, url),
            [method, url] if is_method(method) => (self.policy.locate().required()?, method, url),
            _ => {
                let example = "headgate explain GET /items --policy FILE";
                return Err(Failure(format!("give one method and one URL, as in `{example}`")));
            }
        };
        Ok((path, RequestLine::parse(&format!("{method} {url}")).map_err(Failure)?))
    }

    fn call(&self, max_body: usize) -> Result<RequestSpec, Failure> {
        let mut headers = Pairs::new();
        for (name, value) in &self.headers {
            headers.entry(name.to_ascii_lowercase()).or_default().0.push(value.clone());
        }
        let body = self.body.as_deref().map(|body| read_body(body, max_body)).transpose()?;
        if let Some(body) = &body {
            let guess = match body.trim_ascii().first() {
                Some(b'{' | b'[') => "application/json",
                _ => "application/x-www-form-urlencoded",
            };
            let types = &mut headers.entry("content-type".into()).or_default().0;
            types.extend(types.is_empty().then(|| guess.into()));
        }
        let (from, key) = (self.from.map(PeerAddress), self.key.clone());
        let claims = (!self.claims.is_empty()).then(|| Json(self.claims.iter().cloned().collect()));
        Ok(RequestSpec { from, key, claims, headers, body, ..RequestSpec::default() })
    }

    fn caller(&self, rules: &Rules, name: &str, now: Moment) -> Result<Identity, Failure> {
        let keys = rules.keys.as_ref().ok_or_else(|| {
            Failure("the policy has no keys file, and so no accounts; name one with --keys".into())
        })?;
        let has_modes = rules.policy.auth.prefixes.iter().any(|(_, kind)| kind.mode.is_some());
        let mode =
            if self.test_mode { Some(KeyMode::Test) } else { has_modes.then_some(KeyMode::Live) };
        let kind = KeyKind { mode, ..KeyKind::default() };
        let auth = &rules.policy.auth;
        if keys.account_named(name).is_none() && (auth.stores_accounts() || auth.jwt.is_some()) {
            let plan =
                self.plan.as_deref().map(|plan| rules.policy.plan_index(plan)).transpose()?;
            let account = Arc::new(Account::unlisted(name.into(), plan));
            let key = Key::unlisted(self.key_id.as_deref().unwrap_or("key").into(), account);
            say(format_args!(
                "`{name}` is in no keys file, so it has no settings here but --plan."
            ));
            return Ok(Identity::of_key(key.into(), kind));
        } else if self.plan.is_some() {
            return Err(Failure("--plan is for an account in the store or from a token".into()));
        }
        let account = keys.shared_account(name).ok_or_else(|| {
            let advice = nearest(name, keys.accounts().iter().map(|account| &*account.name));
            Failure(format!("the keys file has no account named `{name}`; {advice}"))
        })?;
        let usable = keys.keys_of(account).iter().filter(|key| !key.revoked);
        let key = match &self.key_id {
            None => usable.clone().min_by_key(|key| !key.works_at(now)),
            Some(id) => Some(usable.clone().find(|key| *key.id == **id).ok_or_else(|| {
                let advice = nearest(id, usable.map(|key| &*key.id));
                Failure(format!("`{name}` has no key `{id}` that is not revoked; {advice}"))
            })?),
        };
        Ok(Identity {
            given_account: Some(account.clone()),
            key: key.cloned(),
            kind,
            ..Identity::default()
        })
    }
}

/// Of a file, one byte past `most` is enough for the gate to find it too large.
fn read_body(given: &str, most: usize) -> Result<Bytes, Failure> {
    let Some(path) = given.strip_prefix('@') else { return Ok(given.to_owned().into()) };
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(most as u64 + 1).read_to_end(&mut bytes))
        .map_err(|error| Failure(format!("cannot read {path}: {error}")))?;
    Ok(bytes.into())
}
