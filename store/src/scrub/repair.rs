//! Goes through a node's entries, and repairs those whose shards are not where the layout says.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use floodway_overlay::names::NodeId;

use super::Scrub;
use super::assign::shard_to_rebuild;
use crate::client::HedgedRequest;
use crate::entry::{Entry, StoredEntry};
use crate::protocol::{LookupReply, Request, next_page};
use crate::write_id::WriteId;

/// What one repair pass has found.
#[derive(Default)]
pub(super) struct RepairSummary {
    /// The shards that some entry refers to.
    pub referenced: BTreeSet<WriteId>,
    /// Whether the pass left nothing to do.
    pub is_complete: bool,
    pub first_error: Option<String>,
    shards: i64,
    bytes: i64,
    lacking: i64,
}

/// An entry, and this node's position among the nodes for its key.
struct EntryPlacement {
    stored: StoredEntry,
    preference_list: Vec<NodeId>,
    /// This node's index in `preference_list`.
    position: usize,
}

impl Scrub {
    pub(super) async fn repair(&self) -> io::Result<RepairSummary> {
        let duplicates = std::mem::take(&mut *self.duplicates.lock());
        let mut summary = RepairSummary { is_complete: true, ..RepairSummary::default() };
        let mut next = Some(String::new());
        while let Some(from) = next {
            let page = self.local.run_blocking(move |local| local.page(&from)).await?;
            next = next_page(&page);
            for mut placement in self.placements(page).await? {
                let is_duplicate = duplicates.contains(&placement.stored.entry.key);
                if is_duplicate || placement.needs_check(self.store.layout.coding().shards()) {
                    // A pass that rebuilds can take hours, and the metric must not read 0
                    // meanwhile.
                    if placement.should_hold_shard() && placement.stored.shard.is_none() {
                        self.local.metrics.lacking.set(self.local.metrics.lacking.get().max(1));
                    }
                    let outcome = self.repair_entry(&mut placement).await;
                    if !matches!(outcome, Ok(true)) {
                        summary.is_complete = false;
                        self.duplicates
                            .lock()
                            .extend(is_duplicate.then(|| placement.stored.entry.key.clone()));
                    }
                    let describe = |error| {
                        format!("cannot rebuild a shard of {}: {error}", placement.stored.entry.key)
                    };
                    summary.first_error = summary.first_error.or(outcome.err().map(describe));
                }
                summary.count(&placement);
            }
        }
        let metrics = &self.local.metrics;
        metrics.shards.set(summary.shards);
        metrics.bytes.set(summary.bytes);
        metrics.lacking.set(summary.lacking);
        Ok(summary)
    }

    async fn placements(&self, page: Vec<StoredEntry>) -> io::Result<Vec<EntryPlacement>> {
        let (me, layout) = (self.me.clone(), self.store.layout.clone());
        let placement = move |stored: StoredEntry| {
            let preference_list = layout.preference_list(&stored.entry.key);
            EntryPlacement {
                position: preference_list.iter().take_while(|&node| *node != me).count(),
                preference_list,
                stored,
            }
        };
        self.local.run_blocking(move |_| Ok(page.into_iter().map(placement).collect())).await
    }

    /// Asks the key's homes, and acts on what they have. Returns true if nothing is left to do.
    async fn repair_entry(&self, placement: &mut EntryPlacement) -> io::Result<bool> {
        let (entry, layout) = (placement.stored.entry.clone(), &self.store.layout);
        let homes = &placement.preference_list[..layout.home_count(&entry)];
        let request = Request::Lookup { key: entry.key.clone() };
        let asked = homes.iter().filter(|home| !self.is_unreachable(home)).cloned().collect();
        let mut replies = BTreeMap::from_iter(
            HedgedRequest::<LookupReply>::all(&self.store, &request, asked).await,
        );
        let lookups = Vec::from_iter(homes.iter().map(|home| replies.remove(home)?.ok()));

        let entries =
            lookups.iter().flatten().filter_map(|lookup| Some(&lookup.stored.as_ref()?.entry));
        if let Some(later) =
            entries.filter(|it| it.version > entry.version).max_by_key(|it| it.version)
        {
            let later = vec![later.clone()];
            self.local.run_blocking(|local| local.merge(later)).await?;
            self.local.wake_scrub();
            return Ok(false);
        }
        let held = Vec::from_iter(
            lookups.iter().take(entry.shard_count()).map(|it| same_version(it, &entry)?.shard),
        );
        if placement.position < entry.shard_count() {
            if let Some(shard) =
                shard_to_rebuild(&held, entry.shard_count() as u8, placement.position)
            {
                self.rebuild(&entry, shard, &placement.preference_list[held.len()..]).await?;
                placement.stored.shard = Some(shard);
            }
            return Ok(placement.stored.shard.is_some() && lookups.iter().all(Option::is_some));
        }

        // Trust only nodes that have caught up with this same layout. Otherwise two nodes could
        // each remove a shard because the other has it.
        let all_have_it = lookups.iter().all(|it| same_version(it, &entry).is_some())
            && lookups.iter().flatten().all(|lookup| lookup.is_caught_up)
            && BTreeSet::from_iter(held.iter().flatten()).len() == held.len();
        if all_have_it {
            match placement.position < homes.len() {
                true => self.local.retire(entry.version.id),
                false => self.local.run_blocking(move |local| local.remove_entry(&entry)).await?,
            }
            placement.stored.shard = None;
        }
        Ok(all_have_it)
    }
}

/// Returns a node's entry, if it is of the same version as `entry`.
fn same_version<'a>(lookup: &'a Option<LookupReply>, entry: &Entry) -> Option<&'a StoredEntry> {
    lookup.as_ref()?.stored.as_ref().filter(|stored| stored.entry.version == entry.version)
}

impl EntryPlacement {
    /// Writers tell only the first `homes` nodes of a change, so any later node must always check.
    fn needs_check(&self, homes: usize) -> bool {
        self.position >= homes || self.should_hold_shard() != self.stored.shard.is_some()
    }

    fn should_hold_shard(&self) -> bool {
        self.position < self.stored.entry.shard_count()
    }
}

impl RepairSummary {
    fn count(&mut self, placement: &EntryPlacement) {
        let StoredEntry { entry, shard } = &placement.stored;
        let Some(value) = entry.value else { return };
        self.referenced.insert(entry.version.id);
        if shard.is_some() {
            self.shards += 1;
            self.bytes += value.coding.shard_length(value.blob.length).cast_signed();
        } else if placement.should_hold_shard() {
            self.lacking += 1;
        }
    }
}
