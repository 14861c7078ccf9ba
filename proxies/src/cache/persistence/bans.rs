//! The bans that records may not reflect yet. A record is checked against them whenever it is read,
//! so a ban takes effect at once, however many records there are.
//!
//! A hard ban is dropped after a pass through all records. A soft one stays, since rewriting every
//! record for it would wear the disk.

use std::sync::Arc;

use floodway_overlay::protocol::purge::PurgeMode;
use serde::{Deserialize, Serialize};

use super::clock::Stamp;
use super::format::StoredCopy;
use crate::cache::Ban;

/// The most prefixes and tags that are kept for one site in one mode. With more, one ban of the
/// whole site stands for them all.
const MAX_TARGETS: usize = 4096;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Bans {
    /// The number of the latest.
    pub last: u64,
    list: Arc<Vec<Entry>>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Entry {
    number: u64,
    ban: Arc<Ban>,
    /// For a soft ban, when it was made.
    outdates_from: Option<Stamp>,
}

impl Entry {
    fn targets(&self) -> usize {
        self.ban.prefixes.len() + self.ban.tags.len()
    }
}

impl Bans {
    /// The last run may have given numbers to records, and failed to store the bans themselves.
    pub(super) fn skip_numbers(&mut self) {
        self.last = self.last.saturating_add(1 << 32);
    }

    pub(super) fn add(&mut self, ban: Ban, mode: PurgeMode, now: Stamp) {
        self.last += 1;
        let outdates_from = (mode == PurgeMode::Soft).then_some(now);
        let mut new = Entry { number: self.last, ban: ban.into(), outdates_from };
        let (list, hosts) = (Arc::make_mut(&mut self.list), new.ban.hosts.clone());
        let is_alike = |it: &Entry| {
            it.ban.hosts == hosts && it.outdates_from.is_some() == outdates_from.is_some()
        };
        list.retain(|old| !(is_alike(old) && old.ban == new.ban));
        let alike = list.iter().filter(|old| is_alike(old));
        if alike.chain([&new]).map(Entry::targets).sum::<usize>() > MAX_TARGETS {
            list.retain(|old| !is_alike(old));
            new.ban = Ban::of_whole(hosts).into();
        }
        list.push(new);
    }

    /// Applies the bans after the number `last` to a copy. Returns whether it stays.
    pub(super) fn apply(&self, last: u64, copy: &mut StoredCopy) -> bool {
        let later = self.list.iter().filter(|entry| entry.number > last);
        for entry in later.filter(|entry| entry.ban.names(&copy.url, &copy.headers)) {
            let Some(from) = entry.outdates_from else { return false };
            copy.outdated.get_or_insert(from);
        }
        true
    }

    /// How urgently the records need a pass, from 0 for no need to 1 for a list that is full.
    pub(super) fn backlog(&self) -> f64 {
        let hard = self.list.iter().filter(|entry| entry.outdates_from.is_none());
        hard.map(Entry::targets).sum::<usize>() as f64 / MAX_TARGETS as f64
    }

    /// Drops the hard bans up to the number `last`, which no record needs any more.
    pub(super) fn retire(&mut self, last: u64) {
        Arc::make_mut(&mut self.list).retain(|it| it.number > last || it.outdates_from.is_some());
    }

    pub(super) fn last_soft(&self, host: &str) -> Option<u64> {
        let mut soft = self.list.iter().filter(|entry| entry.outdates_from.is_some());
        soft.rfind(|entry| entry.ban.is_for(host)).map(|entry| entry.number)
    }
}
