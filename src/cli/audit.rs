//! `headgate audit`.

use std::fs::File;
use std::path::PathBuf;

use super::{Failure, say};
use crate::events::verify;
use crate::source::{FileError, Lines};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Check an audit log's chain, and name the first line that breaks it
    Verify {
        /// The audit log, gzipped or not
        file: PathBuf,
        /// A hash that you noted earlier, which an entry must still have
        #[arg(long, value_name = "HASH")]
        contains: Option<String>,
    },
}

pub fn run(Command::Verify { file, contains }: Command) -> Result<(), Failure> {
    let lines = File::open(&file).and_then(Lines::new);
    let lines = lines.map_err(|cause| FileError::unreadable(&file, &cause))?;
    let verified = verify(lines, contains.as_deref().map(str::trim))
        .map_err(|broken| Failure(format!("{}: {broken}", file.display())))?;
    say(format_args!("The chain holds from entry 1 to entry {}.", verified.entries));
    for line in verified.torn_lines {
        say(format_args!("Line {line} is what is left of a write that was cut short."));
    }
    say(format_args!("Last hash: {}", verified.last_hash));
    Ok(())
}
