//! A request whose counters are in several slots of a Cluster, which no one script can reach.
//!
//! Each slot's checks are reserved in turn, and all are given back if any refuses. In between,
//! another request may find less room than there really is, but never more.

use std::sync::Arc;

use super::keys::Tag;
use super::node::Node;
use super::standing::{Answer, Standing};
use super::step::{Action, Step};
use crate::store::{Batch, Unavailable};
use crate::time::Moment;

/// The checks of one slot, and how they stand.
struct Part {
    tag: Tag,
    /// Their places in the batch.
    indexes: Vec<usize>,
    standings: Vec<Standing>,
    reserved: bool,
}

/// Answers as one call with all the `checks` would.
pub async fn decide(
    node: &Arc<Node>,
    mut releases: Vec<Step>,
    checks: &[Step],
    patient: bool,
) -> Result<Answer, Unavailable> {
    let mut parts = parts(checks);
    let sent = node.time.steady();
    let mut whole = Answer { admitted: true, now: Moment::NEVER, sent, standings: Vec::new() };
    for turn in 0..parts.len() {
        let part = &mut parts[turn];
        let in_part = |step: &mut Step| Tag::of(step.target.id) == part.tag;
        let mut steps: Vec<_> = releases.extract_if(.., in_part).collect();
        let skipped = steps.len();
        let action = if whole.admitted { Action::Check } else { Action::Read };
        steps.extend(part.indexes.iter().map(|&index| Step { action, ..checks[index].clone() }));
        // Asked patiently, a part that refuses charges nothing.
        let mut answer = node.call(&steps, true, node.timeout()).await.inspect_err(|_| {
            node.post(std::mem::take(&mut releases));
        });
        let Ok(Answer { admitted, now, standings, .. }) = &mut answer else {
            node.post(parts.iter().flat_map(|part| part.undo(checks)).collect());
            return answer;
        };
        whole.admitted &= *admitted;
        // Primaries' clocks differ a little. From the earliest, no wait comes out too short.
        whole.now = whole.now.min(*now);
        (part.standings, part.reserved) = (standings.split_off(skipped), whole.admitted);
    }
    if !whole.admitted {
        refuse(node, &mut parts, checks, patient).await;
    }
    whole.standings = in_order(&parts);
    Ok(whole)
}

/// Quotas come last, so that a request that a rate refuses never shows on a bill.
fn parts(checks: &[Step]) -> Vec<Part> {
    let mut parts: Vec<Part> = Vec::new();
    for (index, check) in checks.iter().enumerate() {
        let tag = Tag::of(check.target.id);
        match parts.iter_mut().find(|part| part.tag == tag) {
            Some(part) => part.indexes.push(index),
            None => {
                parts.push(Part { tag, indexes: vec![index], standings: vec![], reserved: false });
            }
        }
    }
    parts.sort_by_key(|part| part.indexes.iter().any(|&index| checks[index].target.is_quota()));
    parts
}

fn in_order(parts: &[Part]) -> Vec<Standing> {
    let mut all: Vec<_> =
        parts.iter().flat_map(|part| part.indexes.iter().zip(&part.standings)).collect();
    all.sort_by_key(|(index, _)| **index);
    all.into_iter().map(|(_, standing)| *standing).collect()
}

/// Gives back what was reserved, and charges what a refusal is charged.
async fn refuse(node: &Arc<Node>, parts: &mut [Part], checks: &[Step], patient: bool) {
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
        let answer = node.call(&steps, patient, node.timeout()).await.ok();
        for (place, standing) in part.standings.iter_mut().enumerate() {
            standing.replace_by(answer.as_ref().map(|answer| answer.standings[skipped + place]));
        }
    }
}

impl Part {
    fn undo<'a>(&'a self, checks: &'a [Step]) -> impl Iterator<Item = Step> + 'a {
        let standings = self.indexes.iter().zip(&self.standings);
        standings.filter_map(|(&index, standing)| standing.undo(&checks[index]))
    }
}
