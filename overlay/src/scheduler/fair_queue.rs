//! Fair queueing by the origin's time (Demers, Keshav and Shenker 1989).
//!
//! A flow is the requests of one visitor or one address. It is charged for the time that they take,
//! and may send again once the queue's virtual time has caught up with it. So a flow that asks for
//! little never waits behind one that asks for much.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::RequestId;

/// How many flows without a waiting request are remembered for their charge.
const MAX_IDLE_FLOWS: usize = 4096;

/// A request's place in its flow. The lowest goes first.
pub(super) type Place = (u64, RequestId);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Order {
    OldestFirst,
    NewestFirst,
}

#[derive(Default)]
struct Flow {
    /// The virtual time from which it may send.
    start: Duration,
    /// Its key in `eligible`, while it is there.
    turn: Option<u64>,
    requests: BTreeSet<Place>,
}

pub(super) struct FairQueue<K> {
    virtual_time: Duration,
    turns: u64,
    len: usize,
    flows: BTreeMap<K, Flow>,
    /// Each flow is in one of these three. The first two have requests.
    eligible: BTreeMap<u64, K>,
    charged: BTreeSet<(Duration, K)>,
    idle: BTreeSet<(Duration, K)>,
    by_length: BTreeSet<(usize, K)>,
}

impl<K: Copy + Ord> FairQueue<K> {
    pub(super) fn new() -> Self {
        let (virtual_time, turns, len, flows, eligible, charged, idle, by_length) =
            Default::default();
        Self { virtual_time, turns, len, flows, eligible, charged, idle, by_length }
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn len_of(&self, key: K) -> usize {
        self.flows.get(&key).map_or(0, |flow| flow.requests.len())
    }

    /// How many flows have a request.
    pub(super) fn waiting_flows(&self) -> usize {
        self.by_length.len()
    }

    pub(super) fn push(&mut self, key: K, place: Place) {
        self.update(key, |flow| flow.requests.insert(place));
    }

    pub(super) fn remove(&mut self, key: K, place: Place) {
        self.update(key, |flow| flow.requests.remove(&place));
    }

    /// Takes the request whose turn it is, and charges its flow the `estimate` of its time.
    pub(super) fn pop(&mut self, order: Order, estimate: Duration) -> Option<RequestId> {
        if self.eligible.is_empty() {
            self.advance_to(self.charged.first()?.0);
        }
        let (_, &key) = match order {
            Order::OldestFirst => self.eligible.first_key_value()?,
            Order::NewestFirst => self.eligible.last_key_value()?,
        };
        let each = estimate / self.waiting_flows() as u32;
        let (_, id) = self.update(key, |flow| {
            (flow.start, flow.turn) = (flow.start + estimate, None);
            match order {
                Order::OldestFirst => flow.requests.pop_first(),
                Order::NewestFirst => flow.requests.pop_last(),
            }
        })?;
        self.advance_to(self.virtual_time + each);
        Some(id)
    }

    /// Replaces an `estimate` that was charged with the time that the request took.
    pub(super) fn correct(&mut self, key: K, estimate: Duration, actual: Duration) {
        self.update(key, |flow| flow.start = (flow.start + actual).saturating_sub(estimate));
    }

    /// Returns the request of the longest flow that `order` would take last.
    pub(super) fn last_of_longest(&self, order: Order) -> Option<RequestId> {
        let last = |key: &K| match order {
            Order::OldestFirst => self.flows[key].requests.last(),
            Order::NewestFirst => self.flows[key].requests.first(),
        };
        let (length, longest) = self.by_length.last()?;
        let tie_break = match order {
            Order::OldestFirst => self.eligible.last_key_value(),
            Order::NewestFirst => self.eligible.first_key_value(),
        };
        let tied = tie_break.map(|(_, key)| key).filter(|&&key| self.len_of(key) == *length);
        last(tied.unwrap_or(longest)).map(|&(_, id)| id)
    }

    fn advance_to(&mut self, time: Duration) {
        self.virtual_time = time;
        let caught_up = |flows: &BTreeSet<(Duration, K)>| {
            flows.first().filter(|(start, _)| *start <= time).map(|&(_, key)| key)
        };
        while let Some(key) = caught_up(&self.charged).or_else(|| caught_up(&self.idle)) {
            self.update(key, |_| ());
        }
    }

    /// Changes a flow, and keeps the indexes in step.
    fn update<T>(&mut self, key: K, change: impl FnOnce(&mut Flow) -> T) -> T {
        let mut flow = self.flows.remove(&key).unwrap_or_default();
        self.len -= flow.requests.len();
        self.by_length.remove(&(flow.requests.len(), key));
        if let Some(turn) = flow.turn {
            self.eligible.remove(&turn);
        }
        self.charged.remove(&(flow.start, key));
        self.idle.remove(&(flow.start, key));

        flow.start = flow.start.max(self.virtual_time);
        let result = change(&mut flow);

        let (length, is_charged) = (flow.requests.len(), flow.start > self.virtual_time);
        let turn = flow.turn.take();
        match (length, is_charged) {
            (0, false) => return result,
            (0, true) => drop(self.idle.insert((flow.start, key))),
            (_, true) => drop(self.charged.insert((flow.start, key))),
            (_, false) => {
                self.turns += 1;
                self.eligible.insert(*flow.turn.insert(turn.unwrap_or(self.turns)), key);
            }
        }
        self.by_length.extend((length > 0).then_some((length, key)));
        self.len += length;
        self.flows.insert(key, flow);
        if self.idle.len() > MAX_IDLE_FLOWS
            && let Some((_, least_charged)) = self.idle.pop_first()
        {
            self.flows.remove(&least_charged);
        }
        result
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn endless_addresses_take_bounded_memory() {
        let mut queue = FairQueue::new();
        for address in 0..5 * MAX_IDLE_FLOWS as u64 {
            queue.push(address, (0, RequestId(address)));
            let popped = queue.pop(Order::NewestFirst, Duration::from_nanos(1));
            assert_eq!(popped, Some(RequestId(address)));
            queue.correct(address, Duration::ZERO, Duration::from_secs(1));
        }
        assert_eq!((queue.len(), queue.flows.len()), (0, MAX_IDLE_FLOWS));
    }
}
