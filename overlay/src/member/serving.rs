//! What a node that serves HTTP asks of its [`Member`].

use super::Member;
use crate::origin_limit::Outlook;
use crate::{
    Event, Load, Message, NodeId, ObjectId, SearchId, SiteName, Task, TaskId, Time, Wanted,
};

/// A push is split after this many bytes of URLs, so that no message holds up a heartbeat.
const PUSH_BYTES: usize = 16 * 1024;

impl Member {
    /// Looks for a fresh copy at other proxies. One [`Event::Searched`] follows.
    pub fn search(&mut self, now: Time, object: ObjectId) -> SearchId {
        let id = self.search.begin(now, object, &self.proxies, &mut self.out);
        self.settle(now);
        id
    }

    /// Asks every live proxy, this node included, to fetch `objects`.
    pub fn push(&mut self, objects: &[Wanted]) {
        self.proxies.clone().iter().for_each(|proxy| self.push_to(proxy, objects));
    }

    /// Asks `node` to fetch `objects`, if it is a live proxy.
    pub fn push_to(&mut self, node: &NodeId, objects: &[Wanted]) {
        if !self.proxies.contains(node) {
            return;
        }
        let longest = objects.iter().map(|wanted| wanted.url.len()).fold(1, usize::max);
        for part in objects.chunks((PUSH_BYTES / longest).max(1)) {
            if *node == self.me {
                self.events.push_back(Event::Fetch(part.to_vec()));
            } else {
                self.out.send(node, Message::Push(part.to_vec()));
            }
        }
    }

    /// Tells the other nodes, soon, that a request has changed `object` at its origin.
    pub fn outdate(&mut self, object: ObjectId) {
        self.outdated.add(object);
    }

    /// Asks for an [`Event::Silent`] if `peer` stops answering before [`Self::unwatch`].
    pub fn watch(&mut self, now: Time, peer: &NodeId) {
        self.vigil.watch(now, peer);
    }

    pub fn unwatch(&mut self, peer: &NodeId) {
        self.vigil.unwatch(peer);
    }

    pub fn is_silent(&self, peer: &NodeId) -> bool {
        !self.is_up(peer) || self.vigil.is_silent(peer)
    }

    /// Tells `gate` how many requests this node may have at each site's origin, for the next
    /// [`PLACES_LIFE`](crate::PLACES_LIFE). It answers with how many are there. Call this about
    /// every 100 ms.
    pub fn hand_out_places(&mut self, now: Time, gate: impl FnMut(&SiteName, usize) -> usize) {
        let outlook = Outlook { roster: &self.roster, live_proxies: &self.proxies };
        self.places.hand_out(now, outlook, gate, &mut self.out);
    }

    /// Queues a large response. One [`Event::Task`] follows.
    pub fn arrive(&mut self, now: Time, task: Task) -> TaskId {
        let id = self.handover.arrive(now, task, &mut self.out);
        self.settle(now);
        id
    }

    /// Gives a large response a slot, if that leaves nothing to decide. It saves working out
    /// whether the response could move.
    pub fn begin_if_at_ease(&mut self, now: Time) -> Option<TaskId> {
        self.handover.is_at_ease().then(|| self.arrive(now, Task::Fixed))
    }

    /// A task's last byte has gone, or its visitor has.
    pub fn finish(&mut self, now: Time, task: TaskId) {
        self.handover.finish(now, task, &mut self.out);
        self.settle(now);
    }

    /// See [`Handover::set_sending`](crate::Handover::set_sending).
    pub fn set_sending(&mut self, count: usize) {
        self.handover.set_sending(count);
    }

    /// Says, about every 100 ms, whether this node has been out of CPU since the last time.
    pub fn handle_cpu(&mut self, now: Time, is_spent: bool) {
        self.reports.strained =
            self.strain.read(now, is_spent || self.handover.load() == Load::Heavy);
    }

    /// A node's queue length: this node's own, or another's as last heard.
    pub fn queue(&self, node: &NodeId) -> usize {
        if *node == self.me {
            return self.handover.queue_length();
        }
        self.handover.queue_of(node).unwrap_or_else(|| self.reports.queue_of(node))
    }
}
