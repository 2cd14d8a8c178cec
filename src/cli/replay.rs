//! `headgate replay`.

use std::fs::File;
use std::io::{self, IsTerminal, Read, Seek, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Failure, output};
use crate::gate::Rules;
use crate::offline::replay::Replay;
use crate::policy::FlagOverrides;
use crate::source::FileError;

const REDRAW_EVERY: Duration = Duration::from_millis(200);

#[derive(clap::Args)]
pub struct Args {
    /// The policy to try
    policy: PathBuf,
    /// The access log of headgate, nginx, Apache, Caddy, Traefik, Envoy, HAProxy, ALB or CloudFront;
    /// gzipped or not; the oldest first; `-` for standard input
    #[arg(required = true, value_name = "LOG")]
    logs: Vec<PathBuf>,
    /// The keys file
    #[arg(long, env = "HEADGATE_KEYS", value_name = "FILE")]
    keys: Option<PathBuf>,
    /// How the report is written
    #[arg(long, value_enum, default_value_t)]
    format: Format,
    /// How many callers to list for each limit
    #[arg(long, value_name = "N", default_value_t = 10)]
    top: usize,
}

#[derive(Clone, Copy, Default, clap::ValueEnum)]
enum Format {
    #[default]
    Table,
    Json,
}

pub fn run(Args { policy, logs, keys, format, top }: Args) -> Result<(), Failure> {
    let rules =
        Arc::new(Rules::load(&policy, &FlagOverrides { keys, ..FlagOverrides::default() })?);
    let mut replay = Replay::new(&rules, top)?;
    for path in &logs {
        let (log, mut progress) =
            open(path).map_err(|cause| FileError::unreadable(path, &cause))?;
        replay.read(&path.to_string_lossy(), log, |lines| progress.show(lines))?;
    }
    let report = replay.finish()?;
    match format {
        Format::Table => output::print(|out| write!(out, "{report}")),
        Format::Json => output::print_json(&report),
    }
}

fn open(path: &Path) -> io::Result<(Box<dyn Read>, Progress)> {
    let file = (path != "-").then(|| File::open(path)).transpose()?;
    let progress = Progress {
        file: file.as_ref().map(File::try_clone).transpose()?,
        is_wanted: io::stderr().is_terminal(),
        drawn: None,
    };
    Ok((file.map_or(Box::new(io::stdin()), |file| Box::new(file) as Box<dyn Read>), progress))
}

/// One line on a terminal, which is wiped when the log has been read.
struct Progress {
    /// Shares its position with the file that is being read.
    file: Option<File>,
    is_wanted: bool,
    drawn: Option<Instant>,
}

impl Progress {
    fn show(&mut self, lines: u64) {
        if self.is_wanted && self.drawn.is_none_or(|drawn| drawn.elapsed() >= REDRAW_EVERY) {
            let share = self.percent().map(|percent| format!(", {percent}%")).unwrap_or_default();
            let _ = write!(io::stderr(), "\r{lines} lines{share}");
            self.drawn = Some(Instant::now());
        }
    }

    fn percent(&mut self) -> Option<u64> {
        let file = self.file.as_mut()?;
        (file.stream_position().ok()? * 100).checked_div(file.metadata().ok()?.len())
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.drawn.is_some() {
            let _ = write!(io::stderr(), "\r\x1b[K");
        }
    }
}
