//! Makes one shard: copies it from a node that is no longer a home, or decodes it from the others.

use std::io::{self, ErrorKind};

use floodway_overlay::names::NodeId;
use tracing::info;

use super::Scrub;
use crate::block::Block;
use crate::client::{HedgedRequest, Reader};
use crate::entry::{Entry, ValueMeta};
use crate::local::LocalStore;
use crate::protocol::{LookupReply, ReadReply, Request};

impl Scrub {
    /// The shard that was here before, if any, stays until the new one is whole.
    pub(super) async fn rebuild(
        &self,
        entry: &Entry,
        shard: u8,
        non_homes: &[NodeId],
    ) -> io::Result<()> {
        let (Some(value), Some(reader)) = (entry.value, Reader::new(&self.store, entry)) else {
            return Ok(());
        };
        self.store
            .layout
            .nodes()
            .iter()
            .filter(|it| self.is_unreachable(it))
            .for_each(|it| reader.demote(it));
        let (id, source) = (entry.version.id, self.source(entry, shard, non_homes).await);
        self.local.run_blocking(move |local| local.begin(id)).await?;
        let made = self.write_shard(entry, value, shard, &reader, source).await;
        self.local.run_blocking(move |local| local.close_staged(id)).await?;
        match made {
            // The value has been replaced or deleted meanwhile.
            Err(error) if error.kind() == ErrorKind::Interrupted => return Ok(()),
            made => made?,
        }
        info!(key = %entry.key, shard, "rebuilt a shard of the store");
        self.local.metrics.rebuilt.inc();
        self.local.note_repair_fault(None);
        self.local.record_change(entry.key.clone());
        Ok(())
    }

    async fn source(&self, entry: &Entry, shard: u8, non_homes: &[NodeId]) -> Option<NodeId> {
        let request = Request::Lookup { key: entry.key.clone() };
        let non_homes = non_homes.iter().filter(|node| !self.is_unreachable(node));
        let non_homes = non_homes.take(entry.shard_count()).cloned().collect();
        let has_it = |lookup: LookupReply| {
            lookup.stored.is_some_and(|it| it.entry == *entry && it.shard == Some(shard))
        };
        let mut replies = HedgedRequest::all(&self.store, &request, non_homes).await.into_iter();
        replies.find_map(|(node, reply)| reply.is_ok_and(has_it).then_some(node))
    }

    async fn write_shard(
        &self,
        entry: &Entry,
        ValueMeta { blob, coding }: ValueMeta,
        shard: u8,
        reader: &Reader,
        mut source: Option<NodeId>,
    ) -> io::Result<()> {
        let id = entry.version.id;
        for stripe in 0..coding.stripes(blob.length) {
            let copied = match &source {
                Some(node) => self.store.ask(node, &Request::Read { id, stripe }).await.ok(),
                None => None,
            };
            let is_wanted = |block: &Block| block.open(id, stripe).is_some_and(|it| it.0 == shard);
            let block = match copied {
                Some(ReadReply::Block(block)) if is_wanted(&block) => {
                    self.throttle(block.0.len()).await;
                    block
                }
                _ => {
                    source = None;
                    let bytes = reader.stripe(stripe).await.map_err(io::Error::other)?;
                    self.throttle(bytes.len()).await;
                    Block::new(id, stripe, shard, &coding.encode(bytes)[usize::from(shard)])
                }
            };
            let key = entry.key.clone();
            let write = move |local: &LocalStore| match local
                .lookup(&key)?
                .is_some_and(|it| it.entry.version.id == id)
            {
                true => local.write(id, stripe, &block),
                false => Err(ErrorKind::Interrupted.into()),
            };
            self.local.run_blocking(write).await?;
        }
        self.local.run_blocking(move |local| local.seal(id, coding.shard_length(blob.length))).await
    }
}
