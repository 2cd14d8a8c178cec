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

#[derive(Clone, Copy, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Gender {
    Female,
    Male,
}

#[derive(Serialize)]
pub struct Entry {
    pub name: &'static str,
    pub identity: &'static str,
    pub group_type: Group,
    pub source_type: Source,
    /// The list that a sanction comes from.
    pub sanction_source: Option<&'static str>,
    /// ISO 3166-1 alpha-2.
    pub nationality: &'static str,
    pub birth_year: Option<u16>,
    pub gender: Option<Gender>,
    pub is_deceased: bool,
    #[serde(skip)]
    pub headlines: &'static [&'static str],
}

static ENTRIES: [Entry; 4] = [
    Entry {
        name: "Sanctioned Sample",
        identity: "SAMPLE-0001",
        group_type: Group::Individual,
        source_type: Source::Sanctions,
        sanction_source: Some("example_list_a"),
        nationality: "AQ",
        birth_year: Some(1970),
        gender: Some(Gender::Male),
        is_deceased: true,
        headlines: &["Sanctioned Sample is added to an example list"],
    },
    Entry {
        name: "Exposed Sample",
        identity: "SAMPLE-0002",
        group_type: Group::Individual,
        source_type: Source::Pep,
        sanction_source: None,
        nationality: "BV",
        birth_year: Some(1980),
        gender: Some(Gender::Female),
        is_deceased: false,
        headlines: &[],
    },
    Entry {
        name: "Example Shell Company",
        identity: "SAMPLE-0003",
        group_type: Group::Entity,
        source_type: Source::Wanted,
        sanction_source: None,
        nationality: "AQ",
        birth_year: None,
        gender: None,
        is_deceased: false,
        headlines: &["Example Shell Company is fined", "Example Shell Company loses its licence"],
    },
    Entry {
        name: "Example Tanker",
        identity: "IMO0000000",
        group_type: Group::Vessel,
        source_type: Source::Sanctions,
        sanction_source: Some("example_list_b"),
        nationality: "BV",
        birth_year: None,
        gender: None,
        is_deceased: false,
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
