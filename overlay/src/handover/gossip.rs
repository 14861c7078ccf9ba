//! The queue lengths that a proxy and its partners tell each other.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::names::NodeId;
use crate::outbox::Outbox;
use crate::protocol::Message;
use crate::roster::{HandoverSettings, LoadClass};
use crate::time::Time;

/// A queue that hovers around a threshold is announced no more often than this.
const MIN_INTERVAL: Duration = Duration::from_millis(10);
/// A node that is not Light repeats its load this often, and counts as idle after [`EXPIRY`]
/// without a message. So a lost message is soon made good, and an idle pool sends nothing.
const REPEAT_PERIOD: Duration = Duration::from_secs(1);
const EXPIRY: Duration = Duration::from_secs(3);
/// Longer than any real queue, and small enough that sums cannot overflow.
const MAX_QUEUE: usize = 1 << 24;

pub(super) struct LoadGossip {
    pub(super) settings: HandoverSettings,
    /// The queue length that this node last announced, and when.
    last_announced: Option<(usize, Time)>,
    /// Since the last announcement, some partner has been sent a length in another load class.
    contradicted: bool,
    heard: BTreeMap<NodeId, (usize, Time)>,
}

impl LoadGossip {
    pub(super) fn new(settings: HandoverSettings) -> Self {
        Self { settings, last_announced: None, contradicted: false, heard: BTreeMap::new() }
    }

    pub(super) fn queue(&self, node: &NodeId) -> usize {
        self.heard.get(node).map_or(0, |(queue, _)| *queue)
    }

    pub(super) fn load(&self, node: &NodeId) -> LoadClass {
        self.settings.load(self.queue(node))
    }

    pub(super) fn record(&mut self, now: Time, node: &NodeId, queue: usize) {
        self.heard.insert(node.clone(), (queue.min(MAX_QUEUE), now));
    }

    pub(super) fn expire(&mut self, now: Time) {
        self.heard.retain(|_, (_, when)| now - *when < EXPIRY);
    }

    pub(super) fn has_entries(&self) -> bool {
        !self.heard.is_empty()
    }

    pub(super) fn announced(&self) -> usize {
        self.last_announced.map_or(0, |(queue, _)| queue)
    }

    /// A hand-over message has told one partner this length. If its load class differs from the
    /// announced class, a new announcement is due, even if the queue goes back before then.
    pub(super) fn note_piggybacked(&mut self, queue: usize) {
        self.contradicted |= self.changes_class(queue);
    }

    fn changes_class(&self, queue: usize) -> bool {
        self.settings.load(queue) != self.settings.load(self.announced())
    }

    pub(super) fn announce(&mut self, now: Time, queue: usize, nodes: &[NodeId], out: &mut Outbox) {
        if self.due(queue).is_some_and(|due| due <= now) {
            (self.last_announced, self.contradicted) = (Some((queue, now)), false);
            nodes.iter().for_each(|node| out.send(node, Message::Load { queue }));
        }
    }

    /// When to announce a queue of this length, if at all.
    pub(super) fn due(&self, queue: usize) -> Option<Time> {
        let after = |span| self.last_announced.map_or(Time::START, |(_, when)| when + span);
        if self.contradicted || self.changes_class(queue) {
            Some(after(MIN_INTERVAL))
        } else {
            (self.settings.load(queue) != LoadClass::Light).then(|| after(REPEAT_PERIOD))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::at;

    #[test]
    fn a_brief_load_class_is_corrected_if_a_partner_was_told_of_it() {
        let (mut gossip, mut out) =
            (LoadGossip::new(HandoverSettings::default()), Outbox::default());
        gossip.announce(at(0), 4, &[], &mut out);
        gossip.announce(at(20), 2, &[], &mut out);
        gossip.note_piggybacked(1);
        assert_eq!(gossip.due(2), None);
        gossip.note_piggybacked(4);
        assert_eq!(gossip.due(2), Some(at(30)));
        gossip.announce(at(30), 2, &[], &mut out);
        assert_eq!(gossip.due(2), None);
    }
}
