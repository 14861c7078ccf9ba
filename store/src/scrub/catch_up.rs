//! Fetches from the other nodes the entries that this node should have.

use std::collections::BTreeSet;
use std::io;

use floodway_overlay::names::NodeId;
use futures_util::StreamExt;
use futures_util::future::ready;
use futures_util::stream::iter;
use tracing::debug;

use super::Scrub;
use crate::entry::StoredEntry;
use crate::protocol::{ChangesReply, PAGE_SIZE, Request, next_page};

const MAX_CONCURRENT: usize = 8;
/// Further duplicates are found at the next full sync.
const MAX_DUPLICATES: usize = 4096;
/// The approximate size of an entry on the wire, without its key.
const ENTRY_OVERHEAD: usize = 80;

impl Scrub {
    /// Syncs from all other nodes, and returns those for which that failed.
    pub(super) async fn catch_up(&self) -> BTreeSet<NodeId> {
        let others = self.store.layout.nodes().iter().filter(|&node| *node != self.me);
        let syncs = Vec::from_iter(others.map(|node| async move {
            let error = self.sync_from(node).await.err()?;
            debug!(%node, why = %error, "the scrub cannot ask");
            Some(node.clone())
        }));
        iter(syncs).buffer_unordered(MAX_CONCURRENT).filter_map(ready).collect().await
    }

    async fn sync_from(&self, node: &NodeId) -> io::Result<()> {
        loop {
            let since = self.cursors.lock().get(node).copied();
            let request = Request::Changes { since };
            let ChangesReply { stored_entries, cursor } =
                self.store.ask(node, &request).await.map_err(io::Error::other)?;
            match stored_entries {
                Some(stored_entries) => self.merge_entries(stored_entries).await?,
                None => self.merge_all_from(node).await?,
            }
            self.cursors.lock().insert(node.clone(), cursor);
            // A full page may have more behind it.
            if since.is_none_or(|since| cursor.changes != since.changes + PAGE_SIZE as u64) {
                return Ok(());
            }
        }
    }

    async fn merge_all_from(&self, node: &NodeId) -> io::Result<()> {
        let mut next = Some(String::new());
        while let Some(from) = next {
            let page = self.store.ask::<Vec<StoredEntry>>(node, &Request::List { from }).await;
            let page = page.map_err(io::Error::other)?;
            next = next_page(&page);
            self.merge_entries(page).await?;
        }
        Ok(())
    }

    async fn merge_entries(&self, theirs: Vec<StoredEntry>) -> io::Result<()> {
        if theirs.is_empty() {
            return Ok(());
        }
        self.throttle(theirs.iter().map(|it| ENTRY_OVERHEAD + it.entry.key.as_str().len()).sum())
            .await;
        let (me, layout) = (self.me.clone(), self.store.layout.clone());
        let duplicates = self.local.run_blocking(move |local| {
            let (mut wanted, mut duplicates) = (Vec::new(), Vec::new());
            for StoredEntry { entry, shard } in theirs {
                let own = local.shard_number(&entry);
                duplicates.extend((own.is_some() && own == shard).then(|| entry.key.clone()));
                let homes = layout.home_count(&entry);
                if own.is_some()
                    || layout.preference_list(&entry.key).iter().take(homes).any(|it| *it == me)
                {
                    wanted.push(entry);
                }
            }
            local.merge(wanted).map(|()| duplicates)
        });
        let duplicates = duplicates.await?;
        let mut known = self.duplicates.lock();
        let room = MAX_DUPLICATES.saturating_sub(known.len());
        known.extend(duplicates.into_iter().take(room));
        Ok(())
    }
}
