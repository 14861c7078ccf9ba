//! Hand-over: moves large responses from busy proxies to idle proxies (Ito 2009).
//!
//! An exchange is a Request from either side, an Accept or a Reject, and a Transfer from the giver.
//! Only the giver ever moves a task, so a lost message leaves the task where it was. The taker
//! risks only a reservation, which expires.
//!
//! - `queue` has this node's tasks, and `reservations` the room that it keeps for tasks on their
//!   way.
//! - `gossip` has the partners' queue lengths.
//! - `policy` decides when to start an exchange. This file runs the exchange.

mod gossip;
mod policy;
mod queue;
mod reservations;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use rand::RngExt;
use rand_chacha::ChaCha8Rng;

use self::gossip::LoadGossip;
use self::queue::Queue;
pub use self::queue::Task;
use self::reservations::Reservations;
use crate::event::{Event, TaskId};
use crate::membership::Partners;
use crate::names::NodeId;
use crate::outbox::Outbox;
use crate::placement::Nearness;
use crate::protocol::Message;
use crate::protocol::handover::{ExchangeId, HandoverMessage, HandoverStep};
use crate::roster::{HandoverPolicy, HandoverSettings, LoadClass, Role, Roster};
use crate::time::{Periodic, Time};

const TICK: Duration = Duration::from_millis(50);
/// How long a giver holds an offered task for a reply, and how long it keeps a taker waiting for a
/// task.
const REPLY_TIMEOUT: Duration = Duration::from_millis(500);
/// A partner that did not reply is not asked again for this long. If it is dead, it will be known
/// to be down by then.
const NO_REPLY_BACKOFF: Duration = Duration::from_secs(3);
/// How many Requests are remembered, so that a repeated Request is not granted twice.
const MAX_ANSWERED: usize = 256;

/// Tasks that are held until a partner says whether it takes them.
struct Offer {
    to: NodeId,
    tasks: Vec<TaskId>,
    /// The partner's queue length if it takes them.
    queue_after: usize,
    until: Time,
}

/// A taker that was accepted when no task was waiting. It gets the next task that arrives.
struct WaitingTaker {
    node: NodeId,
    exchange: ExchangeId,
    until: Time,
}

/// What [`Handover::spare_slots`] allows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SlotAllowance {
    /// The slots that no task needs. This includes the spare slots that are in use.
    pub slots: usize,
    /// No slot may be taken while this many responses wait for the uplink.
    pub sending_limit: usize,
}

/// One node's queue and its exchanges. Emits [`Event::Task`] and [`Event::Fetch`].
pub struct Handover {
    settings: HandoverSettings,
    queue: Queue,
    gossip: LoadGossip,
    reservations: Reservations,
    offers: BTreeMap<ExchangeId, Offer>,
    waiting_takers: VecDeque<WaitingTaker>,
    answered: VecDeque<(NodeId, ExchangeId)>,
    /// Partners that must not be asked before the given time.
    backoffs: BTreeMap<NodeId, Time>,
    partners: Partners,
    pub(crate) nearness: Arc<Nearness>,
    ticks: Periodic,
    rng: ChaCha8Rng,
}

impl Handover {
    pub fn new(now: Time, settings: HandoverSettings, slots: usize, rng: ChaCha8Rng) -> Self {
        Self {
            settings,
            queue: Queue::new(slots),
            gossip: LoadGossip::new(settings),
            reservations: Reservations::default(),
            offers: BTreeMap::new(),
            waiting_takers: VecDeque::new(),
            answered: VecDeque::new(),
            backoffs: BTreeMap::new(),
            partners: Partners::default(),
            nearness: Arc::default(),
            ticks: Periodic::new(now, TICK),
            rng,
        }
    }

    /// Applies the roster's settings. If there are fewer slots than before, running tasks continue.
    pub(crate) fn configure(
        &mut self,
        now: Time,
        me: &NodeId,
        roster: &Roster,
        is_leaving: bool,
        out: &mut Outbox,
    ) {
        // A shield has a queue too, but no other node to share it with.
        let shares = roster.has(me, Role::Proxy) && !is_leaving;
        let policy = if shares { roster.handover.policy } else { HandoverPolicy::Off };
        let settings = HandoverSettings { policy, ..roster.handover };
        let slots = roster.slots.get(me).copied().unwrap_or(usize::MAX);
        (self.settings, self.gossip.settings, self.queue.slots) = (settings, settings, slots);
        self.advance(now, out);
    }

    pub fn set_partners(&mut self, partners: Partners) {
        self.waiting_takers.retain(|waiting| partners.nodes.contains(&waiting.node));
        self.partners = partners;
    }

    /// Sets how many running tasks wait for the uplink, and not for their visitor. A task that
    /// begins counts as such until the next call. Call this before [`Self::finish_task`].
    pub fn set_sending(&mut self, count: usize) {
        self.queue.sending = count;
    }

    /// The tasks that wait on this node itself, plus its reservations. The paper calls this L.
    pub fn queue_length(&self) -> usize {
        self.queue.len() + self.reservations.count()
    }

    pub fn load(&self) -> LoadClass {
        self.settings.load(self.queue_length())
    }

    /// The last known queue length of `node`, if it is a partner.
    pub fn queue_of(&self, node: &NodeId) -> Option<usize> {
        self.partners.nodes.contains(node).then(|| self.gossip.queue(node))
    }

    /// Queues a task. One [`Event::Task`] follows, at once or later.
    pub fn queue_task(&mut self, now: Time, task: Task, out: &mut Outbox) -> TaskId {
        if matches!(task, Task::Handed) {
            self.reservations.handle_arrival();
        }
        let was_heavy = self.load() == LoadClass::Heavy;
        let id = self.queue.add(task, out);
        let can_take = |waiting: &WaitingTaker| {
            now < waiting.until && self.queue.may_move_to(id, &waiting.node)
        };
        let index = self.waiting_takers.iter().position(can_take);
        if let Some(waiting) = index.and_then(|index| self.waiting_takers.remove(index)) {
            self.transfer(&waiting.node, waiting.exchange, &[id], out);
        } else if was_heavy {
            self.offer_arrival(now, id, out);
        }
        self.advance(now, out);
        id
    }

    /// How many responses may begin without becoming tasks. As a task, each of them would begin at
    /// once, whether or not it could move. So a busy server can skip [`Self::queue_task`] for them.
    pub fn spare_slots(&self) -> SlotAllowance {
        let slots = if self.waiting_takers.is_empty() { self.queue.spare_slots() } else { 0 };
        // One more response must not make this node heavy.
        let length_with_one_more = self.queue_length() - self.queue.sending + 1;
        SlotAllowance {
            slots,
            sending_limit: self.settings.heavy.saturating_sub(length_with_one_more),
        }
    }

    /// Sets how many responses now hold one of the [spare slots](Self::spare_slots).
    pub fn set_spare_slots_used(&mut self, count: usize) {
        self.queue.spare_slots_used = count;
    }

    /// The task's last byte has been sent, or its visitor has left.
    pub fn finish_task(&mut self, now: Time, id: TaskId, out: &mut Outbox) {
        self.queue.remove(id);
        self.advance(now, out);
    }

    pub fn handle_load(&mut self, now: Time, from: &NodeId, queue: usize, out: &mut Outbox) {
        self.gossip.record(now, from, queue);
        self.advance(now, out);
    }

    pub fn handle_message(
        &mut self,
        now: Time,
        from: &NodeId,
        message: HandoverMessage,
        out: &mut Outbox,
    ) {
        let HandoverMessage { exchange, queue, step } = message;
        self.gossip.record(now, from, queue);
        match step {
            HandoverStep::RequestToGive { .. } | HandoverStep::RequestToTake { .. }
                if !self.is_new(from, exchange) => {}
            HandoverStep::RequestToGive { tasks } => {
                self.answer_giver(now, from, exchange, tasks, out)
            }
            HandoverStep::RequestToTake { tasks: count } => {
                self.answer_taker(now, from, exchange, count, out)
            }
            HandoverStep::Accept { count } => self.handle_reply(from, exchange, count, out),
            HandoverStep::Reject => {
                self.back_off(from.clone(), now + TICK);
                self.handle_reply(from, exchange, 0, out);
            }
            HandoverStep::Transfer { objects } => {
                self.reservations.confirm(now, from, exchange, objects.len());
                out.emit(Event::Fetch(objects));
            }
        }
        self.advance(now, out);
    }

    pub fn handle_timeout(&mut self, now: Time, out: &mut Outbox) {
        if self.ticks.tick(now) {
            for (_, offer) in self.offers.extract_if(.., |_, offer| offer.until <= now) {
                offer.tasks.into_iter().for_each(|task| self.queue.unhold(task));
                self.backoffs.insert(offer.to, now + NO_REPLY_BACKOFF);
            }
            self.waiting_takers.retain(|waiting| now < waiting.until);
            self.backoffs.retain(|_, until| now < *until);
            // The longest queue may have no movable task, and must not keep every taker waiting.
            for giver in self.reservations.expire(now) {
                self.back_off(giver, now + NO_REPLY_BACKOFF);
            }
            self.gossip.expire(now);
            self.ask_at_tick(now, out);
        }
        self.advance(now, out);
    }

    /// Returns `None` while the pool is idle. The time may be in the past.
    pub fn poll_timeout(&self) -> Option<Time> {
        let is_active = self.settings.policy == HandoverPolicy::Receiver
            || self.gossip.has_entries()
            || !self.offers.is_empty()
            || self.reservations.count() > 0;
        let tick = is_active.then(|| self.ticks.next());
        tick.into_iter().chain(self.gossip.due(self.queue_length())).min()
    }

    pub(crate) fn advance(&mut self, now: Time, out: &mut Outbox) {
        self.adapt(now, out);
        self.queue.begin_next(out);
        self.gossip.announce(now, self.queue_length(), &self.partners.nodes, out);
    }

    /// How many tasks this node must give away to stop being Heavy.
    fn excess(&self) -> usize {
        (self.queue_length() + 1).saturating_sub(self.settings.heavy)
    }

    fn offer(&mut self, now: Time, to: &NodeId, tasks: Vec<TaskId>, out: &mut Outbox) {
        let exchange = ExchangeId(self.rng.random());
        tasks.iter().for_each(|&task| self.queue.hold(task));
        // Count these tasks as the partner's until it replies, so that the next offer goes
        // elsewhere.
        let queue_after = self.gossip.queue(to) + tasks.len();
        self.gossip.record(now, to, queue_after);
        self.send(to, exchange, HandoverStep::RequestToGive { tasks: tasks.len() }, out);
        self.offers.insert(
            exchange,
            Offer { to: to.clone(), tasks, queue_after, until: now + REPLY_TIMEOUT },
        );
    }

    fn ask_for_work(&mut self, now: Time, from: &NodeId, count: usize, out: &mut Outbox) {
        let exchange = ExchangeId(self.rng.random());
        self.reservations.reserve(now, from, exchange, count);
        self.send(from, exchange, HandoverStep::RequestToTake { tasks: count }, out);
    }

    fn answer_giver(
        &mut self,
        now: Time,
        giver: &NodeId,
        exchange: ExchangeId,
        tasks: usize,
        out: &mut Outbox,
    ) {
        let room = self.settings.heavy.saturating_sub(self.queue_length());
        let count = tasks.min(room.max(self.room_to_even_out(giver)));
        if count == 0 || self.settings.policy == HandoverPolicy::Off {
            return self.send(giver, exchange, HandoverStep::Reject, out);
        }
        self.reservations.reserve(now, giver, exchange, count);
        self.send(giver, exchange, HandoverStep::Accept { count }, out);
    }

    fn answer_taker(
        &mut self,
        now: Time,
        taker: &NodeId,
        exchange: ExchangeId,
        count: usize,
        out: &mut Outbox,
    ) {
        let may_give =
            self.settings.policy != HandoverPolicy::Off && self.partners.nodes.contains(taker);
        if self.load() != LoadClass::Heavy || !may_give {
            return self.send(taker, exchange, HandoverStep::Reject, out);
        }
        let tasks = self.queue.candidates_for(taker, count.min(self.excess()));
        self.send(taker, exchange, HandoverStep::Accept { count: tasks.len().max(1) }, out);
        if tasks.is_empty() {
            let until = now + REPLY_TIMEOUT;
            self.waiting_takers.push_back(WaitingTaker { node: taker.clone(), exchange, until });
        } else {
            self.transfer(taker, exchange, &tasks, out);
        }
    }

    /// `node` has replied to a Request of either kind, and agrees to `count` tasks.
    fn handle_reply(
        &mut self,
        node: &NodeId,
        exchange: ExchangeId,
        count: usize,
        out: &mut Outbox,
    ) {
        self.reservations.reduce(node, exchange, count);
        let Some(Offer { to, tasks, .. }) = self.offers.remove(&exchange) else { return };
        let (going, staying) = tasks.split_at(count.min(tasks.len()));
        staying.iter().for_each(|&task| self.queue.unhold(task));
        if self.partners.nodes.contains(&to) && !going.is_empty() {
            self.transfer(&to, exchange, going, out);
        }
        going.iter().for_each(|&task| self.queue.unhold(task));
    }

    fn transfer(&mut self, to: &NodeId, exchange: ExchangeId, tasks: &[TaskId], out: &mut Outbox) {
        let objects =
            tasks.iter().filter_map(|&task| self.queue.hand_over(task, to, out)).collect();
        self.send(to, exchange, HandoverStep::Transfer { objects }, out);
    }

    fn is_new(&mut self, from: &NodeId, exchange: ExchangeId) -> bool {
        if self.answered.iter().any(|(node, known)| *known == exchange && node == from) {
            return false;
        }
        if self.answered.len() == MAX_ANSWERED {
            self.answered.pop_front();
        }
        self.answered.push_back((from.clone(), exchange));
        true
    }

    fn send(&mut self, to: &NodeId, exchange: ExchangeId, step: HandoverStep, out: &mut Outbox) {
        let queue = self.queue_length();
        self.gossip.note_piggybacked(queue);
        out.send(to, Message::Handover(HandoverMessage { exchange, queue, step }));
    }
}
