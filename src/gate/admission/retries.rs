//! `retries`: a request that repeats one that stayed charged costs nothing.
//!
//! A request is remembered by a marker, an ordinary sliding counter that is named by a hash of the
//! request. Admission charges it a millionth, which gives it a receipt. Settlement adds 1
//! if the request stays charged, and refunds it if not. So every store remembers requests as it
//! does rates, and a copy that is sent while the first is still in flight is charged in full.

use crate::gate::selection::Checks;
use crate::limit::{Amount, Rule};
use crate::policy::LimitId;
use crate::store::{Check, Store};

/// Looks up the request's markers. It makes the request free where one is set, and adds the others
/// to the checks.
pub async fn apply_retries(store: &Store, checks: &mut Checks<'_>) {
    let markers = std::mem::take(&mut checks.notes_mut().unread_markers);
    // A counter that many share says nothing about this request.
    let own: Vec<_> = markers.iter().map(|marker| Check { overflow: None, ..*marker }).collect();
    // If the store cannot say, the request is charged as a new one.
    let states = store.read(&own).await.unwrap_or_default();
    for (index, marker) in markers.into_iter().enumerate() {
        if states.get(index).is_some_and(|state| state.used >= Amount::ONE) {
            make_free(checks, LimitId(marker.group));
        } else {
            checks.push(marker);
            checks.notes_mut().marker_count += 1;
        }
    }
}

fn make_free(checks: &mut Checks<'_>, limit: LimitId) {
    for check in checks.iter_mut() {
        if check.group == limit.0 && !matches!(check.rule, Rule::Ban { .. }) {
            check.cost = Amount::ZERO;
        }
    }
    let notes = checks.notes_mut();
    notes.late.retain(|late| late.limit != limit);
    notes.retried.push(limit);
}
