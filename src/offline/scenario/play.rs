//! Plays one scenario's steps.

use std::collections::HashMap;

use super::Time;
use super::call::bench;
use super::expect::{Seen, Usage};
use super::spec::{Answer, Sending, Step};
use crate::gate::{ConcurrencyPermit, Gate, Outcome, Rules, preflight};
use crate::policy::Cause;
use crate::source::{At, Position, Problem};
use crate::time::{ManualClock, Moment};

/// A step that went otherwise than expected.
pub struct Miss {
    pub problem: Problem,
    pub details: Vec<String>,
}

/// A miss whose step is not known yet.
fn miss(message: String, details: Vec<String>) -> Miss {
    Miss { problem: Problem { message, position: None }, details }
}

pub fn play(rules: &Rules, steps: &[At<Step>]) -> Result<(), Miss> {
    let clock = ManualClock::starting_at(Time::START.in_zone(rules.policy.calendar.zone()));
    let located = |miss: Miss, at: Position| Miss { problem: miss.problem.or_at(at), ..miss };
    let (gate, runtime) = bench(&rules.policy, &clock).map_err(|error| miss(error, Vec::new()))?;
    let mut player = Player { gate: &gate, rules, clock, has_sent: false, held: HashMap::new() };
    steps.iter().try_for_each(|step| {
        runtime.block_on(player.take(step)).map_err(|miss| located(miss, step.position))
    })
}

struct Player<'a> {
    gate: &'a Gate,
    rules: &'a Rules,
    clock: ManualClock,
    has_sent: bool,
    held: HashMap<&'a str, Vec<ConcurrencyPermit>>,
}

impl<'a> Player<'a> {
    async fn take(&mut self, step: &'a Step) -> Result<(), Miss> {
        match step {
            Step::Send(send) => self.send(send).await?,
            Step::Wait(span) => self.move_to(self.clock.now() + *span)?,
            Step::At(time) => self.move_to(time.in_zone(self.rules.policy.calendar.zone()))?,
            Step::Release(name) => drop(self.held.remove(name.as_str())),
            Step::Reload(rules) => self.rules = rules,
            Step::Usage(usage) => self.check_usage(usage).await?,
        }
        Ok(())
    }

    fn time(&self) -> String {
        let zone = self.rules.policy.calendar.zone();
        let now = self.clock.now().timestamp();
        now.display_with_offset(zone.to_offset(now)).to_string()
    }

    fn move_to(&self, moment: Moment) -> Result<(), Miss> {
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
        Err(miss(message, Vec::new()))
    }

    async fn send(&mut self, send: &'a Sending) -> Result<(), Miss> {
        self.has_sent = true;
        for number in 1..=send.times {
            if number > 1 {
                self.move_to(self.clock.now() + send.every)?;
            }
            let seen = self.exchange(send).await;
            let mut details = send.expect.differences(&seen, number == send.times);
            if !details.is_empty() {
                let which = match send.times {
                    1 => String::new(),
                    times => format!(", number {number} of {times},"),
                };
                details.extend(response_lines(&seen));
                return Err(miss(format!("{}{which} at {}", send.line, self.time()), details));
            }
        }
        Ok(())
    }

    /// Takes a request through the gate in the order that the proxy does.
    async fn exchange(&mut self, send: &'a Sending) -> Seen<'a> {
        let (gate, rules, call) = (self.gate, self.rules, &send.call);
        if let Some(head) = preflight(&rules.policy, &call.head) {
            return Seen { head, ..Seen::default() };
        }
        let arrived = self.clock.now();
        let mut verdict = gate.decide(rules, call.request(), &mut call.body.clone()).await;
        let mut seen = Seen { waited: self.clock.now() - arrived, ..Seen::default() };
        if verdict.admitted {
            verdict.inform_origin(seen.forwarded.insert(call.head.fields.clone()));
            verdict.forwarded();
            let outcome = match &send.answer {
                Answer::Given(head) => {
                    seen.head = head.clone();
                    Outcome::Answered { status: head.status, headers: &head.fields }
                }
                Answer::Down => Outcome::NotSent(Cause::OriginFailed),
                Answer::Silent => Outcome::Failed(Cause::OriginTimeout),
            };
            verdict.settle(outcome).await;
        }
        verdict.commit();
        match verdict.refusal(&mut seen.head.fields) {
            Some(reply) => (seen.head.status, seen.body) = (reply.status, reply.body.into()),
            None => {
                verdict.finish(&mut seen.head.fields);
                if let (Some(name), Some(slots)) = (&send.hold, verdict.take_slots()) {
                    self.held.entry(name).or_default().push(*slots);
                }
            }
        }
        let name = |id| &*rules.policy.limit(id).name;
        seen.cause = verdict.refused.as_ref().map(|refused| refused.cause);
        seen.refused_by = verdict.refuser().map(|result| name(result.limit.id));
        seen.exceeded = verdict.exceeded().map(|limit| name(limit.id)).collect();
        seen
    }

    async fn check_usage(&self, usage: &Usage) -> Result<(), Miss> {
        let records = self.gate.store().usage(Some(&usage.account)).await;
        let mut records = records.map_err(|error| miss(error.to_string(), Vec::new()))?;
        records.retain(|record| {
            *record.bill.limit == *usage.limit.value
                && record.bill.period.contains(self.clock.now())
        });
        let details = usage.differences(&records);
        if details.is_empty() {
            return Ok(());
        }
        Err(miss(format!("the usage of {} at {}", usage.account.value, self.time()), details))
    }
}

fn response_lines(seen: &Seen<'_>) -> Vec<String> {
    let text = |bytes| String::from_utf8_lossy(bytes);
    let mut lines = vec![format!("The response was {}", seen.head.status)];
    let fields = seen.head.fields.iter();
    lines.extend(fields.map(|(name, value)| format!("  {}: {}", text(name), text(value))));
    lines.extend(text(&seen.body).lines().map(|line| format!("  {line}")));
    lines
}
