//! A request whose counters are in several slots of a Cluster, which no one script can reach.
//!
//! Each slot's checks are reserved in turn, and all are given back if any refuses. In between,
//! another request may find less room than there really is, but never more.

use std::sync::Arc;

use super::client::Client;
use super::protocol::{Action, HashTag, Reply, Step, StepResult};
use crate::store::{Batch, Unavailable};
use crate::time::Moment;

/// The checks of one slot, and how they stand.
struct SlotGroup {
    tag: HashTag,
    /// Their places in the batch.
    indexes: Vec<usize>,
    results: Vec<StepResult>,
    reserved: bool,
}

/// Answers as one call with all the `checks` would.
pub async fn decide(
    client: &Arc<Client>,
    mut releases: Vec<Step>,
    checks: &[Step],
    patient: bool,
) -> Result<Reply, Unavailable> {
    let mut parts = parts(checks);
    let sent = client.time.monotonic();
    let mut whole = Reply { admitted: true, now: Moment::NEVER, sent, results: Vec::new() };
    for turn in 0..parts.len() {
        let part = &mut parts[turn];
        let in_part = |step: &mut Step| HashTag::of(step.target.id) == part.tag;
        let mut steps: Vec<_> = releases.extract_if(.., in_part).collect();
        let skipped = steps.len();
        let action = if whole.admitted { Action::Check } else { Action::Read };
        steps.extend(part.indexes.iter().map(|&index| Step { action, ..checks[index].clone() }));
        // Asked patiently, a part that refuses charges nothing.
        let mut reply = client.call(&steps, true, client.timeout()).await.inspect_err(|_| {
            client.post(std::mem::take(&mut releases));
        });
        let Ok(Reply { admitted, now, results, .. }) = &mut reply else {
            client.post(parts.iter().flat_map(|part| part.undo(checks)).collect());
            return reply;
        };
        whole.admitted &= *admitted;
        // Primaries' clocks differ a little. From the earliest, no wait comes out too short.
        whole.now = whole.now.min(*now);
        (part.results, part.reserved) = (results.split_off(skipped), whole.admitted);
    }
    if !whole.admitted {
        refuse(client, &mut parts, checks, patient).await;
    }
    whole.results = in_order(&parts);
    Ok(whole)
}

/// Quotas come last, so that a request that a rate refuses never shows on a bill.
fn parts(checks: &[Step]) -> Vec<SlotGroup> {
    let mut parts: Vec<SlotGroup> = Vec::new();
    for (index, check) in checks.iter().enumerate() {
        let tag = HashTag::of(check.target.id);
        match parts.iter_mut().find(|part| part.tag == tag) {
            Some(part) => part.indexes.push(index),
            None => {
                parts.push(SlotGroup {
                    tag,
                    indexes: vec![index],
                    results: vec![],
                    reserved: false,
                });
            }
        }
    }
    parts.sort_by_key(|part| part.indexes.iter().any(|&index| checks[index].target.is_quota()));
    parts
}

fn in_order(parts: &[SlotGroup]) -> Vec<StepResult> {
    let mut all: Vec<_> =
        parts.iter().flat_map(|part| part.indexes.iter().zip(&part.results)).collect();
    all.sort_by_key(|(index, _)| **index);
    all.into_iter().map(|(_, result)| *result).collect()
}

/// Gives back what was reserved, and charges what a refusal is charged.
async fn refuse(client: &Arc<Client>, parts: &mut [SlotGroup], checks: &[Step], patient: bool) {
    let first = in_order(parts);
    let plain: Vec<_> = checks.iter().map(Step::as_check).collect();
    let batch = Batch { checks: &plain, patient };
    let charges = |index: usize| batch.charges(index, false, |other| first[other].fits);
    for part in parts {
        if !part.reserved && !part.indexes.iter().copied().any(charges) {
            continue;
        }
        let mut steps: Vec<_> = part.undo(checks).collect();
        let skipped = steps.len();
        steps.extend(part.indexes.iter().map(|&index| {
            let action = if charges(index) { Action::Charge } else { Action::Read };
            Step { action, ..checks[index].clone() }
        }));
        // The refusal stands even if Redis fails now, and what was reserved is given back later.
        let reply = client.call(&steps, patient, client.timeout()).await.ok();
        for (place, result) in part.results.iter_mut().enumerate() {
            result.replace_by(reply.as_ref().map(|reply| reply.results[skipped + place]));
        }
    }
}

impl SlotGroup {
    fn undo<'a>(&'a self, checks: &'a [Step]) -> impl Iterator<Item = Step> + 'a {
        let results = self.indexes.iter().zip(&self.results);
        results.filter_map(|(&index, result)| result.undo(&checks[index]))
    }
}
