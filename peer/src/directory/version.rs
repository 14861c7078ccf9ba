//! One version of a response as its keeper knows it: the peers that hold it, and the peers that are
//! getting it from them.

use std::collections::VecDeque;
use std::time::Duration;

use floodway_overlay::chord::Contact;
use floodway_overlay::time::Time;

use super::message::Offer;
use super::meta::ResponseMeta;

const MAX_HOLDERS: usize = 64;
/// Holders that one asker is told of.
const HOLDERS_PER_OFFER: usize = 6;
/// Each holder is given receivers for about this many bytes at once, and always at least one.
const BYTES_PER_HOLDER: u64 = 2 << 20;
/// For a larger body, waiting in a queue would take longer than sharing the holders' bandwidth.
const MAX_QUEUED_LENGTH: u64 = 4 << 20;
/// A receiver that has not reported after this time no longer counts as load.
const TRANSFER_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_RECEIVERS: usize = 1024;

pub(super) struct Version {
    pub meta: ResponseMeta,
    /// When the response had the age that `meta` states.
    pub measured_at: Time,
    /// The holders that have gone longest without a receiver come first.
    holders: VecDeque<Contact>,
    receivers: VecDeque<(Contact, Time)>,
}

impl Version {
    pub(super) fn new(now: Time, meta: ResponseMeta) -> Self {
        Self { meta, measured_at: now, holders: VecDeque::new(), receivers: VecDeque::new() }
    }

    pub(super) fn age(&self, now: Time) -> Duration {
        self.meta.age.saturating_add(now - self.measured_at)
    }

    pub(super) fn holders(&self) -> usize {
        self.holders.len()
    }

    pub(super) fn add(&mut self, holder: Contact) {
        self.remove(holder);
        self.holders.push_front(holder);
        if self.holders.len() > MAX_HOLDERS {
            // Drop the last holder of the region that has the most, so that a small region keeps
            // its holders.
            let in_same_region = |it: &Contact| {
                self.holders.iter().filter(|other| other.region == it.region).count()
            };
            let surplus =
                (0..self.holders.len()).max_by_key(|&index| in_same_region(&self.holders[index]));
            surplus.and_then(|index| self.holders.remove(index));
        }
    }

    pub(super) fn remove(&mut self, peer: Contact) {
        self.holders.retain(|holder| holder.point != peer.point);
        self.receivers.retain(|(receiver, _)| receiver.point != peer.point);
    }

    /// Whether one more receiver would not slow the others. Each receiver that finishes becomes a
    /// holder, so making the rest wait multiplies the holders fastest.
    pub(super) fn has_room(&mut self, now: Time) -> bool {
        while self.receivers.pop_front_if(|(_, since)| now - *since >= TRANSFER_TIMEOUT).is_some() {
        }
        let Some(length) = self.meta.length.filter(|&length| length <= MAX_QUEUED_LENGTH) else {
            return true;
        };
        (self.receivers.len() as u64)
            < self.holders.len() as u64 * (BYTES_PER_HOLDER / length.max(1)).max(1)
    }

    /// Makes an offer, and counts the asker as load on the holders.
    pub(super) fn assign(&mut self, now: Time, asker: Contact) -> Offer {
        if self.receivers.len() < MAX_RECEIVERS && !self.holders.contains(&asker) {
            self.receivers.push_back((asker, now));
        }
        self.offer_to(now, asker)
    }

    /// Makes an offer that prefers holders in the asker's own region.
    pub(super) fn offer_to(&mut self, now: Time, asker: Contact) -> Offer {
        let mut holders =
            Vec::from_iter(self.holders.iter().copied().filter(|it| it.point != asker.point));
        holders.sort_by_key(|holder| holder.region != asker.region);
        holders.truncate(HOLDERS_PER_OFFER);
        let used =
            &holders[..self.meta.chunks().unwrap_or(1).min(self.meta.window()).min(holders.len())];
        self.holders.make_contiguous().sort_by_key(|holder| used.contains(holder));
        Offer { meta: self.meta.older_by(now - self.measured_at), holders }
    }

    pub(super) fn replica(&self, now: Time) -> Offer {
        Offer {
            meta: self.meta.older_by(now - self.measured_at),
            holders: self.holders.clone().into(),
        }
    }
}
