//! One call of `lua/steps.lua`, and settling the doubt that a failed one leaves.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::client::Client;
use super::connection::{CallError, Connection, within};
use super::outage::InDoubtCall;
use super::protocol::{Action, IdempotencyToken, Reply, STEPS, Step};

impl Client {
    /// Runs steps of one scope. A call that fails is left in the backlog as a doubt.
    pub async fn call_on(
        &self,
        connection: &Connection,
        steps: &[Step],
        patient: bool,
        timeout: Duration,
    ) -> Result<Reply, CallError> {
        let tag = steps.first().map(|step| self.scope(step.target.id)).unwrap_or_default();
        let idempotent =
            steps.iter().all(|step| matches!(step.action, Action::Read | Action::Renew));
        let token =
            if idempotent { IdempotencyToken::none(tag) } else { self.tokens.lock().issue(tag) };
        let reply = within(timeout, self.exchange(connection, &token, steps, patient)).await;
        let reply = reply.and_then(|reply| match reply.results.len() == steps.len() {
            true => Ok(reply),
            false => Err(CallError::Data("Redis gave the answer to another call".into())),
        });
        match &reply {
            // A script that met a foreign value may have run in part, and would fail again.
            Ok(_) | Err(CallError::Data(_)) => self.tokens.lock().retire(token),
            Err(_) if idempotent => {}
            Err(_) => {
                self.backlog.lock().in_doubt.push(InDoubtCall { token, steps: steps.to_vec() })
            }
        }
        reply
    }

    /// Uses up a doubtful call's ticket, so that the call cannot run from now on, and gives the steps
    /// that put things right: those it owed if it had not run, and else their undoing for the rest.
    pub async fn resolve(
        &self,
        connection: &Connection,
        call: InDoubtCall,
    ) -> Result<Vec<Step>, CallError> {
        let cancel = self.exchange(connection, &call.token, &[], false);
        let reply = match within(self.background_timeout(), cancel).await {
            Ok(reply) => reply,
            Err(error) => {
                self.backlog.lock().in_doubt.push(call);
                return Err(error);
            }
        };
        self.tokens.lock().retire(call.token);
        if reply.results.is_empty() {
            return Ok(call.steps.into_iter().filter(Step::must_be_delivered).collect());
        }
        let mut steps = Vec::new();
        for (step, result) in call.steps.iter().zip(&reply.results) {
            steps.extend(result.undo(step));
            if !result.granted.is_zero() {
                let unspent = Step::new(Action::Release, step.target.clone(), Default::default());
                steps.push(Step { back: result.granted, hold: step.hold, ..unspent });
            }
        }
        Ok(steps)
    }

    async fn exchange(
        &self,
        connection: &Connection,
        token: &IdempotencyToken,
        steps: &[Step],
        patient: bool,
    ) -> Result<Reply, CallError> {
        self.calls.fetch_add(1, Relaxed);
        let sent = self.time.monotonic();
        let bytes = STEPS.call::<Vec<u8>>(connection, |command| {
            command.arg(1 + steps.iter().map(Step::key_count).sum::<usize>());
            command.arg(self.keys.tokens(token.tag, &self.id));
            steps.iter().for_each(|step| step.write_keys(&self.keys, command));
            command.arg(self.time.argument()).arg(token.header(patient).as_slice());
            steps.iter().for_each(|step| step.write_arguments(&self.id, command));
        });
        Reply::parse(&bytes.await?, sent)
    }
}
