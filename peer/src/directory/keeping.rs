//! A peer's part as the keeper of the keys that the ring gives it, and as a stand-in for others.

use std::collections::BTreeSet;
use std::time::Duration;

use floodway_overlay::{Contact, ObjectId, Point, Time};
use lru::LruCache;

use super::listing::Listing;
use super::{Body, Group, Offering};

/// The successors that get a replica, and take over in turn.
const STAND_INS: usize = 2;
/// The least recently used make way beyond either.
const MAX_LISTINGS: usize = 16_384;
const MAX_BYTES: usize = 32 << 20;
const TICK: Duration = Duration::from_millis(250);
const REPLICAS_A_TICK: usize = 64;

pub(super) struct Keeping {
    listings: LruCache<ObjectId, Listing>,
    bytes: usize,
    with_waiters: BTreeSet<ObjectId>,
    unreplicated: BTreeSet<ObjectId>,
    /// As they were when the replicas were last thought over.
    predecessor: Option<Contact>,
    stand_ins: Vec<Contact>,
    next_tick: Time,
}

impl Keeping {
    pub(super) fn new() -> Self {
        let (bytes, with_waiters, unreplicated, predecessor, stand_ins, next_tick) =
            Default::default();
        Self {
            listings: LruCache::unbounded(),
            bytes,
            with_waiters,
            unreplicated,
            predecessor,
            stand_ins,
            next_tick,
        }
    }

    pub(super) fn due(&self) -> Option<Time> {
        (!self.with_waiters.is_empty() || !self.unreplicated.is_empty()).then_some(self.next_tick)
    }
}

impl Group {
    /// Changes a key's listing, and answers the askers who can be answered then.
    pub(super) fn keep(&mut self, now: Time, key: ObjectId, change: impl FnOnce(&mut Listing)) {
        let Keeping { listings, bytes, with_waiters, unreplicated, .. } = &mut self.keeping;
        let listing = listings.get_or_insert_mut(key, Listing::default);
        *bytes -= listing.weight();
        change(listing);
        let verdicts = listing.verdicts(now);
        *bytes += listing.weight();
        match listing.has_waiters() {
            true => with_waiters.insert(key),
            false => with_waiters.remove(&key),
        };
        while (listings.len() > MAX_LISTINGS || *bytes > MAX_BYTES)
            && let Some((key, listing)) = listings.pop_lru()
        {
            *bytes -= listing.weight();
            with_waiters.remove(&key);
            unreplicated.remove(&key);
        }
        for (asker, verdict) in verdicts {
            self.send(asker.peer, Body::Verdict { ticket: asker.ticket, verdict });
        }
    }

    pub(super) fn replicate_soon(&mut self, key: ObjectId) {
        self.keeping.unreplicated.insert(key);
    }

    /// One from a successor is on its way back to a keeper that may be new, and may not know yet that
    /// it is one. So it goes on until it meets a peer that has it.
    pub(super) fn take_replica(
        &mut self,
        now: Time,
        from: Contact,
        key: ObjectId,
        replica: Vec<Offering>,
    ) {
        let is_handed_back = is_in_range(key, Some(from), self.me);
        let is_news = !self.keeping.listings.contains(&key);
        if is_handed_back && (is_news || is_in_range(key, self.ring.predecessor(), self.me)) {
            self.replicate_soon(key);
        }
        self.keep(now, key, |listing| listing.take_replica(now, replica, is_handed_back));
    }

    /// New stand-ins need this peer's own listings, and a new predecessor all the others.
    pub(super) fn follow_the_ring(&mut self) {
        let (keeping, successors) = (&mut self.keeping, self.ring.successors());
        let stand_ins = &successors[..STAND_INS.min(successors.len())];
        let predecessor = self.ring.predecessor().or(keeping.predecessor);
        if predecessor != keeping.predecessor || stand_ins != keeping.stand_ins {
            let is_concerned = |key: &ObjectId| {
                predecessor != keeping.predecessor || is_in_range(*key, predecessor, self.me)
            };
            keeping
                .unreplicated
                .extend(keeping.listings.iter().map(|(&key, _)| key).filter(is_concerned));
            (keeping.predecessor, keeping.stand_ins) = (predecessor, stand_ins.into());
        }
    }

    pub(super) fn tick_as_keeper(&mut self, now: Time) {
        if self.keeping.due().is_none_or(|due| now < due) {
            return;
        }
        self.keeping.next_tick = now + TICK;
        self.keeping.with_waiters.clone().into_iter().for_each(|key| self.keep(now, key, |_| {}));
        for _ in 0..REPLICAS_A_TICK {
            let Some(key) = self.keeping.unreplicated.pop_first() else { break };
            let replica = self.keeping.listings.peek(&key).map_or(Vec::new(), |it| it.replica(now));
            let to = match is_in_range(key, self.ring.predecessor(), self.me) {
                true => self.keeping.stand_ins.clone(),
                false => Vec::from_iter(self.ring.predecessor()),
            };
            to.into_iter()
                .for_each(|to| self.send(to, Body::Replica { key, replica: replica.clone() }));
        }
    }
}

/// Whether `key` falls to `me`, if the peer before is `predecessor`.
fn is_in_range(key: ObjectId, predecessor: Option<Contact>, me: Contact) -> bool {
    let point = Point::from(key);
    predecessor.is_none_or(|before| point == me.point || point.is_between(before.point, me.point))
}
