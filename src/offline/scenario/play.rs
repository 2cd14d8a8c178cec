//! Plays one scenario's steps.

use std::collections::HashMap;

use super::expect::Observed;
use super::spec::{OriginBehavior, ScenarioStep, SendStep};
use super::time::Time;
use super::usage::Usage;
use crate::billing::{Periods, UsageQuery};
use crate::gate::{Decision, Gate, Pending, RequestContext, Rules, Session};
use crate::http::Length;
use crate::offline::sandbox::Sandbox;

use crate::source::{At, Position, Problem};
use crate::time::{ManualClock, Moment};

/// A step that did not go as expected.
pub struct StepFailure {
    pub problem: Problem,
    pub details: Vec<String>,
}

/// A failure that is not yet tied to its step's position.
fn failure(message: String, details: Vec<String>) -> StepFailure {
    StepFailure { problem: Problem { message, position: None }, details }
}

pub fn play(rules: &Rules, steps: &[At<ScenarioStep>]) -> Result<(), StepFailure> {
    let clock = ManualClock::starting_at(Time::START.in_zone(rules.policy.calendar.zone()));
    let located = |failure: StepFailure, at: Position| StepFailure {
        problem: failure.problem.or_at(at),
        ..failure
    };
    let Sandbox { gate, runtime } = Sandbox::new(&rules.policy, &clock)
        .map_err(|error| failure(error.to_string(), Vec::new()))?;
    let mut runner = Runner { gate: &gate, rules, clock, has_sent: false, held: HashMap::new() };
    steps.iter().try_for_each(|step| {
        runtime.block_on(runner.take(step)).map_err(|failure| located(failure, step.position))
    })
}

struct Runner<'a> {
    gate: &'a Gate,
    rules: &'a Rules,
    clock: ManualClock,
    has_sent: bool,
    /// Responses that a step keeps in flight, by its `hold`.
    held: HashMap<&'a str, Vec<Pending<'static>>>,
}

impl<'a> Runner<'a> {
    async fn take(&mut self, step: &'a ScenarioStep) -> Result<(), StepFailure> {
        match step {
            ScenarioStep::Send(send) => self.send(send).await?,
            ScenarioStep::Wait(span) => self.move_to(self.clock.now() + *span)?,
            ScenarioStep::At(time) => {
                self.move_to(time.in_zone(self.rules.policy.calendar.zone()))?
            }
            ScenarioStep::Release(name) => drop(self.held.remove(name.as_str())),
            ScenarioStep::Reload(rules) => {
                self.rules = rules;
                self.gate.on_terms_changed(rules);
            }
            ScenarioStep::Usage(usage) => self.check_usage(usage).await?,
        }
        Ok(())
    }

    fn time(&self) -> String {
        let zone = self.rules.policy.calendar.zone();
        let now = self.clock.now().timestamp();
        now.display_with_offset(zone.to_offset(now)).to_string()
    }

    fn move_to(&self, moment: Moment) -> Result<(), StepFailure> {
        let message = if moment >= Time::END {
            "this takes the clock past the year 2999; write less".into()
        } else if self.has_sent && moment < self.clock.now() {
            format!(
                "the clock is already at {}, and cannot go back; write a later time",
                self.time()
            )
        } else {
            self.clock.set(moment);
            return Ok(());
        };
        Err(failure(message, Vec::new()))
    }

    async fn send(&mut self, send: &'a SendStep) -> Result<(), StepFailure> {
        self.has_sent = true;
        for number in 1..=send.times {
            if number > 1 {
                self.move_to(self.clock.now() + send.every)?;
            }
            let observed = self.exchange(send).await;
            let mut details = send.expect.differences(&observed, number == send.times);
            if !details.is_empty() {
                let which = match send.times {
                    1 => String::new(),
                    times => format!(", number {number} of {times},"),
                };
                details.extend(response_lines(&observed));
                return Err(failure(format!("{}{which} at {}", send.line, self.time()), details));
            }
        }
        Ok(())
    }

    async fn exchange(&mut self, send: &'a SendStep) -> Observed {
        let (rules, call, arrived) = (self.rules, &send.call, self.clock.now());
        let mut session = Session::new(self.gate, rules, None);
        let mut context = RequestContext::new(&rules.policy, call.request());
        let decision = session.check(&mut context, &mut call.body.clone()).await;
        let mut observed = Observed { waited: self.clock.now() - arrived, ..Observed::default() };
        let verdict = decision.verdict();
        observed.is_admitted = verdict.admitted;
        observed.refused_by = verdict.refuser().map(|result| result.limit.name.clone());
        observed.exceeded = verdict.exceeded().map(|limit| limit.name.clone()).collect();
        let answered = match decision {
            Decision::Respond(local) => Err(local),
            Decision::Forward(permit) => {
                permit.add_origin_headers(observed.forwarded.insert(call.head.fields.clone()));
                match &send.answer {
                    OriginBehavior::Responds(head) => {
                        observed.head = head.clone();
                        permit.on_response(&mut observed.head, Length::None).await
                    }
                    OriginBehavior::Fails(failure) => Err(permit.on_failure(*failure).await),
                }
            }
        };
        match (answered.map(Pending::detach), &send.hold) {
            (Ok(Ok(pending)), Some(name)) => self.held.entry(name).or_default().push(pending),
            (Ok(_), _) => {}
            (Err(local), _) => {
                observed.cause = local.verdict().refused.as_ref().map(|refused| refused.cause);
                observed.body = local.write(&mut observed.head).into();
            }
        }
        observed
    }

    async fn check_usage(&self, usage: &Usage) -> Result<(), StepFailure> {
        let query = UsageQuery {
            account: Some(usage.account.value.clone()),
            limit: Some(usage.limit.value.clone()),
            periods: Periods::Holding(self.clock.now()),
            ..UsageQuery::default()
        };
        let records = self.gate.store().usage(&query).await;
        let records = records.map_err(|error| failure(error.to_string(), Vec::new()))?;
        let details = usage.differences(&records);
        if details.is_empty() {
            return Ok(());
        }
        Err(failure(format!("the usage of {} at {}", usage.account.value, self.time()), details))
    }
}

fn response_lines(observed: &Observed) -> Vec<String> {
    let text = |bytes| String::from_utf8_lossy(bytes);
    let mut lines = vec![format!("The response was {}", observed.head.status)];
    let fields = observed.head.fields.iter();
    lines.extend(fields.map(|(name, value)| format!("  {}: {}", text(name), text(value))));
    lines.extend(text(&observed.body).lines().map(|line| format!("  {line}")));
    lines
}
