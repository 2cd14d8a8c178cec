//! The command line, with one file for each subcommand.

mod audit;
mod check;
mod client;
mod completions;
mod demo;
mod explain;
mod health;
mod init;
mod keys;
mod logging;
mod output;
mod replay;
mod rows;
mod run;
mod schema;
mod signals;
mod sockets;
mod successor;
mod test;
mod usage;

use std::io::Write;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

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
    /// Report each account's usage and overage, from a running proxy
    Usage(usage::Args),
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

/// Why a command ends with the status 1, in words for whoever typed it.
#[derive(Debug)]
struct Failure(String);

impl<E: std::error::Error> From<E> for Failure {
    fn from(error: E) -> Self {
        Self(error.to_string())
    }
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
        Command::Replay(args) => replay::run(args),
        Command::Audit(args) => audit::run(args),
        Command::Health(args) => health::run(args),
        Command::Schema(args) => schema::run(args),
        Command::Completions(args) => completions::run(args),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(Failure(message)) => {
            let _ = writeln!(std::io::stderr(), "{message}");
            ExitCode::FAILURE
        }
    }
}

/// Writes a line to standard output. Unlike `println!`, it does not panic when `head` stops reading.
fn say(line: impl std::fmt::Display) {
    let _ = writeln!(std::io::stdout(), "{line}");
}

/// An environment variable, unless it is unset or blank.
fn variable(name: &str) -> Option<String> {
    let value = std::env::var_os(name)?.to_string_lossy().trim().to_owned();
    (!value.is_empty()).then_some(value)
}

/// `1 limit`, `2 limits`.
fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
