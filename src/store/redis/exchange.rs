//! One call of `lua/steps.lua`, and settling the doubt that a failed one leaves.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::backlog::Doubt;
use super::fault::{Fault, within};
use super::link::Link;
use super::node::Node;
use super::script::STEPS;
use super::standing::Answer;
use super::step::{Action, Step};
use super::tickets::Ticket;

impl Node {
    /// Runs steps of one scope. A call that fails is left in the backlog as a doubt.
    pub async fn call_on(
        &self,
        link: &Link,
        steps: &[Step],
        patient: bool,
        timeout: Duration,
    ) -> Result<Answer, Fault> {
        let tag = steps.first().map(|step| self.scope(step.target.id)).unwrap_or_default();
        let harmless = steps.iter().all(|step| matches!(step.action, Action::Read | Action::Renew));
        let ticket = if harmless { Ticket::none(tag) } else { self.tickets.lock().issue(tag) };
        let answer = within(timeout, self.exchange(link, &ticket, steps, patient)).await;
        let answer = answer.and_then(|answer| match answer.standings.len() == steps.len() {
            true => Ok(answer),
            false => Err(Fault::Data("Redis gave the answer to another call".into())),
        });
        match &answer {
            // A script that met a foreign value may have run in part, and would fail again.
            Ok(_) | Err(Fault::Data(_)) => self.tickets.lock().retire(ticket),
            Err(_) if harmless => {}
            Err(_) => self.backlog.lock().doubts.push(Doubt { ticket, steps: steps.to_vec() }),
        }
        answer
    }

    /// Uses up a doubtful call's ticket, so that the call cannot run from now on, and gives the steps
    /// that put things right: those it owed if it had not run, and else their undoing for the rest.
    pub async fn resolve(&self, link: &Link, doubt: Doubt) -> Result<Vec<Step>, Fault> {
        let cancel = self.exchange(link, &doubt.ticket, &[], false);
        let answer = match within(self.background_timeout(), cancel).await {
            Ok(answer) => answer,
            Err(fault) => {
                self.backlog.lock().doubts.push(doubt);
                return Err(fault);
            }
        };
        self.tickets.lock().retire(doubt.ticket);
        if answer.standings.is_empty() {
            return Ok(doubt.steps.into_iter().filter(Step::is_owed).collect());
        }
        let mut steps = Vec::new();
        for (step, standing) in doubt.steps.iter().zip(&answer.standings) {
            steps.extend(standing.undo(step));
            if !standing.granted.is_zero() {
                let unspent = Step::new(Action::Release, step.target.clone(), Default::default());
                steps.push(Step { back: standing.granted, hold: step.hold, ..unspent });
            }
        }
        Ok(steps)
    }

    async fn exchange(
        &self,
        link: &Link,
        ticket: &Ticket,
        steps: &[Step],
        patient: bool,
    ) -> Result<Answer, Fault> {
        self.calls.fetch_add(1, Relaxed);
        let sent = self.time.steady();
        let bytes = STEPS.call::<Vec<u8>>(link, |command| {
            command.arg(1 + steps.iter().map(Step::key_count).sum::<usize>());
            command.arg(self.keys.tickets(ticket.tag, &self.id));
            steps.iter().for_each(|step| step.write_keys(&self.keys, command));
            command.arg(self.time.argument()).arg(ticket.header(patient).as_slice());
            steps.iter().for_each(|step| step.write_arguments(&self.id, command));
        });
        Answer::parse(&bytes.await?, sent)
    }
}
