//! The peers that one peer knows on one ring.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use super::contact::{Contact, Point};
use crate::time::Time;

/// The ring breaks only if this many consecutive peers fail at once.
pub(super) const SUCCESSORS: usize = 8;

pub(super) struct RoutingTable {
    me: Point,
    /// With the time of its last `Hello`.
    pub(super) predecessor: Option<(Contact, Time)>,
    /// The nearest first. There are fewer than [`SUCCESSORS`] only if the ring is that small.
    pub(super) successors: Vec<Contact>,
    /// For each `bit`, the first peer that is at least 2^`bit` ahead.
    pub(super) fingers: BTreeMap<u8, Contact>,
}

impl RoutingTable {
    pub(super) fn new(me: Point) -> Self {
        Self { me, predecessor: None, successors: Vec::new(), fingers: BTreeMap::new() }
    }

    pub(super) fn would_be_next(&self, contact: &Contact) -> bool {
        contact.point.is_between(self.me, self.successors.first().map_or(self.me, |it| it.point))
    }

    /// Makes `next` the successor, followed by `further`. Returns whether the list has changed.
    pub(super) fn set_successors(&mut self, next: Contact, further: &[Contact]) -> bool {
        let mut list = vec![next];
        for &contact in further {
            let last = list[list.len() - 1].point;
            if list.len() < SUCCESSORS && contact.point.is_between(last, self.me) {
                list.push(contact);
            }
        }
        std::mem::replace(&mut self.successors, list) != self.successors
    }

    /// Returns whether the peer was among the successors.
    pub(super) fn forget(&mut self, address: SocketAddr) -> bool {
        self.predecessor.take_if(|(it, _)| it.address() == address);
        self.fingers.retain(|_, it| it.address() != address);
        let was_known = self.successors.extract_if(.., |it| it.address() == address).count() > 0;
        if self.successors.is_empty() {
            let known = self.fingers.values().chain(self.predecessor.iter().map(|(it, _)| it));
            self.successors.extend(known.min_by_key(|it| self.me.distance_to(it.point)));
        }
        was_known
    }

    pub(super) fn closest_before(&self, point: Point) -> Option<Contact> {
        let known = self.fingers.values().chain(&self.successors);
        let before = known.filter(|it| it.point.is_between(self.me, point));
        before.max_by_key(|it| self.me.distance_to(it.point)).copied()
    }

    /// The powers of two that reach beyond the successors, and so need a finger.
    pub(super) fn far_bits(&self) -> impl Iterator<Item = u8> + use<> {
        let last = self.successors.get(SUCCESSORS - 1);
        let reach = last.map_or(u64::MAX, |last| self.me.distance_to(last.point));
        (0..64).filter(move |bit| 1 << bit > reach)
    }
}
