//! A scenario file, loaded and ready to play.

use std::path::Path;

use super::play;
use super::rule_files::Substitutes;
use super::spec::{Scenario, ScenariosSpec};
use crate::gate::Rules;
use crate::policy::Policy;
use crate::source::{FileError, Source};

/// One file's scenarios, with every policy and keys file that they name.
pub struct Suite {
    source: Source,
    rules: Rules,
    pub scenarios: Vec<Scenario>,
}

impl Suite {
    pub fn load(path: &Path, substitutes: &Substitutes) -> Result<Self, FileError> {
        let source = Source::read(path)?;
        let spec = source.parse(|spec: ScenariosSpec| Ok(spec)).map_err(|error| match Policy::parse(&source) {
            Ok(_) => FileError(format!(
                "{} is a policy, and `headgate test` plays scenario files; run `headgate check` on it, or \
                 write a file with `policy:` and `scenarios:`",
                path.display()
            )),
            Err(_) => error,
        })?;
        let (rules, scenarios) = spec.compile(&source, substitutes)?;
        Ok(Self { source, rules, scenarios })
    }

    /// Plays a scenario from empty counters, as far as its first step that does not go as
    /// expected. The error says where that step is, and what happened.
    pub fn play(&self, scenario: &Scenario) -> Result<(), FileError> {
        play::play(&self.rules, &scenario.steps).map_err(|failure| {
            let FileError(place) = FileError::at(&self.source, failure.problem);
            FileError([place].into_iter().chain(failure.details).collect::<Vec<_>>().join("\n"))
        })
    }
}
