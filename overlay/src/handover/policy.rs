//! Which node starts an exchange, with whom and when, under each of the five policies.

use rand::seq::IndexedRandom;

use super::{Handover, Offer};
use crate::event::TaskId;
use crate::names::NodeId;
use crate::outbox::Outbox;
use crate::roster::{HandoverPolicy, LoadClass};
use crate::time::Time;

/// An adaptive proxy waits until it can take this many tasks at once. An exchange costs three
/// messages however many tasks it moves, and a full pool has no capacity to spare for them.
const MIN_BATCH: usize = 2;
/// Queues that differ by less than this fraction are not worth a redirect.
const MARGIN: usize = 8;

impl Handover {
    /// The `random` and `sender` policies act when a task arrives at a Heavy proxy.
    pub(super) fn offer_arrival(&mut self, now: Time, task: TaskId, out: &mut Outbox) {
        let mut takers = self.available_partners(now);
        takers.retain(|node| self.queue.may_move_to(task, node));
        let taker = match self.settings.policy {
            HandoverPolicy::Random => takers.choose(&mut self.rng).cloned(),
            HandoverPolicy::Sender => self.lightest(takers),
            HandoverPolicy::Off | HandoverPolicy::Receiver | HandoverPolicy::Adaptive => None,
        };
        if let Some(taker) = taker {
            self.offer(now, &taker, vec![task], out);
        }
    }

    /// The `receiver` policy acts at each tick, whatever the gossip says.
    pub(super) fn ask_at_tick(&mut self, now: Time, out: &mut Outbox) {
        if self.settings.policy == HandoverPolicy::Receiver
            && self.load() == LoadClass::Light
            && let Some(giver) = self.heaviest(self.available_partners(now))
        {
            self.ask_for_work(now, &giver, 1, out);
        }
    }

    /// The `adaptive` policy acts whenever anything changes.
    ///
    /// While the pool as a whole is Light, a giver is sure to find room, so givers ask. Otherwise
    /// all givers would ask the same few nodes and be rejected, while a taker is sure to find work,
    /// so takers ask.
    ///
    /// In a large pool each node has different partners, and so sees a different mean. A giver and
    /// a taker could then each wait for the other, so there a giver always asks.
    pub(super) fn adapt(&mut self, now: Time, out: &mut Outbox) {
        if self.settings.policy != HandoverPolicy::Adaptive {
            return;
        }
        self.even_out(now, out);
        match (self.pool_load(), self.load()) {
            (LoadClass::Light, LoadClass::Heavy) => self.give_work(now, out),
            (_, LoadClass::Heavy) if !self.partners.are_all => self.give_work(now, out),
            (LoadClass::Normal | LoadClass::Heavy, LoadClass::Light) => self.take_work(now, out),
            _ => {}
        }
    }

    /// With slots to spare, a task begins at once even on a full uplink, and can then never move.
    /// So it is offered now to any partner with a clearly shorter queue, even a Heavy one. Otherwise
    /// each partner would take a few tasks of a burst, and this node all the rest.
    fn even_out(&mut self, now: Time, out: &mut Outbox) {
        if self.queue.sending < self.settings.heavy || self.queue.free_slots() == 0 {
            return;
        }
        // A partner's reply to one offer does not count the later ones that are on their way.
        for Offer { to, queue_after, .. } in self.offers.values() {
            self.gossip.record(now, to, self.gossip.queue(to).max(*queue_after));
        }
        for task in Vec::from_iter(self.queue.candidates()) {
            let own = self.queue_length() - self.queue.held();
            let mut takers = self.available_partners(now);
            takers.retain(|node| {
                self.gossip.queue(node) + 1 < own - own / MARGIN
                    && self.queue.may_move_to(task, node)
            });
            if let Some(taker) = self.lightest(takers) {
                self.offer(now, &taker, vec![task], out);
            }
        }
    }

    /// How many tasks this node takes from `giver` beyond its own Heavy mark: those that would begin
    /// at once here, and leave this queue no longer than the giver's.
    pub(super) fn room_to_even_out(&self, giver: &NodeId) -> usize {
        if self.settings.policy != HandoverPolicy::Adaptive {
            return 0;
        }
        let free = self.queue.free_slots().saturating_sub(self.reservations.count());
        free.min(self.gossip.queue(giver).saturating_sub(self.queue_length()) / 2)
    }

    /// The load class of the mean queue of this node and its partners. This node's queue counts as
    /// no longer than it has announced. Otherwise it would wait for takers that see no reason to
    /// ask.
    fn pool_load(&self) -> LoadClass {
        let own = self.queue_length().min(self.gossip.announced());
        let queues = self.partners.nodes.iter().map(|node| self.gossip.queue(node));
        self.settings
            .load(queues.fold(own, usize::saturating_add) / (self.partners.nodes.len() + 1))
    }

    fn give_work(&mut self, now: Time, out: &mut Outbox) {
        let offered: usize = self.offers.values().map(|offer| offer.tasks.len()).sum();
        let excess = self.excess().saturating_sub(offered);
        let mut takers = self.available_partners(now);
        takers.retain(|node| {
            self.gossip.load(node) == LoadClass::Light
                && !self.queue.candidates_for(node, 1).is_empty()
        });
        if excess > 0
            && let Some(taker) = self.lightest(takers)
        {
            let room = self.settings.room(self.gossip.queue(&taker)).max(1);
            self.offer(now, &taker, self.queue.candidates_for(&taker, excess.min(room)), out);
        }
    }

    fn take_work(&mut self, now: Time, out: &mut Outbox) {
        let room = self.settings.room(self.queue_length()).max(1);
        if room < MIN_BATCH && self.queue_length() > 0 {
            return;
        }
        let mut givers = self.available_partners(now);
        givers.retain(|node| {
            self.gossip.load(node) == LoadClass::Heavy
                && !self.reservations.awaits_transfer_from(node)
        });
        if let Some(giver) = self.heaviest(givers) {
            self.ask_for_work(now, &giver, room, out);
        }
    }

    /// Only `adaptive` needs a back-off, since it would ask again at once. Arrivals or ticks limit
    /// the other policies.
    pub(super) fn back_off(&mut self, node: NodeId, until: Time) {
        if self.settings.policy == HandoverPolicy::Adaptive {
            self.backoffs.insert(node, until);
        }
    }

    fn available_partners(&self, now: Time) -> Vec<NodeId> {
        let is_available =
            |node: &&NodeId| self.backoffs.get(*node).is_none_or(|until| *until <= now);
        self.partners.nodes.iter().filter(is_available).cloned().collect()
    }

    fn lightest(&mut self, nodes: Vec<NodeId>) -> Option<NodeId> {
        let least = nodes.iter().map(|node| self.gossip.queue(node)).min()?;
        self.any_with_queue(nodes, least)
    }

    fn heaviest(&mut self, nodes: Vec<NodeId>) -> Option<NodeId> {
        let most = nodes.iter().map(|node| self.gossip.queue(node)).max()?;
        self.any_with_queue(nodes, most)
    }

    /// Chooses among the `nodes` with this queue length: the nearest, and among those at random.
    /// Otherwise every node would choose the same partner.
    fn any_with_queue(&mut self, mut nodes: Vec<NodeId>, queue: usize) -> Option<NodeId> {
        nodes.retain(|node| self.gossip.queue(node) == queue);
        self.nearness.take_nearest(&mut nodes).choose(&mut self.rng).cloned()
    }
}
