//! `headgate completions`.

use clap::CommandFactory;

use super::{Cli, Failure, output};

#[derive(clap::Args)]
pub struct Args {
    /// The shell to write a script for
    shell: clap_complete::Shell,
}

pub fn run(Args { shell }: Args) -> Result<(), Failure> {
    // The generator panics if it cannot write, as when `head` stops reading.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "headgate", &mut script);
    output::print(|out| out.write_all(&script))
}
