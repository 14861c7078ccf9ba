//! Reads every shard once a day, to find damage before a reader needs the data.

use std::io;
use std::time::Duration;

use tokio::time::{Instant, sleep_until};
use tracing::warn;

use super::Scrub;
use crate::block::BLOCK_SIZE;
use crate::disk::Table;
use crate::entry::{Entry, StoredEntry};
use crate::local::LocalStore;
use crate::protocol::{ReadReply, next_page, successor};

const PERIOD: Duration = Duration::from_hours(24);
/// The metadata key for how far a pass has come, so that a node that often restarts still finishes.
const CHECKPOINT: &str = "verified up to";
const CHECKPOINT_PERIOD: Duration = Duration::from_mins(1);
/// A smaller shard counts as this many bytes, since the seek takes most of the disk's time.
const MIN_READ_COST: u64 = 64 << 10;

impl Scrub {
    pub(super) async fn verify_loop(&self) {
        loop {
            let next = Instant::now() + PERIOD;
            if let Err(error) = self.verify_all().await {
                warn!("cannot look through the store's shards: {error}");
            }
            sleep_until(next).await;
        }
    }

    async fn verify_all(&self) -> io::Result<()> {
        let checkpoint =
            self.local.run_blocking(|local| local.disk.record(Table::Metadata, CHECKPOINT)).await?;
        let mut next =
            Some(checkpoint.and_then(|it| String::from_utf8(it).ok()).unwrap_or_default());
        let mut checkpoint_at = Instant::now();
        while let Some(from) = next {
            let page = self.local.run_blocking(move |local| local.page(&from)).await?;
            next = next_page(&page);
            for StoredEntry { entry, .. } in page {
                self.verify(&entry).await?;
                if checkpoint_at.elapsed() >= CHECKPOINT_PERIOD {
                    self.checkpoint(Some(successor(entry.key.as_str()))).await?;
                    checkpoint_at = Instant::now();
                }
            }
        }
        self.checkpoint(None).await
    }

    async fn verify(&self, entry: &Entry) -> io::Result<()> {
        let (id, Some(value)) = (entry.version.id, entry.value) else { return Ok(()) };
        for stripe in 0..value.coding.stripes(value.blob.length) {
            let length = value.coding.shard_length(value.blob.length);
            self.throttle(length.clamp(MIN_READ_COST, BLOCK_SIZE as u64) as usize).await;
            // `read` records any damage that it finds.
            let is_intact = move |local: &LocalStore| {
                Ok(matches!(local.read(id, stripe)?, ReadReply::Block(_)))
            };
            if !self.local.run_blocking(is_intact).await? {
                break;
            }
        }
        Ok(())
    }

    async fn checkpoint(&self, from: Option<String>) -> io::Result<()> {
        let note = [(CHECKPOINT, from.map(String::into_bytes))];
        self.local.run_blocking(move |local| local.disk.change(Table::Metadata, &note)).await
    }
}
