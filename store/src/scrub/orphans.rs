//! Removes the shards of puts that synced them, but never committed.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use crate::local::LocalStore;
use crate::write_id::WriteId;

/// Far longer than any node waits for a sealed shard's commit.
const GRACE: Duration = Duration::from_mins(50);

/// The shards that no entry refers to, each with the time when that was first seen.
#[derive(Default)]
pub(super) struct Orphans(BTreeMap<WriteId, Instant>);

impl Orphans {
    /// A put's commit may have reached only one node. So a shard is removed only after a sync with
    /// all other nodes, begun after the last time at which a commit could arrive. `all_synced_at`
    /// is that sync's start.
    pub(super) async fn collect_garbage(
        &mut self,
        local: &Arc<LocalStore>,
        referenced: &BTreeSet<WriteId>,
        all_synced_at: Option<Instant>,
    ) -> io::Result<()> {
        let on_disk = local.run_blocking(|local| local.disk.shards()).await?.into_iter();
        let since = |id| (id, self.0.get(&id).copied().unwrap_or_else(Instant::now));
        self.0 = on_disk.filter(|id| !referenced.contains(id)).map(since).collect();
        let is_due = |_: &WriteId, since: &mut Instant| {
            all_synced_at.is_some_and(|synced_at| synced_at >= *since + GRACE)
        };
        let due = Vec::from_iter(self.0.extract_if(.., is_due));
        local
            .run_blocking(|local| due.into_iter().try_for_each(|(id, _)| local.remove_shard(id)))
            .await
    }
}
