//! The queues in which `action: delay` holds requests: one for each counter, on each node.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::sync::futures::Notified;

use super::selection::OwnerHash;
use crate::store::CounterId;

type ByCounter = Arc<Mutex<HashMap<CounterId, Queue>>>;

/// All the queues of one node. An empty queue is removed.
#[derive(Default)]
pub struct Queues {
    by_counter: ByCounter,
    woken: Notify,
}

#[derive(Default)]
struct Queue {
    waiting: BTreeMap<QueueOrder, Arc<Notify>>,
    tenants: HashMap<OwnerHash, Tenant>,
    arrivals: u64,
}

/// The requests of one account, or of one address where there is no account.
struct Tenant {
    waiting: usize,
    last_round: u64,
}

/// Higher priorities go first. Within one, each party has one request in each round.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct QueueOrder {
    priority: Reverse<i32>,
    round: u64,
    arrival: u64,
}

/// One request's position in a queue. Dropping it leaves the queue.
pub struct QueuePosition {
    queues: ByCounter,
    counter: CounterId,
    tenant: OwnerHash,
    order: QueueOrder,
    called: Arc<Notify>,
}

impl Queues {
    pub fn wake_all(&self) {
        self.woken.notify_waiters();
    }

    /// Completes at the first [`Queues::wake_all`] after this call, even one before it is polled.
    pub fn woken(&self) -> Notified<'_> {
        self.woken.notified()
    }

    pub fn has_queue(&self, counter: CounterId) -> bool {
        self.by_counter.lock().contains_key(&counter)
    }

    /// `None` if `most` are waiting already.
    pub fn join(
        &self,
        counter: CounterId,
        tenant: OwnerHash,
        priority: i32,
        most: usize,
    ) -> Option<QueuePosition> {
        let mut queues = self.by_counter.lock();
        if queues.get(&counter).map_or(0, |queue| queue.waiting.len()) >= most {
            return None;
        }
        let queue = queues.entry(counter).or_default();
        let priority = Reverse(priority);
        let next_in_class =
            queue.waiting.range(QueueOrder { priority, round: 0, arrival: 0 }..).next();
        let current_round = next_in_class
            .filter(|(order, _)| order.priority == priority)
            .map_or(0, |(order, _)| order.round);
        let own = queue.tenants.entry(tenant).or_insert(Tenant { waiting: 0, last_round: 0 });
        let round =
            if own.waiting == 0 { current_round } else { current_round.max(own.last_round + 1) };
        *own = Tenant { waiting: own.waiting + 1, last_round: round };
        queue.arrivals += 1;
        let (order, called) =
            (QueueOrder { priority, round, arrival: queue.arrivals }, Arc::new(Notify::new()));
        queue.waiting.insert(order, called.clone());
        Some(QueuePosition { queues: self.by_counter.clone(), counter, tenant, order, called })
    }
}

impl QueuePosition {
    pub fn counter(&self) -> CounterId {
        self.counter
    }

    pub fn is_first(&self) -> bool {
        let queues = self.queues.lock();
        queues.get(&self.counter).and_then(|queue| queue.waiting.keys().next()) == Some(&self.order)
    }

    pub async fn until_first(&self) {
        while !self.is_first() {
            self.called.notified().await;
        }
    }
}

impl Drop for QueuePosition {
    fn drop(&mut self) {
        let mut queues = self.queues.lock();
        let Some(queue) = queues.get_mut(&self.counter) else { return };
        queue.waiting.remove(&self.order);
        if let Some(tenant) = queue.tenants.get_mut(&self.tenant) {
            tenant.waiting -= 1;
            if tenant.waiting == 0 {
                queue.tenants.remove(&self.tenant);
            }
        }
        match queue.waiting.values().next() {
            Some(first) => first.notify_one(),
            None => drop(queues.remove(&self.counter)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const COUNTER: CounterId = CounterId::from_bits(1);

    /// The order in which arrivals, each an account and a priority, reach the front.
    fn served(arrivals: &[(u128, i32)]) -> Vec<usize> {
        let queues = Queues::default();
        let join = |&(tenant, priority): &(u128, i32)| {
            queues.join(COUNTER, OwnerHash(tenant), priority, 100)
        };
        let mut places: Vec<_> = arrivals.iter().map(join).collect();
        let mut order = Vec::new();
        while let Some(index) =
            places.iter().position(|place| place.as_ref().is_some_and(QueuePosition::is_first))
        {
            order.push(index);
            places[index] = None;
        }
        assert!(!queues.has_queue(COUNTER), "an empty queue is kept");
        order
    }

    #[test]
    fn a_higher_priority_goes_first() {
        assert_eq!(served(&[(1, 0), (2, 0), (3, 5)]), [2, 0, 1]);
    }

    #[test]
    fn accounts_take_turns_however_many_one_sends() {
        assert_eq!(served(&[(1, 0), (1, 0), (1, 0), (2, 0), (2, 0)]), [0, 3, 1, 4, 2]);
    }

    #[test]
    fn a_full_queue_has_room_again_when_a_caller_leaves() {
        let queues = Queues::default();
        let first = queues.join(COUNTER, OwnerHash(1), 0, 1);
        assert!(queues.join(COUNTER, OwnerHash(2), 0, 1).is_none());
        drop(first);
        assert!(queues.join(COUNTER, OwnerHash(2), 0, 1).is_some());
    }
}
