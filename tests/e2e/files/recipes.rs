//! Each policy in `docs/recipes.md`, against the scenarios that are named for its heading.

use crate::support::{Setup, keys_of};

#[test]
fn every_recipe_is_free_of_warnings_and_passes_its_scenarios() {
    let scenarios = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/recipes");
    let sections: Vec<&str> =
        include_str!("../../../docs/recipes.md").split("\n## ").skip(1).collect();
    assert_eq!(sections.len(), std::fs::read_dir(scenarios).unwrap().count());
    for section in sections {
        let name = section.lines().next().unwrap().to_lowercase().replace(' ', "-");
        let policy = section.split("```yaml\n").nth(1).unwrap().split("```").next().unwrap();
        let folder = Setup::new(policy).file("keys.yaml", keys_of(&["acme"])).folder;
        folder.run(&["check", "--strict", "policy.yaml"]).ok();
        folder.run(&["test", &format!("{scenarios}/{name}.yaml"), "--policy", "policy.yaml"]).ok();
    }
}
