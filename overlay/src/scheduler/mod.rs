//! Decides which request goes to a site's origin next, and which gets no turn.
//!
//! Each node that asks an origin has one [`Scheduler`] for it. The origin's time is shared by weight
//! among the ranks of [`Priority`], so a higher rank goes first and starves nobody.
//!
//! - `fair_queue` shares a rank's time among its visitors.
//! - `meter` measures the origin, for the site's leader in [`admission`](crate::admission).

mod fair_queue;
mod meter;
mod priority;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use self::fair_queue::{FairQueue, Order, Place};
use self::meter::Meter;
pub use self::meter::OriginResult;
pub use self::priority::{Priority, Rank, UnknownPriority};
use crate::protocol::admission::{OriginReading, Subscriber};
use crate::time::Time;

/// A queue that has not been empty for this long is standing, and not a burst (RFC 8289).
const STANDING: Duration = Duration::from_millis(500);
/// A queue is short if the origin can work it off in this time.
const SHORT_QUEUE: Duration = Duration::from_secs(1);
/// The longest wait of a request that can go to the waiting room.
const WAIT_BEFORE_ROOM: Duration = Duration::from_secs(2);
/// Once the queue has stood for all of `origin_limit.wait`, rank 4 waits only this fraction of it.
const SHORT_WAIT_DIVISOR: u32 = 5;
/// A request is charged at most this many times the mean, so one hung request does not cost its
/// whole class the next minutes.
const MAX_CHARGE: u32 = 10;

/// Numbered in the order of arrival.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RequestId(u64);

/// This node's part of `origin_limit.queue`, and `origin_limit.wait`.
#[derive(Clone, Copy, Debug)]
pub struct QueueLimit {
    pub length: usize,
    pub wait: Duration,
}

/// The right to have one request at the origin. Give it to [`Scheduler::finish`].
#[derive(Debug)]
pub struct Permit {
    priority: Priority,
    began: Time,
    /// What its class and its flow were charged in advance, if it had to wait.
    estimate: Option<Duration>,
}

impl Permit {
    pub fn rank(&self) -> Rank {
        self.priority.rank()
    }
}

/// Rank 4 has three classes, so that a crawler's misses cannot crowd out an editor's form.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Class {
    Staff,
    Popular,
    Pass,
    Newcomer,
    Personal,
    Anonymous,
    Idle,
}

const CLASSES: [Class; 7] = [
    Class::Staff,
    Class::Popular,
    Class::Pass,
    Class::Newcomer,
    Class::Personal,
    Class::Anonymous,
    Class::Idle,
];
const RANK_4: [Class; 3] = [Class::Newcomer, Class::Personal, Class::Anonymous];

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum FlowKey {
    /// The visitors who were called from the line share this flow. So they get the time that those
    /// inside leave, and one busy pass cannot stop the line.
    Shared,
    Pass(u64),
    Address(Subscriber),
}

struct ClassQueue {
    /// The origin's time that it has had, divided by its weight.
    served: Duration,
    flows: FairQueue<FlowKey>,
}

/// `T` is the driver's handle on a waiting request. After each call that takes `&mut self`, empty
/// [`Self::poll`].
pub struct Scheduler<T> {
    /// This node's share of `origin_limit.in_flight`, and when it expires.
    share: (usize, Time),
    /// This node's part of the adaptive limit.
    part: Option<usize>,
    has_line: bool,
    in_flight: usize,
    /// The least `served` of the classes that waited at the last turn.
    virtual_time: Duration,
    classes: [ClassQueue; 7],
    waiting: BTreeMap<RequestId, (Priority, T)>,
    refused: VecDeque<T>,
    arrivals: u64,
    meter: Meter,
}

impl<T> Scheduler<T> {
    pub fn new(now: Time) -> Self {
        Self {
            share: (0, now),
            part: None,
            has_line: false,
            in_flight: 0,
            virtual_time: Duration::ZERO,
            classes: CLASSES
                .map(|_| ClassQueue { served: Duration::ZERO, flows: FairQueue::new() }),
            waiting: BTreeMap::new(),
            refused: VecDeque::new(),
            arrivals: 0,
            meter: Meter::new(now),
        }
    }

    /// No permit is taken back, so a lower limit takes effect as requests finish.
    pub fn set_share(&mut self, share: usize, until: Time) {
        self.share = (share, until);
    }

    /// Takes what the site's leader has decided. While there is a line, newcomers get no turn.
    pub fn follow(&mut self, part: Option<usize>, has_line: bool) {
        (self.part, self.has_line) = (part, has_line);
    }

    pub fn in_flight(&self) -> usize {
        self.in_flight
    }

    /// Whether all of this node's share of `origin_limit.in_flight` is in use.
    pub fn is_share_used_up(&self) -> bool {
        self.in_flight >= self.share.0
    }

    pub fn queued(&self) -> usize {
        self.waiting.len()
    }

    /// Returns a permit if the request need not wait.
    pub fn try_acquire(&mut self, now: Time, priority: Priority) -> Option<Permit> {
        let (class, ..) = classify(priority);
        let is_free = self.queued_ahead_of(class) == 0 && self.may_send(now, class);
        (is_free && !(class == Class::Newcomer && self.has_line))
            .then(|| self.begin(now, priority, None))
    }

    /// Queues a request. If [`Self::poll`] has not returned it by the time that this returns,
    /// [cancel](Self::cancel) it.
    pub fn enqueue(
        &mut self,
        now: Time,
        priority: Priority,
        limit: QueueLimit,
        request: T,
    ) -> (RequestId, Time) {
        self.arrivals += 1;
        let (id, (class, key, order)) = (RequestId(self.arrivals), classify(priority));
        if class == Class::Newcomer && (self.has_line || self.is_far_from_its_turn(now, key)) {
            self.refused.push_back(request);
            return (id, now);
        }
        let queue = &mut self.classes[class as usize];
        queue.served = queue.served.max(self.virtual_time);
        queue.flows.push(key, (order, id));
        self.waiting.insert(id, (priority, request));
        self.note_queue(now);
        if self.waiting.len() > limit.length {
            self.evict(now);
        }
        let wait = match priority {
            _ if priority.may_wait_in_room() => limit.wait.min(WAIT_BEFORE_ROOM),
            _ if RANK_4.contains(&class) && self.meter.standing_for(now) > limit.wait => {
                limit.wait / SHORT_WAIT_DIVISOR
            }
            _ => limit.wait,
        };
        (id, now + wait)
    }

    /// Takes a request out of the queue, if it is still there.
    pub fn cancel(&mut self, now: Time, id: RequestId) -> Option<T> {
        let (priority, request) = self.waiting.remove(&id)?;
        let (class, key, order) = classify(priority);
        let place: Place = (order, id);
        self.classes[class as usize].flows.remove(key, place);
        self.note_queue(now);
        Some(request)
    }

    /// Returns the next request that has stopped waiting, with its permit unless it is refused.
    pub fn poll(&mut self, now: Time) -> Option<(T, Option<Permit>)> {
        if let Some(request) = self.refused.pop_front() {
            return Some((request, None));
        }
        let waiting = CLASSES.into_iter().filter(|&class| self.flows(class).len() > 0);
        let turn = |&class: &Class| (class == Class::Idle, self.classes[class as usize].served);
        let class = waiting.min_by_key(turn).filter(|&class| self.may_send(now, class))?;
        let (order, estimate) = (self.order(now, class), self.meter.mean_time());
        let charge = self.weigh(class, estimate);
        let queue = &mut self.classes[class as usize];
        let id = queue.flows.pop(order, estimate)?;
        if class != Class::Idle {
            self.virtual_time = self.virtual_time.max(queue.served);
            queue.served += charge;
        }
        let (priority, request) = self.waiting.remove(&id)?;
        self.note_queue(now);
        Some((request, Some(self.begin(now, priority, Some(estimate)))))
    }

    /// The origin has finished with a request. Returns how long that took.
    pub fn finish(&mut self, now: Time, permit: Permit, result: OriginResult) -> Duration {
        let Permit { priority, began, estimate } = permit;
        self.in_flight -= 1;
        if let Some(estimate) = estimate {
            let (class, key, _) = classify(priority);
            let actual = (now - began).min(MAX_CHARGE * self.meter.mean_time());
            let (before, after) = (self.weigh(class, estimate), self.weigh(class, actual));
            let queue = &mut self.classes[class as usize];
            queue.served = (queue.served + after).saturating_sub(before);
            queue.flows.correct(key, estimate, actual);
        }
        self.meter.note_end(priority, now - began, result);
        now - began
    }

    /// Returns what has happened since the last call.
    pub fn take_reading(&mut self, now: Time) -> OriginReading {
        let queued = |classes: &[Class]| -> u32 {
            classes.iter().map(|&class| self.flows(class).len() as u32).sum()
        };
        let queued = [queued(&CLASSES[..=Class::Pass as usize]), queued(&RANK_4)];
        let passes = self.flows(Class::Pass);
        let waiting_called = passes.len_of(FlowKey::Shared) as u32;
        let waiting_passes = passes.waiting_flows() as u32 - waiting_called.min(1);
        OriginReading {
            share: self.share.0 as u32,
            waiting_called,
            waiting_passes,
            ..self.meter.take_reading(now, queued)
        }
    }

    fn flows(&self, class: Class) -> &FairQueue<FlowKey> {
        &self.classes[class as usize].flows
    }

    fn queued_ahead_of(&self, class: Class) -> usize {
        self.waiting.len() - if class == Class::Idle { 0 } else { self.flows(Class::Idle).len() }
    }

    fn note_queue(&mut self, now: Time) {
        self.meter.note_queue(now, self.queued_ahead_of(Class::Staff) > 0);
    }

    fn limit(&self) -> usize {
        self.share.0.min(self.part.unwrap_or(usize::MAX))
    }

    fn may_send(&self, now: Time, class: Class) -> bool {
        self.in_flight < self.limit()
            && now < self.share.1
            && !(class == Class::Idle && self.has_line)
    }

    fn begin(&mut self, now: Time, priority: Priority, estimate: Option<Duration>) -> Permit {
        self.in_flight += 1;
        self.meter.note_start(priority);
        Permit { priority, began: now, estimate }
    }

    /// Divides `time` by the weight of `class`. Rank 4 as a whole has a ninth of the weight of rank 3.
    fn weigh(&self, class: Class, time: Duration) -> Duration {
        match class {
            Class::Staff => time / 36,
            Class::Popular => time / 12,
            Class::Pass => time / 9,
            _ => {
                let is_waiting = |&&other: &&Class| other == class || self.flows(other).len() > 0;
                time * RANK_4.iter().filter(is_waiting).count() as u32
            }
        }
    }

    /// In a long, standing queue the oldest request has probably been given up, so the newest goes
    /// first. A short one loses nobody in the order of arrival.
    /// Newcomers keep their order, since they wait only briefly and then join the line.
    fn order(&self, now: Time, class: Class) -> Order {
        let is_standing = self.meter.standing_for(now) > WAIT_BEFORE_ROOM;
        let is_long = || {
            let slowdown = if self.flows(Class::Pass).len() > 0 { 10 } else { 1 };
            let work = self.meter.mean_time() * (slowdown * self.flows(class).len()) as u32;
            work > SHORT_QUEUE * self.limit() as u32
        };
        match class {
            Class::Personal | Class::Anonymous if is_standing && is_long() => Order::NewestFirst,
            _ => Order::OldestFirst,
        }
    }

    /// Whether the queue stands, and holds more than a second's work that would go before `key`.
    fn is_far_from_its_turn(&self, now: Time, key: FlowKey) -> bool {
        let newcomers = self.flows(Class::Newcomer);
        let ahead = self.flows(Class::Pass).waiting_flows()
            + newcomers.waiting_flows().max(newcomers.len_of(key));
        self.meter.standing_for(now) >= STANDING
            && ahead > self.limit().max(self.meter.rate_while_standing(now))
    }

    /// Refuses one request of the lowest class that has more than its eighth of the queue.
    fn evict(&mut self, now: Time) {
        let has_much = |&class: &Class| self.flows(class).len() * 8 > self.waiting.len();
        let class = CLASSES.into_iter().rfind(has_much);
        let id = class.and_then(|class| self.flows(class).last_of_longest(self.order(now, class)));
        if let Some(request) = id.and_then(|id| self.cancel(now, id)) {
            self.refused.push_back(request);
        }
    }
}

/// Returns a request's class, its flow, and what orders it in that flow before its arrival does.
fn classify(priority: Priority) -> (Class, FlowKey, u64) {
    match priority {
        Priority::Staff => (Class::Staff, FlowKey::Shared, 0),
        Priority::Popular(demand) => (Class::Popular, FlowKey::Shared, (!demand).into()),
        Priority::Pass(id) => (Class::Pass, FlowKey::Pass(id), 0),
        Priority::Called(arrived) => (Class::Pass, FlowKey::Shared, arrived.0),
        Priority::Newcomer(from) => (Class::Newcomer, FlowKey::Address(from), 0),
        Priority::Personal(from) => (Class::Personal, FlowKey::Address(from), 0),
        Priority::Anonymous(from) => (Class::Anonymous, FlowKey::Address(from), 0),
        Priority::Low(from) => (Class::Idle, FlowKey::Address(from), 0),
        Priority::Idle => (Class::Idle, FlowKey::Shared, 0),
    }
}
