//! The output of the state machines: messages for other nodes, and events for this node.

use std::collections::VecDeque;

use crate::event::Event;
use crate::names::NodeId;
use crate::protocol::Message;

/// A message and the node that it is for. It may be lost, late or repeated on the way.
#[derive(Clone, Debug, PartialEq)]
pub struct Transmit {
    pub to: NodeId,
    pub message: Message,
}

/// Each machine writes to an outbox, and its driver empties the outbox after each call.
#[derive(Debug, Default)]
pub struct Outbox {
    transmits: VecDeque<Transmit>,
    events: VecDeque<Event>,
}

impl Outbox {
    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        self.transmits.pop_front()
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    pub(crate) fn send(&mut self, to: &NodeId, message: Message) {
        self.transmits.push_back(Transmit { to: to.clone(), message });
    }

    pub(crate) fn emit(&mut self, event: Event) {
        self.events.push_back(event);
    }
}
