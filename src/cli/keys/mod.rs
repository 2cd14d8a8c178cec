//! `headgate keys`. A new key is all that goes to standard output, so a script can capture it.

mod confirm;
mod issue;
mod list;
mod place;

use std::io::Write;

use super::Failure;
use crate::auth::{AccountEntry, KeyEntry, KeyState};
use crate::source::nearest;
use crate::time::{Clock, Moment};
use place::{Place, PlaceArgs};

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    place: PlaceArgs,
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

pub fn run(Args { command, place }: Args) -> Result<(), Failure> {
    let (place, now) = (Place::find(place)?, Clock::system().now());
    match command {
        Command::Create(args) => issue::create(&place, args, now),
        Command::List(args) => list::run(&place, args, now),
        Command::Rotate(args) => issue::rotate(&place, args, now),
        Command::Revoke(args) => revoke(&place, args, now),
        Command::Plan { account, plan } => change_plan(&place, &account, &plan),
    }
}

fn revoke(place: &Place, Revoke { account, id, all }: Revoke, now: Moment) -> Result<(), Failure> {
    let (ids, left) = place.edit(|editor| {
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
    confirm::demand(place)
}

fn change_plan(place: &Place, account: &str, plan: &str) -> Result<(), Failure> {
    place.check_plan(plan)?;
    let exempt = place.edit(|editor| {
        editor.set_plan(account, plan)?;
        let keys = editor.listing.account(account)?.keys.iter();
        Ok(quoted(keys.filter(|key| key.plan.is_some() && !key.revoked).map(|key| &key.id)))
    })?;
    note(format_args!("Moved `{account}` to the plan `{plan}`. What it has used stays used."));
    if let Some(exempt) = exempt {
        note(format_args!("These keys keep a plan of their own: {exempt}."));
    }
    confirm::report(place);
    Ok(())
}

/// The key with this id, or with none the only likely one. The id may be a secret that was given by
/// mistake, so no message repeats it.
fn choose<'a>(
    account: &str,
    entry: &'a AccountEntry,
    id: Option<&str>,
    likely: Vec<&'a KeyEntry>,
) -> Result<&'a KeyEntry, Failure> {
    let ids = || entry.keys.iter().map(|key| &key.id);
    match (id, &likely[..], &entry.keys[..]) {
        (Some(id), ..) => entry.keys.iter().find(|key| key.id == id).ok_or_else(|| {
            let advice = nearest(id, ids().map(String::as_str));
            Failure(format!("`{account}` has no key with that id; {advice}"))
        }),
        (None, &[only], _) | (None, _, [only]) => Ok(only),
        (None, ..) => Err(Failure(match quoted(ids()) {
            Some(ids) => format!("say which key of `{account}`, by its id: {ids}"),
            None => format!("`{account}` has no keys; `headgate keys create` issues one"),
        })),
    }
}

/// `None` if there are none.
fn quoted<'a>(ids: impl Iterator<Item = &'a String>) -> Option<String> {
    ids.map(|id| format!("`{id}`")).reduce(|all, next| format!("{all}, {next}"))
}

fn note(line: impl std::fmt::Display) {
    let _ = writeln!(std::io::stderr(), "{line}");
}
