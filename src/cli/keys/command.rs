//! The subcommands of `headgate keys`.

use std::path::PathBuf;

use super::target::{Target, TargetArgs};
use super::{account, import, issue, list};
use crate::cli::Failure;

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
    Revoke(account::Revoke),
    /// Move an account to another plan
    Plan { account: String, plan: String },
    /// Change an account's status, billing anchor or time zone
    Set(account::Set),
    /// Copy a keys file's accounts into the store, with their keys unchanged
    Import { file: PathBuf },
}

pub fn run(Args { command, target }: Args) -> Result<(), Failure> {
    let target = Target::find(target)?;
    match command {
        Command::Create(args) => issue::create(&target, args),
        Command::List(args) => list::run(&target, args, target.now),
        Command::Rotate(args) => issue::rotate(&target, args, target.now),
        Command::Revoke(args) => account::revoke(&target, args, target.now),
        Command::Plan { account, plan } => account::change_plan(&target, &account, &plan),
        Command::Set(args) => account::set(&target, args),
        Command::Import { file } => import::run(&target, &file),
    }
}
