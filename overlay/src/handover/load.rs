//! How loaded each node is, as far as gossip has told.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::{Balance, Load, Message, NodeId, Outbox, Time};

/// A queue that trembles at a threshold is announced no more often than this.
const PAUSE: Duration = Duration::from_millis(10);
/// A node that is not Light says so this often, and is taken for idle after [`MEMORY`] of silence.
/// So a lost message is mended, and an idle pool says nothing.
const REPEAT: Duration = Duration::from_secs(1);
const MEMORY: Duration = Duration::from_secs(3);

pub(super) struct Gossip {
    pub(super) balance: Balance,
    /// What this node last announced, and when.
    told: Option<(Load, Time)>,
    heard: BTreeMap<NodeId, (usize, Time)>,
}

impl Gossip {
    pub(super) fn new(balance: Balance) -> Self {
        Self { balance, told: None, heard: BTreeMap::new() }
    }

    pub(super) fn queue(&self, node: &NodeId) -> usize {
        self.heard.get(node).map_or(0, |(queue, _)| *queue)
    }

    pub(super) fn load(&self, node: &NodeId) -> Load {
        self.balance.load(self.queue(node))
    }

    pub(super) fn hear(&mut self, now: Time, node: &NodeId, queue: usize) {
        self.heard.insert(node.clone(), (queue, now));
    }

    pub(super) fn forget(&mut self, now: Time) {
        self.heard.retain(|_, (_, when)| now - *when < MEMORY);
    }

    pub(super) fn remembers_anything(&self) -> bool {
        !self.heard.is_empty()
    }

    pub(super) fn announce(&mut self, now: Time, queue: usize, peers: &[NodeId], out: &mut Outbox) {
        if self.due(queue).is_some_and(|due| due <= now) {
            self.told = Some((self.balance.load(queue), now));
            peers.iter().for_each(|peer| out.send(peer, Message::Load { queue }));
        }
    }

    /// When a queue of this length is to be announced.
    pub(super) fn due(&self, queue: usize) -> Option<Time> {
        match (self.told, self.balance.load(queue)) {
            (None | Some((Load::Light, _)), Load::Light) => None,
            (None, _) => Some(Time::START),
            (Some((told, when)), load) => Some(when + if told == load { REPEAT } else { PAUSE }),
        }
    }
}
