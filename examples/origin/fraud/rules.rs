//! Fraud rules. An update or a rollback adds a version, and no version is ever changed.

use std::cmp::Reverse;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::{condition::Condition, listing};
use crate::example::{
    fault::{self, Checked, Fault},
    reply::Reply,
    request::Request,
    service::Answer,
};

const MAX_RULES: usize = 100;
const MAX_VERSIONS: usize = 100;

/// Each rule's versions, oldest first. Ids and version numbers count from 1.
#[derive(Default)]
pub struct Rules(Vec<Vec<RuleVersion>>);

#[derive(Serialize)]
pub struct RuleVersion {
    pub id: usize,
    pub version: usize,
    #[serde(flatten)]
    pub rule: Rule,
    updated_at: Timestamp,
}

#[derive(Clone, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Rule {
    pub name: String,
    description: Option<String>,
    rule_type: String,
    /// The rule is triggered when all hold.
    pub conditions: Vec<Condition>,
    pub actions: Vec<Action>,
    /// Rules are evaluated and reported with the highest first.
    #[serde(default)]
    priority: i32,
    #[serde(default = "yes")]
    is_active: bool,
}

fn yes() -> bool {
    true
}

#[derive(Clone, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Action {
    pub action_type: ActionType,
    #[serde(default)]
    parameters: Map<String, Value>,
}

#[derive(Clone, Copy, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum ActionType {
    Flag,
    Block,
    Alert,
    Score,
}

impl Action {
    /// A block is the highest risk, unless it gives a score.
    pub fn risk_score(&self) -> f64 {
        let default = if self.action_type == ActionType::Block { 100.0 } else { 0.0 };
        self.parameters.get("risk_score").and_then(Value::as_f64).unwrap_or(default)
    }

    fn check(&self) -> Checked {
        let fits = match self.parameters.get("risk_score") {
            Some(score) => score.as_f64().is_some_and(|score| (0.0..=100.0).contains(&score)),
            None => self.action_type != ActionType::Score,
        };
        fault::require(fits, "risk_score must be a number from 0 to 100")
    }
}

impl Rule {
    fn check(&self) -> Checked {
        fault::text("name", &self.name, 200)?;
        fault::text("rule_type", &self.rule_type, 50)?;
        fault::require(!self.conditions.is_empty(), "a rule needs a condition")?;
        fault::require(!self.actions.is_empty(), "a rule needs an action")?;
        fault::require(json!(self).to_string().len() <= 8192, "a rule is over 8 KiB")?;
        self.conditions.iter().try_for_each(Condition::check)?;
        self.actions.iter().try_for_each(Action::check)
    }
}

impl Rules {
    /// The latest version of each active rule, by priority.
    pub fn active(&self) -> Vec<&RuleVersion> {
        let mut active: Vec<_> = self.latest().filter(|latest| latest.rule.is_active).collect();
        active.sort_by_key(|latest| Reverse(latest.rule.priority));
        active
    }

    pub fn create(&mut self, request: &Request) -> Answer {
        let rule: Rule = request.json()?;
        rule.check()?;
        fault::require(self.0.len() < MAX_RULES, format!("there are {MAX_RULES} rules already"))?;
        self.0.push(Vec::new());
        self.add_version(self.0.len() - 1, rule, request).map(Reply::created)
    }

    pub fn list(&self, request: &Request) -> Answer {
        let rules: Vec<_> = self.latest().map(|latest| json!(latest)).collect();
        listing::page(rules.iter(), &["name", "rule_type", "is_active"], request)
    }

    /// Fields that the request leaves out stay as they are.
    pub fn update(&mut self, id: &str, request: &Request) -> Answer {
        let index = index_in(&self.0, id, "rule")?;
        let mut fields = json!(self.0[index].last().map(|latest| &latest.rule));
        for (name, value) in request.json::<Map<String, Value>>()? {
            fields[name] = value;
        }
        let rule: Rule = serde_json::from_str(&fields.to_string())
            .map_err(|error| Fault::invalid(format!("JSON body: {error}")))?;
        rule.check()?;
        self.add_version(index, rule, request).map(Reply::ok)
    }

    pub fn versions(&self, id: &str) -> Answer {
        Ok(Reply::ok(json!({ "items": self.0[index_in(&self.0, id, "rule")?] })))
    }

    pub fn roll_back(&mut self, id: &str, version: &str, request: &Request) -> Answer {
        let index = index_in(&self.0, id, "rule")?;
        let versions = &self.0[index];
        let rule = versions[index_in(versions, version, "version")?].rule.clone();
        self.add_version(index, rule, request).map(Reply::ok)
    }

    fn latest(&self) -> impl Iterator<Item = &RuleVersion> {
        self.0.iter().filter_map(|versions| versions.last())
    }

    fn add_version(&mut self, index: usize, rule: Rule, request: &Request) -> Result<Value, Fault> {
        let versions = &mut self.0[index];
        let version = versions.len() + 1;
        fault::require(
            version <= MAX_VERSIONS,
            format!("a rule has at most {MAX_VERSIONS} versions"),
        )?;
        let added = RuleVersion { id: index + 1, version, rule, updated_at: request.now };
        Ok(json!(versions.push_mut(added)))
    }
}

/// The index of the item with this number, counting from 1.
fn index_in<T>(items: &[T], number: &str, what: &str) -> Result<usize, Fault> {
    let index = number.parse::<usize>().ok().and_then(|number| number.checked_sub(1));
    index.filter(|&index| index < items.len()).ok_or_else(|| Fault::not_found(what))
}
