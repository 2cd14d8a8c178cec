//! What headgate gives to editors and shells.

use std::process::Command;

use serde_json::Value;

use crate::support::{Folder, Ran};

#[test]
fn the_committed_schema_is_current() {
    let is_current =
        Folder::new().run(&["schema"]).ok() == include_str!("../../docs/policy.schema.json");
    assert!(is_current, "run: cargo run -- schema > docs/policy.schema.json");
}

#[test]
fn each_kind_of_file_has_a_schema_that_refuses_unknown_fields() {
    for (kind, field) in [("policy", "limits"), ("keys", "accounts"), ("scenarios", "scenarios")] {
        let schema: Value = Folder::new().run(&["schema", kind]).ok().parse().unwrap();
        assert!(schema["properties"][field].is_object() && schema["additionalProperties"] == false);
    }
}

#[test]
fn bash_completes_a_subcommand() {
    let script = Folder::new().run(&["completions", "bash"]).ok();
    let ask =
        "COMP_WORDS=(headgate rep) COMP_CWORD=1; _headgate headgate rep headgate; echo $COMPREPLY";
    let folder = Folder::new();
    folder.write("try.sh", script + ask);
    assert_eq!(Ran::of(Command::new("bash").arg(folder.path("try.sh"))).ok(), "replay\n");
}
