//! Removes the shards of puts that broke off after syncing them.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use crate::Shelf;
use crate::entry::Id;

/// Far longer than any node waits for a sealed shard's commit.
const GRACE: Duration = Duration::from_mins(50);

/// The shards that no entry names, each with the time when that was first seen.
#[derive(Default)]
pub(super) struct Orphans(BTreeMap<Id, Instant>);

impl Orphans {
    /// A put may have reached one node with its commit. So a shard goes only if every other node
    /// has been heard out since it became too late for that: `all_heard` is when that began.
    pub(super) async fn clear_away(
        &mut self,
        shelf: &Arc<Shelf>,
        named: &BTreeSet<Id>,
        all_heard: Option<Instant>,
    ) -> io::Result<()> {
        let unnamed = shelf.work(|shelf| shelf.disk.shards()).await?.into_iter();
        let since = |id| (id, self.0.get(&id).copied().unwrap_or_else(Instant::now));
        self.0 = unnamed.filter(|id| !named.contains(id)).map(since).collect();
        let is_due =
            |_: &Id, since: &mut Instant| all_heard.is_some_and(|heard| heard >= *since + GRACE);
        let due = Vec::from_iter(self.0.extract_if(.., is_due));
        shelf.work(|shelf| due.into_iter().try_for_each(|(id, _)| shelf.remove_shard(id))).await
    }
}
