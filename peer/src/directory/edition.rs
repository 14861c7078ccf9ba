//! One version of a response as its keeper knows it: who holds it, and who has been sent to them.

use std::collections::VecDeque;
use std::time::Duration;

use floodway_overlay::{Contact, Time};

use super::{Card, Offering};

const MAX_HOLDERS: usize = 64;
/// Holders that one asker is told of.
const REFERRED: usize = 6;
/// Each holder is sent askers for about so many bytes at once, and always one.
const HOLDERS_LOAD: u64 = 2 << 20;
/// To queue for a larger body would take longer than to share its holders.
const LARGEST_QUEUED: u64 = 4 << 20;
/// An asker that has not reported by then counts as a load no longer.
const TAKING_TIME: Duration = Duration::from_secs(5);
const MAX_TAKING: usize = 1024;

pub(super) struct Edition {
    pub card: Card,
    /// When the card had the age that it says.
    pub noted: Time,
    /// Those that have gone longest without an asker come first.
    holders: VecDeque<Contact>,
    taking: VecDeque<(Contact, Time)>,
}

impl Edition {
    pub(super) fn new(now: Time, card: Card) -> Self {
        Self { card, noted: now, holders: VecDeque::new(), taking: VecDeque::new() }
    }

    pub(super) fn age(&self, now: Time) -> Duration {
        self.card.age.saturating_add(now - self.noted)
    }

    pub(super) fn holders(&self) -> usize {
        self.holders.len()
    }

    pub(super) fn add(&mut self, holder: Contact) {
        self.remove(holder);
        self.holders.push_front(holder);
        if self.holders.len() > MAX_HOLDERS {
            // The last of the best provided region, so that a small one keeps its own.
            let alike = |it: &Contact| {
                self.holders.iter().filter(|other| other.region == it.region).count()
            };
            let spare = (0..self.holders.len()).max_by_key(|&place| alike(&self.holders[place]));
            spare.and_then(|place| self.holders.remove(place));
        }
    }

    pub(super) fn remove(&mut self, peer: Contact) {
        self.holders.retain(|holder| holder.point != peer.point);
        self.taking.retain(|(taker, _)| taker.point != peer.point);
    }

    /// Whether another asker would not slow the others. Each that finishes is one more holder, so
    /// keeping askers in line multiplies the holders fastest.
    pub(super) fn has_room(&mut self, now: Time) -> bool {
        while self.taking.pop_front_if(|(_, since)| now - *since >= TAKING_TIME).is_some() {}
        let Some(length) = self.card.length.filter(|&length| length <= LARGEST_QUEUED) else {
            return true;
        };
        (self.taking.len() as u64)
            < self.holders.len() as u64 * (HOLDERS_LOAD / length.max(1)).max(1)
    }

    pub(super) fn send_to(&mut self, now: Time, asker: Contact) -> Offering {
        if self.taking.len() < MAX_TAKING && !self.holders.contains(&asker) {
            self.taking.push_back((asker, now));
        }
        self.offer_to(now, asker)
    }

    /// With holders of the asker's own region, as far as there are any.
    pub(super) fn offer_to(&mut self, now: Time, asker: Contact) -> Offering {
        let mut holders =
            Vec::from_iter(self.holders.iter().copied().filter(|it| it.point != asker.point));
        holders.sort_by_key(|holder| holder.region != asker.region);
        holders.truncate(REFERRED);
        let used =
            &holders[..self.card.chunks().unwrap_or(1).min(self.card.window()).min(holders.len())];
        self.holders.make_contiguous().sort_by_key(|holder| used.contains(holder));
        Offering { card: self.card.older_by(now - self.noted), holders }
    }

    pub(super) fn replica(&self, now: Time) -> Offering {
        Offering {
            card: self.card.older_by(now - self.noted),
            holders: self.holders.clone().into(),
        }
    }
}
