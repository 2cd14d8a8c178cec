//! A made-up list of sanctioned and exposed parties, for the two screening APIs.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Group {
    #[serde(alias = "Individual")]
    Individual,
    #[serde(alias = "Entity")]
    Entity,
    #[serde(alias = "Vessel")]
    Vessel,
}

#[derive(Clone, Copy, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Source {
    Sanctions,
    Pep,
    Wanted,
}

#[derive(Serialize)]
pub struct Entry {
    pub name: &'static str,
    pub identity: &'static str,
    pub group_type: Group,
    pub source_type: Source,
    pub birth_year: Option<u16>,
    #[serde(skip)]
    pub headlines: &'static [&'static str],
}

static ENTRIES: [Entry; 4] = [
    Entry {
        name: "Sanctioned Sample",
        identity: "SAMPLE-0001",
        group_type: Group::Individual,
        source_type: Source::Sanctions,
        birth_year: Some(1970),
        headlines: &["Sanctioned Sample is added to an example list"],
    },
    Entry {
        name: "Exposed Sample",
        identity: "SAMPLE-0002",
        group_type: Group::Individual,
        source_type: Source::Pep,
        birth_year: Some(1980),
        headlines: &[],
    },
    Entry {
        name: "Example Shell Company",
        identity: "SAMPLE-0003",
        group_type: Group::Entity,
        source_type: Source::Wanted,
        birth_year: None,
        headlines: &["Example Shell Company is fined", "Example Shell Company loses its licence"],
    },
    Entry {
        name: "Example Tanker",
        identity: "IMO0000000",
        group_type: Group::Vessel,
        source_type: Source::Sanctions,
        birth_year: None,
        headlines: &[],
    },
];

/// How alike two names must be, from 0 to 1, unless the caller says.
pub const LIKENESS: f64 = 0.85;

/// The entries named like `name`, whatever the order and case of its words.
pub fn by_name(name: &str, likeness: f64) -> impl Iterator<Item = &'static Entry> + use<> {
    let name = sorted_words(name);
    let alike =
        move |other| strsim::normalized_levenshtein(&name, &sorted_words(other)) >= likeness;
    ENTRIES.iter().filter(move |entry| alike(entry.name))
}

pub fn by_identity(identity: &str) -> Option<&'static Entry> {
    ENTRIES.iter().find(|entry| entry.identity.eq_ignore_ascii_case(identity.trim()))
}

fn sorted_words(name: &str) -> String {
    let name = name.to_lowercase();
    let mut words: Vec<_> = name.split([' ', ',']).filter(|word| !word.is_empty()).collect();
    words.sort_unstable();
    words.join(" ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_found_reordered_or_slightly_misspelt() {
        let found = |name| by_name(name, LIKENESS).map(|entry| entry.name).collect::<Vec<_>>();
        assert_eq!(found("SAMPLE, sanctoned"), ["Sanctioned Sample"]);
        assert!(found("Harmless Sample").is_empty());
    }
}
