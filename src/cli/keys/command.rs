//! The subcommands of `headgate keys`, and the two that issue no key.

use super::select::{choose, quoted};
use super::target::{Target, TargetArgs};
use super::{confirm, issue, list};
use crate::auth::KeyState;
use crate::cli::Failure;
use crate::cli::output::note;
use crate::time::{Clock, Moment};

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    target: TargetArgs,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Issue a key, and add its account if that is new
    Create(issue::Create),
    /// List keys, without their secrets
    List(list::Args),
    /// Replace a key with a new one that keeps its counters
    Rotate(issue::Rotate),
    /// End a key, and wait until the proxy refuses it
    Revoke(Revoke),
    /// Move an account to another plan
    Plan { account: String, plan: String },
}

#[derive(clap::Args)]
struct Revoke {
    account: String,
    /// The key's id, if the account has more than one that works
    id: Option<String>,
    /// Every key of the account
    #[arg(long, conflicts_with = "id")]
    all: bool,
}

pub fn run(Args { command, target }: Args) -> Result<(), Failure> {
    let (target, now) = (Target::find(target)?, Clock::system().now());
    match command {
        Command::Create(args) => issue::create(&target, args, now),
        Command::List(args) => list::run(&target, args, now),
        Command::Rotate(args) => issue::rotate(&target, args, now),
        Command::Revoke(args) => revoke(&target, args, now),
        Command::Plan { account, plan } => change_plan(&target, &account, &plan),
    }
}

fn revoke(
    target: &Target,
    Revoke { account, id, all }: Revoke,
    now: Moment,
) -> Result<(), Failure> {
    let (ids, left) = target.edit(|editor| {
        let entry = editor.listing.account(&account)?.clone();
        let working = || entry.keys.iter().filter(|key| key.state(now) == KeyState::Active);
        let chosen = match all {
            true => entry.keys.iter().collect(),
            false => vec![choose(&account, &entry, id.as_deref(), working().collect())?],
        };
        for key in chosen.iter().filter(|key| !key.revoked) {
            editor.revoke(&account, &key.id)?;
        }
        let left = working().filter(|key| !chosen.contains(key));
        Ok((quoted(chosen.iter().map(|key| &key.id)), quoted(left.map(|key| &key.id))))
    })?;
    note(format_args!("Revoked {} of `{account}`.", ids.as_deref().unwrap_or("no key")));
    if let Some(left) = left {
        note(format_args!("Still working: {left}."));
    }
    confirm::require(target)
}

fn change_plan(target: &Target, account: &str, plan: &str) -> Result<(), Failure> {
    target.check_plan(plan)?;
    let exempt = target.edit(|editor| {
        editor.set_plan(account, plan)?;
        let keys = editor.listing.account(account)?.keys.iter();
        Ok(quoted(keys.filter(|key| key.plan.is_some() && !key.revoked).map(|key| &key.id)))
    })?;
    note(format_args!("Moved `{account}` to the plan `{plan}`. What it has used stays used."));
    if let Some(exempt) = exempt {
        note(format_args!("These keys keep a plan of their own: {exempt}."));
    }
    confirm::report(target);
    Ok(())
}
