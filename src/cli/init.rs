//! `headgate init`.

use std::fs::OpenOptions;
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

use super::{Failure, say};

const STARTER: &str = include_str!("files/starter.yaml");

#[derive(clap::Args)]
pub struct Args {
    /// Where to write the policy
    #[arg(default_value = "headgate.yaml")]
    path: PathBuf,
}

pub fn run(Args { path }: Args) -> Result<(), Failure> {
    create(&path, STARTER)?;
    let path = path.display();
    say(format_args!("Wrote {path}. Set its `origin` to your service, then: headgate run {path}"));
    Ok(())
}

/// Never replaces a file.
fn create(path: &Path, text: &str) -> Result<(), Failure> {
    let file = OpenOptions::new().write(true).create_new(true).open(path);
    file.and_then(|mut file| file.write_all(text.as_bytes())).map_err(|error| {
        Failure(match error.kind() {
            ErrorKind::AlreadyExists => {
                format!("{} exists already; move it away, or name another file", path.display())
            }
            _ => format!("cannot write {}: {error}", path.display()),
        })
    })
}
