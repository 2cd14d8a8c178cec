//! Plays one scenario's steps.

use std::collections::HashMap;

use super::expect::Observed;
use super::origin::{OriginBehavior, ScriptedResponse};
use super::spec::{ScenarioStep, SendStep};
use super::time::Time;
use super::usage::UsageExpectation;
use crate::billing::{Periods, UsageQuery};
use crate::gate::{Decision, Gate, Pending, RequestContext, Rules, Session};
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
    held: HashMap<&'a str, Vec<(&'a ScriptedResponse, Pending<'a>)>>,
}

impl<'a> Runner<'a> {
    async fn take(&mut self, step: &'a ScenarioStep) -> Result<(), StepFailure> {
        match step {
            ScenarioStep::Send(send) => self.send(send).await?,
            ScenarioStep::Wait(span) => self.move_to(self.clock.now() + *span)?,
            ScenarioStep::At(time) => {
                self.move_to(time.in_zone(self.rules.policy.calendar.zone()))?
            }
            ScenarioStep::Release(name) => {
                for (response, pending) in self.held.remove(name.as_str()).unwrap_or_default() {
                    response.finish(pending).await;
                }
            }
            ScenarioStep::Reload(rules) => {
                self.rules = rules;
                self.gate.on_terms_changed(rules);
            }
            ScenarioStep::UsageExpectation(usage) => self.check_usage(usage).await?,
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
        let mut session = Session::new(self.gate, self.rules, None);
        let Some(name) = &send.hold else {
            let (observed, started) = self.start(send, &mut session).await;
            if let Some((response, pending)) = started {
                response.finish(pending).await;
            }
            return observed;
        };
        // A response that is held borrows its session until some later step. A run is short, so
        // that is simply never freed.
        let (observed, started) = self.start(send, Box::leak(Box::new(session))).await;
        self.held.entry(name).or_default().extend(started);
        observed
    }

    /// Takes a request as far as its response's head.
    async fn start<'s>(
        &self,
        send: &'a SendStep,
        session: &'s mut Session<'a>,
    ) -> (Observed, Option<(&'a ScriptedResponse, Pending<'s>)>) {
        let (call, arrived) = (&send.call, self.clock.now());
        let mut context = RequestContext::new(&self.rules.policy, call.request());
        if let Some(caller) = call.caller(self.gate, self.rules).await {
            context.give().caller = caller;
        }
        let decision = session.check(&mut context, &mut call.body.clone()).await;
        let mut observed = Observed { waited: self.clock.now() - arrived, ..Observed::default() };
        let verdict = decision.verdict();
        observed.is_admitted = verdict.admitted;
        observed.refused_by = verdict.refuser().map(|result| result.limit.name.clone());
        observed.exceeded = verdict.exceeded().map(|limit| limit.name.clone()).collect();
        let local = match decision {
            Decision::Respond(local) => local,
            Decision::Forward(permit) => {
                permit.add_origin_headers(observed.forwarded.insert(call.head.fields.clone()));
                match &send.answer {
                    OriginBehavior::Responds(response) => {
                        observed.head = response.head.clone();
                        match permit.on_response(&mut observed.head, response.length()).await {
                            Ok(pending) => return (observed, Some((response, pending))),
                            Err(local) => local,
                        }
                    }
                    OriginBehavior::Fails(failure) => permit.on_failure(*failure).await,
                }
            }
        };
        observed.cause = local.verdict().refused.as_ref().map(|refused| refused.cause);
        observed.body = local.write(&mut observed.head).into();
        (observed, None)
    }

    async fn check_usage(&self, usage: &UsageExpectation) -> Result<(), StepFailure> {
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
