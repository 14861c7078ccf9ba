//! Remembers a few tickets, so that one that is sent over and over counts as one visitor.
//!
//! A ticket is forgotten when another takes its slot. So memory does not grow with the line, and the
//! tickets that come most often are the ones that are remembered.

use std::collections::BTreeMap;

use crate::time::Time;

const SLOTS: u64 = 4096;

#[derive(Default)]
pub(super) struct RecentTickets(BTreeMap<u64, (u64, Time)>);

impl RecentTickets {
    pub(super) fn insert(&mut self, id: u64, until: Time) {
        self.0.insert(id % SLOTS, (id, until));
    }

    pub(super) fn contains(&self, id: u64, now: Time) -> bool {
        self.0.get(&(id % SLOTS)).is_some_and(|&(known, until)| known == id && now < until)
    }
}
