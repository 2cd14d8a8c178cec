//! `headgate completions`.

use super::{Failure, output};

#[derive(clap::Args)]
pub struct Args {
    /// The shell to write a script for
    shell: clap_complete::Shell,
}

pub fn run(Args { shell }: Args, mut command: clap::Command) -> Result<(), Failure> {
    // The generator panics if it cannot write, as when `head` stops reading.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, "headgate", &mut script);
    output::print(|out| out.write_all(&script))
}
