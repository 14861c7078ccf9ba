//! Drops, replaces and outdates copies, in memory and on disk alike.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::sync::Arc;

use floodway_overlay::names::ObjectId;
use floodway_overlay::protocol::purge::PurgeMode;
use tokio::time::Instant;

use super::index::Entry;
use super::{Ban, Cache, CachedResponse};

impl Cache {
    /// Drops the copies of each name that is no longer served. No purge would reach them, and the
    /// name may come back.
    pub(crate) fn set_hosts(&self, hosts: BTreeSet<String>) {
        let lost = Vec::from_iter(self.hosts.lock().difference(&hosts).cloned());
        if !lost.is_empty() {
            self.ban(&[Ban::of_whole(Some(lost))]);
        }
        *self.hosts.lock() = hosts;
    }

    /// Replaces an object's copies in one step. A held copy that `is_later` stays instead.
    pub(crate) fn replace(
        &self,
        object: ObjectId,
        copies: Vec<Arc<CachedResponse>>,
        is_later: impl Fn(&CachedResponse) -> bool,
    ) {
        let entry = |copy: Arc<CachedResponse>| {
            self.make_room_for_head(&copy).map(|head| Entry::new(copy, head))
        };
        let mut new = Vec::from_iter(copies.into_iter().filter_map(entry));
        self.rewrite(object, |held| {
            held.retain(|entry| is_later(&entry.copy));
            new.retain(|new| {
                !held.iter().any(|later| later.copy.variant.replaces(&new.copy.variant))
            });
            held.append(&mut new);
        });
    }

    /// Takes back a copy whose body has not ended, and which is therefore only in memory.
    pub(crate) fn withdraw(&self, object: ObjectId, copy: &CachedResponse) {
        self.index.rearrange(object, |held| held.retain(|it| !std::ptr::eq(&*it.copy, copy)));
    }

    /// Removes the object's `unwanted` copies, and any that are only on disk. Returns how many were
    /// in memory.
    pub(crate) fn remove(
        &self,
        object: ObjectId,
        unwanted: impl Fn(&CachedResponse) -> bool,
    ) -> usize {
        let mut removed = 0;
        self.rewrite(object, |entries| {
            removed = entries.extract_if(.., |entry| unwanted(&entry.copy)).count()
        });
        removed
    }

    /// Removes the copies that `bans` name, and returns how many were in memory. It blocks.
    pub(crate) fn ban(&self, bans: &[Ban]) -> usize {
        let _barrier = self.persistence.as_ref().map(|it| it.ban(bans, PurgeMode::Hard));
        self.index.sweep(|copy| bans.iter().any(|ban| ban.names(&copy.url, &copy.headers)))
    }

    /// Makes the object's copies that were fetched before `moment` stale, from the time that `from`
    /// returns. That is called only for a copy that was not outdated yet. Returns how many were not.
    pub(crate) fn outdate(
        &self,
        object: ObjectId,
        moment: Instant,
        from: impl Fn() -> Instant,
    ) -> usize {
        // The disk goes first, so a copy that is restored meanwhile is found in memory.
        self.persistence.iter().for_each(|persistence| persistence.outdate(object, moment));
        let copies = self.copies(object);
        copies.iter().filter(|copy| copy.fetched < moment && copy.outdate(&from)).count()
    }

    /// Like [`Self::outdate`], for the copies that `bans` name. It blocks.
    pub(crate) fn outdate_all(&self, bans: &[Ban], from: impl Fn() -> Instant) -> usize {
        let _barrier = self.persistence.as_ref().map(|it| it.ban(bans, PurgeMode::Soft));
        let named =
            |copy: &CachedResponse| bans.iter().any(|it| it.names(&copy.url, &copy.headers));
        let outdated = Cell::new(0);
        self.index.sweep(|copy| {
            outdated.update(|count| count + usize::from(named(copy) && copy.outdate(&from)));
            false
        });
        outdated.get()
    }

    /// Changes the object's copies in memory. On disk, what is then in memory replaces all others.
    fn rewrite(&self, object: ObjectId, change: impl FnOnce(&mut Vec<Entry>)) {
        let rearrange = || self.index.rearrange(object, change);
        match &self.persistence {
            Some(persistence) => persistence.forget(object, rearrange),
            None => rearrange(),
        }
        self.save_if_wanted(object);
    }
}
