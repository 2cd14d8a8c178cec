//! Scenario files: requests and what should become of them, played against a policy through the
//! same gate as live traffic, on a clock that moves only when told to.

mod expect;
mod play;
mod spec;
mod time;

use std::path::{Path, PathBuf};

pub use spec::ScenariosSpec;
pub use time::Time;

use crate::gate::Rules;
use crate::policy::{FlagOverrides, Policy};
use crate::source::{At, FileError, ShortOr, Source};
use spec::{Inputs, ScenarioStep};

/// One file's scenarios, with every policy and keys file that they name.
pub struct Suite {
    source: Source,
    rules: Rules,
    pub scenarios: Vec<Scenario>,
}

pub struct Scenario {
    pub name: String,
    steps: Vec<At<ScenarioStep>>,
}

/// Files to use in place of those that a scenario file names.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct Substitutes {
    /// Test this policy in place of the one that each file names
    #[arg(long, value_name = "FILE")]
    policy: Option<PathBuf>,
    /// Use this keys file in place of the one that each file or policy names
    #[arg(long, value_name = "FILE")]
    keys: Option<PathBuf>,
}

impl Suite {
    pub fn load(path: &Path, substitutes: &Substitutes) -> Result<Self, FileError> {
        let source = Source::read(path)?;
        source.parse(|spec: ScenariosSpec| Ok(spec))?.compile(source, substitutes)
    }

    /// Plays a scenario from empty counters, as far as its first step that goes otherwise than
    /// expected. The error says where that step is, and what happened.
    pub fn play(&self, scenario: &Scenario) -> Result<(), FileError> {
        play::play(&self.rules, &scenario.steps).map_err(|failure| {
            let FileError(place) = FileError::at(&self.source, failure.problem);
            FileError([place].into_iter().chain(failure.details).collect::<Vec<_>>().join("\n"))
        })
    }
}

/// Where the rules come from, as a file's top and then each `reload` step leave it.
#[derive(Clone)]
struct RuleFiles {
    policy: PathBuf,
    keys: Option<PathBuf>,
    are_keys_written_out: bool,
}

impl RuleFiles {
    fn load(&mut self, inputs: Inputs, source: &Source) -> Result<Rules, FileError> {
        if let Some(policy) = inputs.policy {
            self.policy = source.folder().join(policy);
        }
        let mut written_out = None;
        match inputs.keys {
            Some(ShortOr::Short(path)) => self.keys = Some(source.folder().join(path)),
            Some(ShortOr::Full(keys)) => written_out = Some(keys),
            None => {}
        }
        self.are_keys_written_out = written_out.is_some();
        let Some(keys) = written_out else {
            let overrides = FlagOverrides { keys: self.keys.clone(), ..FlagOverrides::default() };
            return Rules::load(&self.policy, &overrides);
        };
        let policy = Policy::parse(&Source::read(&self.policy)?)?;
        let keys = keys.compile(&policy).map_err(|problem| FileError::at(source, problem))?;
        Ok(Rules { policy, keys: Some(keys) })
    }
}
