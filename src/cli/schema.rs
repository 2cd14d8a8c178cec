//! `headgate schema`.

use schemars::generate::SchemaSettings;

use super::{Failure, output};
use crate::auth::KeysSpec;
use crate::offline::scenario::ScenariosSpec;
use crate::policy::PolicySpec;

#[derive(clap::Args)]
pub struct Args {
    /// The kind of file to describe
    #[arg(value_enum, default_value_t)]
    file: Kind,
}

#[derive(Clone, Copy, Default, clap::ValueEnum)]
enum Kind {
    #[default]
    Policy,
    Keys,
    Scenarios,
}

pub fn run(Args { file }: Args) -> Result<(), Failure> {
    // Draft 7 is the one that every editor knows.
    let generator = SchemaSettings::draft07().into_generator();
    let schema = match file {
        Kind::Policy => generator.into_root_schema_for::<PolicySpec>(),
        Kind::Keys => generator.into_root_schema_for::<KeysSpec>(),
        Kind::Scenarios => generator.into_root_schema_for::<ScenariosSpec>(),
    };
    output::print_json(&schema)
}
