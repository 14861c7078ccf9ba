//! Hand-over: moves large responses from busy proxies to idle ones (Ito 2009).
//!
//! An exchange is a Request from either side, an Accept or a Reject, and a Transfer from the side
//! that gives. Only the giver ever moves a task, so a lost message leaves it where it was. All that
//! the taker stakes is a promised place, which expires.

mod load;
mod policy;
mod promises;
mod queue;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use rand::RngExt;
use rand_chacha::ChaCha8Rng;
use serde::{Deserialize, Serialize};

use self::load::Gossip;
use self::promises::Promises;
use self::queue::Queue;
pub use self::queue::{Task, TaskId, Turn};
use crate::placement::Nearness;
use crate::time::Every;
use crate::{Balance, Event, Load, Message, NodeId, Outbox, Policy, Time, Wanted};

const TICK: Duration = Duration::from_millis(50);
/// How long an offered task is held for an answer, and a taker's Request waits for a task.
const REPLY_TIME: Duration = Duration::from_millis(500);
/// A peer that gave no answer is not asked again for this long, by when it is down if it is dead.
const SILENCE_PENALTY: Duration = Duration::from_secs(3);
/// Requests that are remembered, so that a repeated one is not granted twice.
const REMEMBERED: usize = 256;

/// Names one exchange.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Deal(u64);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct HandoverMessage {
    deal: Deal,
    /// The sender's queue length, which is fresher than gossip.
    queue: usize,
    step: Step,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum Step {
    RequestToGive { tasks: usize },
    RequestToTake { places: usize },
    Accept { count: usize },
    Reject,
    Transfer { objects: Vec<Wanted> },
}

impl HandoverMessage {
    pub const KINDS: [&str; 4] = ["request", "accept", "reject", "transfer"];

    /// One of [`Self::KINDS`].
    pub fn kind(&self) -> &'static str {
        Self::KINDS[match self.step {
            Step::RequestToGive { .. } | Step::RequestToTake { .. } => 0,
            Step::Accept { .. } => 1,
            Step::Reject => 2,
            Step::Transfer { .. } => 3,
        }]
    }
}

/// The proxies that hear of a node's load, and the only ones to and from which its tasks move.
#[derive(Debug, Default)]
pub struct Partners {
    pub nodes: Vec<NodeId>,
    /// There is no other live proxy, so they all see the same queues.
    pub are_all: bool,
}

/// Tasks that are held until a peer says whether it takes them.
struct Offer {
    to: NodeId,
    tasks: Vec<TaskId>,
    until: Time,
}

/// A taker that was accepted when nothing was waiting, and gets the next task to arrive.
struct Claim {
    by: NodeId,
    deal: Deal,
    until: Time,
}

/// One node's queue and its dealings. It emits [`Event::Task`] and [`Event::Fetch`].
pub struct Handover {
    balance: Balance,
    queue: Queue,
    gossip: Gossip,
    promises: Promises,
    offers: BTreeMap<Deal, Offer>,
    claims: VecDeque<Claim>,
    answered: VecDeque<(NodeId, Deal)>,
    /// Peers that are not to be asked before a time.
    left_alone: BTreeMap<NodeId, Time>,
    partners: Partners,
    pub(crate) nearness: Arc<Nearness>,
    ticks: Every,
    rng: ChaCha8Rng,
}

impl Handover {
    pub fn new(now: Time, balance: Balance, slots: usize, rng: ChaCha8Rng) -> Self {
        Self {
            balance,
            queue: Queue::new(slots),
            gossip: Gossip::new(balance),
            promises: Promises::default(),
            offers: BTreeMap::new(),
            claims: VecDeque::new(),
            answered: VecDeque::new(),
            left_alone: BTreeMap::new(),
            partners: Partners::default(),
            nearness: Arc::default(),
            ticks: Every::new(now, TICK),
            rng,
        }
    }

    /// With fewer slots than before, the tasks that have begun go on.
    pub(crate) fn tune(&mut self, now: Time, balance: Balance, slots: usize, out: &mut Outbox) {
        (self.balance, self.gossip.balance, self.queue.slots) = (balance, balance, slots);
        self.settle(now, out);
    }

    pub fn set_partners(&mut self, partners: Partners) {
        self.claims.retain(|claim| partners.nodes.contains(&claim.by));
        self.partners = partners;
    }

    /// How many of the tasks that have begun wait for the uplink, and not for their visitor. One
    /// that begins is taken to, until this is called again. Call it before [`Self::finish`].
    pub fn set_sending(&mut self, count: usize) {
        self.queue.sending = count;
    }

    /// L: the tasks that wait on this node itself, and the places that it has promised.
    pub fn queue_length(&self) -> usize {
        self.queue.len() + self.promises.places()
    }

    pub fn load(&self) -> Load {
        self.balance.load(self.queue_length())
    }

    /// A peer's queue length as last heard, if it is a partner.
    pub fn queue_of(&self, peer: &NodeId) -> Option<usize> {
        self.partners.nodes.contains(peer).then(|| self.gossip.queue(peer))
    }

    /// Takes a task. One [`Event::Task`] follows, at once or later.
    pub fn arrive(&mut self, now: Time, task: Task, out: &mut Outbox) -> TaskId {
        if matches!(task, Task::Handed) {
            self.promises.redeem();
        }
        let was_heavy = self.load() == Load::Heavy;
        let id = self.queue.add(task, out);
        let claims = |claim: &Claim| now < claim.until && self.queue.may_go(id, &claim.by);
        if let Some(claim) =
            self.claims.iter().position(claims).and_then(|at| self.claims.remove(at))
        {
            self.transfer(&claim.by, claim.deal, &[id], out);
        } else if was_heavy {
            self.offer_arrival(now, id, out);
        }
        self.settle(now, out);
        id
    }

    /// Whether a task that arrived now would begin at once, movable or not.
    pub fn is_at_ease(&self) -> bool {
        self.queue.has_a_free_slot()
            && self.claims.is_empty()
            && self.balance.load(self.queue_length() + 1) != Load::Heavy
    }

    /// The task's last byte has gone, or its visitor has.
    pub fn finish(&mut self, now: Time, id: TaskId, out: &mut Outbox) {
        self.queue.remove(id);
        self.settle(now, out);
    }

    pub fn handle_load(&mut self, now: Time, from: &NodeId, queue: usize, out: &mut Outbox) {
        self.gossip.hear(now, from, queue);
        self.settle(now, out);
    }

    pub fn handle_message(
        &mut self,
        now: Time,
        from: &NodeId,
        message: HandoverMessage,
        out: &mut Outbox,
    ) {
        let HandoverMessage { deal, queue, step } = message;
        self.gossip.hear(now, from, queue);
        match step {
            Step::RequestToGive { .. } | Step::RequestToTake { .. } if !self.is_new(from, deal) => {
            }
            Step::RequestToGive { tasks } => self.answer_giver(now, from, deal, tasks, out),
            Step::RequestToTake { places } => self.answer_taker(now, from, deal, places, out),
            Step::Accept { count } => self.conclude(from, deal, count, out),
            Step::Reject => {
                self.back_off(from.clone(), now + TICK);
                self.conclude(from, deal, 0, out);
            }
            Step::Transfer { objects } => {
                self.promises.confirm(now, from, deal, objects.len());
                out.emit(Event::Fetch(objects));
            }
        }
        self.settle(now, out);
    }

    pub fn handle_timeout(&mut self, now: Time, out: &mut Outbox) {
        if self.ticks.take_turn(now) {
            for (_, offer) in self.offers.extract_if(.., |_, offer| offer.until <= now) {
                offer.tasks.into_iter().for_each(|task| self.queue.release(task));
                self.left_alone.insert(offer.to, now + SILENCE_PENALTY);
            }
            self.claims.retain(|claim| now < claim.until);
            self.left_alone.retain(|_, until| now < *until);
            // The longest queue may hold nothing that can move, and must not tie up every taker.
            for giver in self.promises.expire(now) {
                self.back_off(giver, now + SILENCE_PENALTY);
            }
            self.gossip.forget(now);
            self.ask_at_tick(now, out);
        }
        self.settle(now, out);
    }

    /// `None` while the pool is idle. The time may have passed already.
    pub fn poll_timeout(&self) -> Option<Time> {
        let is_astir = self.balance.policy == Policy::Receiver
            || self.gossip.remembers_anything()
            || !self.offers.is_empty()
            || self.promises.places() > 0;
        let tick = is_astir.then(|| self.ticks.next());
        tick.into_iter().chain(self.gossip.due(self.queue_length())).min()
    }

    fn settle(&mut self, now: Time, out: &mut Outbox) {
        self.adapt(now, out);
        self.queue.begin_next(out);
        self.gossip.announce(now, self.queue_length(), &self.partners.nodes, out);
    }

    /// How many tasks this node must give to be Heavy no more.
    fn spare(&self) -> usize {
        (self.queue_length() + 1).saturating_sub(self.balance.heavy)
    }

    fn offer(&mut self, now: Time, to: &NodeId, tasks: Vec<TaskId>, out: &mut Outbox) {
        let deal = Deal(self.rng.random());
        tasks.iter().for_each(|&task| self.queue.hold(task));
        // Until it answers, the peer is taken to have them, so that the next go elsewhere.
        self.gossip.hear(now, to, self.gossip.queue(to) + tasks.len());
        self.send(to, deal, Step::RequestToGive { tasks: tasks.len() }, out);
        self.offers.insert(deal, Offer { to: to.clone(), tasks, until: now + REPLY_TIME });
    }

    fn ask_for_work(&mut self, now: Time, from: &NodeId, places: usize, out: &mut Outbox) {
        let deal = Deal(self.rng.random());
        self.promises.make(now, from, deal, places);
        self.send(from, deal, Step::RequestToTake { places }, out);
    }

    fn answer_giver(
        &mut self,
        now: Time,
        giver: &NodeId,
        deal: Deal,
        tasks: usize,
        out: &mut Outbox,
    ) {
        let count = tasks.min(self.balance.heavy.saturating_sub(self.queue_length()));
        if count == 0 || self.balance.policy == Policy::Off {
            return self.send(giver, deal, Step::Reject, out);
        }
        self.promises.make(now, giver, deal, count);
        self.send(giver, deal, Step::Accept { count }, out);
    }

    fn answer_taker(
        &mut self,
        now: Time,
        taker: &NodeId,
        deal: Deal,
        places: usize,
        out: &mut Outbox,
    ) {
        let willing = self.balance.policy != Policy::Off && self.partners.nodes.contains(taker);
        if self.load() != Load::Heavy || !willing {
            return self.send(taker, deal, Step::Reject, out);
        }
        let tasks = self.queue.candidates_for(taker, places.min(self.spare()));
        self.send(taker, deal, Step::Accept { count: tasks.len().max(1) }, out);
        if tasks.is_empty() {
            self.claims.push_back(Claim { by: taker.clone(), deal, until: now + REPLY_TIME });
        } else {
            self.transfer(taker, deal, &tasks, out);
        }
    }

    /// The peer has answered our Request, whichever kind it was, for `count` tasks.
    fn conclude(&mut self, peer: &NodeId, deal: Deal, count: usize, out: &mut Outbox) {
        self.promises.reduce(peer, deal, count);
        let Some(Offer { to, tasks, .. }) = self.offers.remove(&deal) else { return };
        let (going, staying) = tasks.split_at(count.min(tasks.len()));
        staying.iter().for_each(|&task| self.queue.release(task));
        if self.partners.nodes.contains(&to) && !going.is_empty() {
            self.transfer(&to, deal, going, out);
        }
        going.iter().for_each(|&task| self.queue.release(task));
    }

    fn transfer(&mut self, to: &NodeId, deal: Deal, tasks: &[TaskId], out: &mut Outbox) {
        let objects =
            tasks.iter().filter_map(|&task| self.queue.hand_over(task, to, out)).collect();
        self.send(to, deal, Step::Transfer { objects }, out);
    }

    fn is_new(&mut self, from: &NodeId, deal: Deal) -> bool {
        if self.answered.iter().any(|(peer, known)| *known == deal && peer == from) {
            return false;
        }
        if self.answered.len() == REMEMBERED {
            self.answered.pop_front();
        }
        self.answered.push_back((from.clone(), deal));
        true
    }

    fn send(&mut self, to: &NodeId, deal: Deal, step: Step, out: &mut Outbox) {
        let queue = self.queue_length();
        self.gossip.mention(queue);
        out.send(to, Message::Handover(HandoverMessage { deal, queue, step }));
    }
}
