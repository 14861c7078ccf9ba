//! Makes one shard, out of the others or by copying it from a node that is no longer its home.

use std::io;

use floodway_overlay::NodeId;
use tracing::info;

use super::Scrub;
use crate::block::Block;
use crate::client::{Reader, Round};
use crate::entry::{Entry, Id, Value};
use crate::wire::{Fetched, Request, Seen};

impl Scrub {
    /// The shard that was here before, if any, stays until the new one is whole.
    pub(super) async fn rebuild(
        &self,
        entry: &Entry,
        shard: u8,
        strays: &[NodeId],
    ) -> io::Result<()> {
        let (Some(value), Some(reader)) = (entry.value, Reader::new(&self.store, entry)) else {
            return Ok(());
        };
        let (id, source) = (entry.version.id, self.source(entry, shard, strays).await);
        self.shelf.work(move |shelf| shelf.begin(id)).await?;
        let made = self.fill((id, value, shard), &reader, source).await;
        self.shelf.work(move |shelf| shelf.close_draft(id)).await?;
        made?;
        info!(key = %entry.key, shard, "rebuilt a shard of the store");
        self.shelf.metrics.rebuilt.inc();
        self.shelf.note_change(entry.key.clone());
        Ok(())
    }

    async fn source(&self, entry: &Entry, shard: u8, strays: &[NodeId]) -> Option<NodeId> {
        let request = Request::Look { key: entry.key.clone(), layout: self.store.layout.digest };
        let strays = strays.iter().filter(|node| self.store.seems_up(node));
        let strays = strays.take(entry.width()).cloned().collect();
        let has_it = |seen: Seen| {
            seen.holding.is_some_and(|it| it.entry == *entry && it.shard == Some(shard))
        };
        let mut replies = Round::all(&self.store, &request, strays).await.into_iter();
        replies.find_map(|(node, reply)| reply.is_ok_and(has_it).then_some(node))
    }

    async fn fill(
        &self,
        (id, Value { blob, coding }, shard): (Id, Value, u8),
        reader: &Reader,
        mut source: Option<NodeId>,
    ) -> io::Result<()> {
        for stripe in 0..coding.stripes(blob.length) {
            let copied = match &source {
                Some(node) => self.store.ask(node, &Request::Read { id, stripe }).await.ok(),
                None => None,
            };
            let is_the_one = |block: &Block| block.open(id, stripe).is_some_and(|it| it.0 == shard);
            let block = match copied {
                Some(Fetched::Block(block)) if is_the_one(&block) => {
                    self.pace(block.0.len()).await;
                    block
                }
                _ => {
                    source = None;
                    let bytes = reader.stripe(stripe).await.map_err(io::Error::other)?;
                    self.pace(bytes.len()).await;
                    Block::new(id, stripe, shard, &coding.encode(bytes)[usize::from(shard)])
                }
            };
            self.shelf.work(move |shelf| shelf.write(id, stripe, &block)).await?;
        }
        self.shelf.work(move |shelf| shelf.seal(id, coding.shard_length(blob.length))).await
    }
}
