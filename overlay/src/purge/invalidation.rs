//! Tells the other nodes which objects a visitor's POST or similar request has just changed.
//!
//! Unlike a purge, this is sent once and not recorded, since any visitor can cause it at any rate.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::names::{NodeId, ObjectId};
use crate::outbox::Outbox;
use crate::protocol::Message;
use crate::time::Time;

/// At most one message is sent in this time, with at most [`MAX_OBJECTS`] objects. Copies of any
/// further objects expire as usual.
const MIN_INTERVAL: Duration = Duration::from_millis(100);
const MAX_OBJECTS: usize = 256;

#[derive(Default)]
pub(crate) struct Invalidations {
    unsent: BTreeSet<ObjectId>,
    not_before: Time,
}

impl Invalidations {
    pub(crate) fn add(&mut self, object: ObjectId) {
        if self.unsent.len() < MAX_OBJECTS {
            self.unsent.insert(object);
        }
    }

    pub(crate) fn handle_timeout<'a>(
        &mut self,
        now: Time,
        others: impl Iterator<Item = &'a NodeId>,
        out: &mut Outbox,
    ) {
        if self.poll_timeout().is_some_and(|due| due <= now) {
            self.not_before = now + MIN_INTERVAL;
            let objects: Vec<_> = std::mem::take(&mut self.unsent).into_iter().collect();
            others.for_each(|node| out.send(node, Message::Invalidate(objects.clone())));
        }
    }

    pub(crate) fn poll_timeout(&self) -> Option<Time> {
        (!self.unsent.is_empty()).then_some(self.not_before)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_changes_costs_ten_bounded_messages_a_second() {
        let (mut invalidations, mut out) = (Invalidations::default(), Outbox::default());
        let node: NodeId = "a".parse().unwrap();
        for n in 0..10_000 {
            invalidations.add(ObjectId::of(&n.to_string()));
            let now = Time::START + Duration::from_micros(100 * n);
            invalidations.handle_timeout(now, [&node].into_iter(), &mut out);
        }
        let sizes: Vec<_> = std::iter::from_fn(|| match out.poll_transmit()?.message {
            Message::Invalidate(objects) => Some(objects.len()),
            _ => None,
        })
        .collect();
        assert_eq!(sizes, [1, 256, 256, 256, 256, 256, 256, 256, 256, 256]);
    }
}
