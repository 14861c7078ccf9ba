//! Reads every shard through once a day, to find rot before a reader needs what it has spoilt.

use std::io;
use std::time::Duration;

use tokio::time::{Instant, sleep_until};
use tracing::warn;

use super::Scrub;
use crate::Shelf;
use crate::block::BLOCK;
use crate::disk::Table;
use crate::entry::{Entry, Holding};
use crate::wire::{Fetched, after, next_page};

const PERIOD: Duration = Duration::from_hours(24);
/// The note of how far a pass has come, so that restarts cannot keep it from the last keys.
const BOOKMARK: &str = "verified up to";
const BOOKMARK_PERIOD: Duration = Duration::from_mins(1);
/// What a small shard counts as, since a disk's time goes to finding it.
const LEAST_READ: u64 = 64 << 10;

impl Scrub {
    pub(super) async fn keep_verifying(&self) {
        loop {
            let next = Instant::now() + PERIOD;
            if let Err(error) = self.verify_all().await {
                warn!("cannot look through the store's shards: {error}");
            }
            sleep_until(next).await;
        }
    }

    async fn verify_all(&self) -> io::Result<()> {
        let bookmark = self.shelf.work(|shelf| shelf.disk.record(Table::Notes, BOOKMARK)).await?;
        let mut next = Some(bookmark.and_then(|it| String::from_utf8(it).ok()).unwrap_or_default());
        let mut marked_at = Instant::now();
        while let Some(from) = next {
            let page = self.shelf.work(move |shelf| shelf.page(&from)).await?;
            next = next_page(&page);
            for Holding { entry, .. } in page {
                self.verify(&entry).await?;
                if marked_at.elapsed() >= BOOKMARK_PERIOD {
                    self.bookmark(Some(after(entry.key.as_str()))).await?;
                    marked_at = Instant::now();
                }
            }
        }
        self.bookmark(None).await
    }

    async fn verify(&self, entry: &Entry) -> io::Result<()> {
        let (id, Some(value)) = (entry.version.id, entry.value) else { return Ok(()) };
        for stripe in 0..value.coding.stripes(value.blob.length) {
            let length = value.coding.shard_length(value.blob.length);
            self.pace(length.clamp(LEAST_READ, BLOCK as u64) as usize).await;
            // The shelf itself takes note of damage.
            let is_sound =
                move |shelf: &Shelf| Ok(matches!(shelf.read(id, stripe)?, Fetched::Block(_)));
            if !self.shelf.work(is_sound).await? {
                break;
            }
        }
        Ok(())
    }

    async fn bookmark(&self, from: Option<String>) -> io::Result<()> {
        let note = [(BOOKMARK, from.map(String::into_bytes))];
        self.shelf.work(move |shelf| shelf.disk.change(Table::Notes, &note)).await
    }
}
