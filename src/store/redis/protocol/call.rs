//! The keys and arguments of one call of the steps script, as `lua/wire.lua` lays them out.

use super::clock::ServerClock;
use super::keys::RedisKeys;
use super::script::{STEPS, ScriptCall};
use super::step::{GroupEnd, Step};
use super::tokens::IdempotencyToken;
use crate::store::redis::connection::ServerRun;
use crate::time::Moment;

/// Steps that run together. The checks among them are decided as one request.
#[derive(Clone, Copy)]
pub struct StepGroup<'a> {
    pub steps: &'a [Step],
    pub will_retry: bool,
}

/// What a call says apart from its steps.
pub struct StepsCall<'a> {
    pub keys: &'a RedisKeys,
    pub node: &'a str,
    pub time: &'a ServerClock,
    pub token: IdempotencyToken,
    pub run: ServerRun,
    pub terms_changed_at: Moment,
}

impl StepsCall<'_> {
    pub fn encode<'a>(&self, groups: impl Iterator<Item = StepGroup<'a>> + Clone) -> ScriptCall {
        let Self { keys, node, token, run, .. } = *self;
        let steps = || groups.clone().flat_map(|group| group.steps);
        let header = [
            token.lane.into(),
            token.serial as f64,
            run.id as f64,
            run.restored_by.micros() as f64,
            self.terms_changed_at.micros() as f64,
        ];
        STEPS.prepare(|command| {
            command.arg(1 + steps().map(Step::key_count).sum::<usize>());
            command.arg(keys.tokens(token.tag, node));
            steps().for_each(|step| step.write_keys(keys, command));
            command.arg(self.time.argument()).arg(header.map(f64::to_le_bytes).as_flattened());
            for StepGroup { steps, will_retry } in groups.clone() {
                for (index, step) in steps.iter().enumerate() {
                    let end = match (index + 1 == steps.len(), will_retry) {
                        (false, _) => GroupEnd::No,
                        (true, false) => GroupEnd::Yes,
                        (true, true) => GroupEnd::WillRetry,
                    };
                    step.write_arguments(node, end, command);
                }
            }
        })
    }
}
