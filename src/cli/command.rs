//! The subcommands, and the dispatch to them.

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use super::failure::Failure;
use super::output::note;
use super::{
    audit, check, completions, demo, explain, health, init, keys, replay, run, schema, store, test,
    usage,
};

/// A rate-limiting reverse proxy that makes an API's published limits true
#[derive(Parser)]
#[command(version, arg_required_else_help = true)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Try headgate with a built-in policy and origin
    Demo(demo::Args),
    /// Write a starter policy
    Init(init::Args),
    /// Enforce a policy in front of an origin
    Run(run::Args),
    /// Check a policy and the files that it names
    Check(check::Args),
    /// Play scenario files against a policy, on a virtual clock
    Test(test::Args),
    /// Say which limits, scopes and costs a request meets, and why
    Explain(explain::Args),
    /// Issue, list, rotate and revoke API keys
    Keys(keys::Args),
    /// Report each account's usage and overage, from a running proxy or a store
    Usage(usage::Args),
    /// Work with a store directly
    #[command(subcommand)]
    Store(store::Command),
    /// Report whom a policy would have refused in an access log
    Replay(replay::Args),
    /// Work with the audit log
    #[command(subcommand)]
    Audit(audit::Command),
    /// Exit with 0 if a running proxy is ready
    Health(health::Args),
    /// Print a JSON Schema, for editors
    Schema(schema::Args),
    /// Print a script that completes these commands in a shell
    Completions(completions::Args),
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let result = match Cli::parse().command {
        Command::Demo(args) => demo::run(args),
        Command::Init(args) => init::run(args),
        Command::Run(args) => run::run(args),
        Command::Check(args) => check::run(args),
        Command::Test(args) => test::run(args),
        Command::Explain(args) => explain::run(args),
        Command::Keys(args) => keys::run(args),
        Command::Usage(args) => usage::run(args),
        Command::Store(command) => store::run(command),
        Command::Replay(args) => replay::run(args),
        Command::Audit(args) => audit::run(args),
        Command::Health(args) => health::run(args),
        Command::Schema(args) => schema::run(args),
        Command::Completions(args) => completions::run(args, Cli::command()),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(Failure(message)) => {
            note(message);
            ExitCode::FAILURE
        }
    }
}
