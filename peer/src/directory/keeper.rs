//! A peer as the keeper of the keys that the ring gives it, and as a backup for other keepers.

use std::collections::BTreeSet;
use std::time::Duration;

use floodway_overlay::chord::{Contact, Point};
use floodway_overlay::names::ObjectId;
use floodway_overlay::time::Time;
use lru::LruCache;

use super::Directory;
use super::entry::Entry;
use super::message::{Offer, Payload};

/// How many successors get a replica. They take over in their order on the ring.
const BACKUPS: usize = 2;
/// Beyond either limit, the least recently used entries are dropped.
const MAX_ENTRIES: usize = 16_384;
const MAX_BYTES: usize = 32 << 20;
const TICK: Duration = Duration::from_millis(250);
const REPLICAS_PER_TICK: usize = 64;

pub(super) struct Keeper {
    entries: LruCache<ObjectId, Entry>,
    bytes: usize,
    with_waiters: BTreeSet<ObjectId>,
    unreplicated: BTreeSet<ObjectId>,
    /// The neighbours on the ring, as they were when replication was last planned.
    predecessor: Option<Contact>,
    backups: Vec<Contact>,
    next_tick: Time,
}

impl Keeper {
    pub(super) fn new() -> Self {
        let (bytes, with_waiters, unreplicated, predecessor, backups, next_tick) =
            Default::default();
        Self {
            entries: LruCache::unbounded(),
            bytes,
            with_waiters,
            unreplicated,
            predecessor,
            backups,
            next_tick,
        }
    }

    pub(super) fn due(&self) -> Option<Time> {
        (!self.with_waiters.is_empty() || !self.unreplicated.is_empty()).then_some(self.next_tick)
    }
}

impl Directory {
    /// Changes a key's entry, and answers the queries that can be answered then.
    pub(super) fn update_entry(
        &mut self,
        now: Time,
        key: ObjectId,
        change: impl FnOnce(&mut Entry),
    ) {
        let Keeper { entries, bytes, with_waiters, unreplicated, .. } = &mut self.keeper;
        let entry = entries.get_or_insert_mut(key, Entry::default);
        *bytes -= entry.weight();
        change(entry);
        let decisions = entry.decisions(now);
        *bytes += entry.weight();
        match entry.has_waiters() {
            true => with_waiters.insert(key),
            false => with_waiters.remove(&key),
        };
        while (entries.len() > MAX_ENTRIES || *bytes > MAX_BYTES)
            && let Some((key, entry)) = entries.pop_lru()
        {
            *bytes -= entry.weight();
            with_waiters.remove(&key);
            unreplicated.remove(&key);
        }
        for (query, decision) in decisions {
            self.send(query.peer, Payload::Decision { id: query.id, decision });
        }
    }

    pub(super) fn replicate_soon(&mut self, key: ObjectId) {
        self.keeper.unreplicated.insert(key);
    }

    /// A replica from a successor is being handed back to a keeper that may be new, and may not
    /// know yet that it is the keeper. So it is passed on backwards until it reaches a peer that
    /// has it.
    pub(super) fn take_replica(
        &mut self,
        now: Time,
        from: Contact,
        key: ObjectId,
        replica: Vec<Offer>,
    ) {
        let is_handed_back = is_in_range(key, Some(from), self.me);
        let is_new = !self.keeper.entries.contains(&key);
        if is_handed_back && (is_new || is_in_range(key, self.ring.predecessor(), self.me)) {
            self.replicate_soon(key);
        }
        self.update_entry(now, key, |entry| entry.take_replica(now, replica, is_handed_back));
    }

    /// New backups need the entries that this peer is the keeper of. A new predecessor needs all
    /// the other entries.
    pub(super) fn handle_ring_change(&mut self) {
        let (keeper, successors) = (&mut self.keeper, self.ring.successors());
        let backups = &successors[..BACKUPS.min(successors.len())];
        let predecessor = self.ring.predecessor().or(keeper.predecessor);
        if predecessor != keeper.predecessor || backups != keeper.backups {
            let is_affected = |key: &ObjectId| {
                predecessor != keeper.predecessor || is_in_range(*key, predecessor, self.me)
            };
            keeper
                .unreplicated
                .extend(keeper.entries.iter().map(|(&key, _)| key).filter(is_affected));
            (keeper.predecessor, keeper.backups) = (predecessor, backups.into());
        }
    }

    pub(super) fn tick_as_keeper(&mut self, now: Time) {
        if self.keeper.due().is_none_or(|due| now < due) {
            return;
        }
        self.keeper.next_tick = now + TICK;
        self.keeper
            .with_waiters
            .clone()
            .into_iter()
            .for_each(|key| self.update_entry(now, key, |_| {}));
        for _ in 0..REPLICAS_PER_TICK {
            let Some(key) = self.keeper.unreplicated.pop_first() else { break };
            let replica = self.keeper.entries.peek(&key).map_or(Vec::new(), |it| it.replica(now));
            let to = match is_in_range(key, self.ring.predecessor(), self.me) {
                true => self.keeper.backups.clone(),
                false => Vec::from_iter(self.ring.predecessor()),
            };
            to.into_iter()
                .for_each(|to| self.send(to, Payload::Replica { key, replica: replica.clone() }));
        }
    }
}

/// Whether `me` is the keeper of `key`, if the peer before it on the ring is `predecessor`.
fn is_in_range(key: ObjectId, predecessor: Option<Contact>, me: Contact) -> bool {
    let point = Point::from(key);
    predecessor.is_none_or(|before| point == me.point || point.is_between(before.point, me.point))
}
