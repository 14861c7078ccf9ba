//! Tells the other nodes which objects a visitor's POST or the like has just changed.
//!
//! Unlike a purge this is a courtesy, sent once and not recorded: anyone can cause it, at any rate.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::{Message, NodeId, ObjectId, Outbox, Time};

/// At most one message in this time, of at most this many objects. Others age out by themselves.
const PAUSE: Duration = Duration::from_millis(100);
const MAX_OBJECTS: usize = 256;

#[derive(Default)]
pub(crate) struct Outdated {
    untold: BTreeSet<ObjectId>,
    not_before: Time,
}

impl Outdated {
    pub(crate) fn add(&mut self, object: ObjectId) {
        if self.untold.len() < MAX_OBJECTS {
            self.untold.insert(object);
        }
    }

    pub(crate) fn handle_timeout<'a>(
        &mut self,
        now: Time,
        peers: impl Iterator<Item = &'a NodeId>,
        out: &mut Outbox,
    ) {
        if self.poll_timeout().is_some_and(|due| due <= now) {
            self.not_before = now + PAUSE;
            let objects: Vec<_> = std::mem::take(&mut self.untold).into_iter().collect();
            peers.for_each(|peer| out.send(peer, Message::Outdated(objects.clone())));
        }
    }

    pub(crate) fn poll_timeout(&self) -> Option<Time> {
        (!self.untold.is_empty()).then_some(self.not_before)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_changes_costs_ten_bounded_messages_a_second() {
        let (mut outdated, mut out) = (Outdated::default(), Outbox::default());
        let peer: NodeId = "a".parse().unwrap();
        for n in 0..10_000 {
            outdated.add(ObjectId::of(&n.to_string()));
            let now = Time::START + Duration::from_micros(100 * n);
            outdated.handle_timeout(now, [&peer].into_iter(), &mut out);
        }
        let sizes: Vec<_> = std::iter::from_fn(|| match out.poll_transmit()?.message {
            Message::Outdated(objects) => Some(objects.len()),
            _ => None,
        })
        .collect();
        assert_eq!(sizes, [1, 256, 256, 256, 256, 256, 256, 256, 256, 256]);
    }
}
