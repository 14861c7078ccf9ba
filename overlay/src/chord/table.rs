//! Whom a peer knows on one ring.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use super::contact::{Contact, Point};
use crate::time::Time;

/// So many neighbours in a row must fail at once to break the ring.
pub(super) const SUCCESSORS: usize = 8;

pub(super) struct RoutingTable {
    me: Point,
    /// With when it last said so.
    pub(super) predecessor: Option<(Contact, Time)>,
    /// The nearest first. There are fewer only where the ring is that small.
    pub(super) successors: Vec<Contact>,
    /// The first peer from each power of two ahead.
    pub(super) fingers: BTreeMap<u8, Contact>,
}

impl RoutingTable {
    pub(super) fn new(me: Point) -> Self {
        Self { me, predecessor: None, successors: Vec::new(), fingers: BTreeMap::new() }
    }

    pub(super) fn would_be_next(&self, contact: &Contact) -> bool {
        contact.point.is_between(self.me, self.successors.first().map_or(self.me, |it| it.point))
    }

    /// Takes `next` as the successor, and `further` as those behind it. Says whether that is news.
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

    /// Says whether it was among the successors.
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
