//! Makes one shard, out of the others or by copying it from a node that is no longer its home.

use std::io::{self, ErrorKind};

use floodway_overlay::NodeId;
use tracing::info;

use super::Scrub;
use crate::Shelf;
use crate::block::Block;
use crate::client::{Reader, Round};
use crate::entry::{Entry, Value};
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
        self.store
            .layout
            .nodes()
            .iter()
            .filter(|it| self.is_silent(it))
            .for_each(|it| reader.pass_over(it));
        let (id, source) = (entry.version.id, self.source(entry, shard, strays).await);
        self.shelf.work(move |shelf| shelf.begin(id)).await?;
        let made = self.fill(entry, value, shard, &reader, source).await;
        self.shelf.work(move |shelf| shelf.close_draft(id)).await?;
        match made {
            // It has been replaced or deleted meanwhile.
            Err(error) if error.kind() == ErrorKind::Interrupted => return Ok(()),
            made => made?,
        }
        info!(key = %entry.key, shard, "rebuilt a shard of the store");
        self.shelf.metrics.rebuilt.inc();
        self.shelf.note_change(entry.key.clone());
        Ok(())
    }

    async fn source(&self, entry: &Entry, shard: u8, strays: &[NodeId]) -> Option<NodeId> {
        let request = Request::Look { key: entry.key.clone() };
        let strays = strays.iter().filter(|node| !self.is_silent(node));
        let strays = strays.take(entry.width()).cloned().collect();
        let has_it = |seen: Seen| {
            seen.holding.is_some_and(|it| it.entry == *entry && it.shard == Some(shard))
        };
        let mut replies = Round::all(&self.store, &request, strays).await.into_iter();
        replies.find_map(|(node, reply)| reply.is_ok_and(has_it).then_some(node))
    }

    async fn fill(
        &self,
        entry: &Entry,
        Value { blob, coding }: Value,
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
            let key = entry.key.clone();
            let write = move |shelf: &Shelf| match shelf
                .holding(&key)?
                .is_some_and(|it| it.entry.version.id == id)
            {
                true => shelf.write(id, stripe, &block),
                false => Err(ErrorKind::Interrupted.into()),
            };
            self.shelf.work(write).await?;
        }
        self.shelf.work(move |shelf| shelf.seal(id, coding.shard_length(blob.length))).await
    }
}
