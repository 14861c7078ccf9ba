//! Serves a file that is in the store, through the cache and a piece at a time.
//!
//! So a range costs only the pieces that it touches, and a file may be larger than the cache.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use floodway_http::body::Body;
use floodway_http::budget::Guarded;
use floodway_http::log_throttle::LogThrottle;
use floodway_overlay::content::Blob;
use floodway_overlay::names::ObjectId;
use futures_util::stream::{TryStreamExt, try_unfold};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::Release;
use crate::cache::{Cache, Spool, Writer};

/// Large enough to go to the disk, and leave the memory to pages.
const PIECE: u64 = 8 << 20;
/// Pieces and slices that are fetched at once. Further ones wait.
const MAX_FILLS: usize = 8;
/// If the cache has no room, each visitor reads slices of their own. This many may have [`SLICE`]
/// bytes at once.
const MAX_SLICES: usize = 32;
const SLICE: u64 = 1 << 20;
/// The slice for any further visitors. So slow visitors can neither block others nor use up memory.
const THIN_SLICE: u64 = 64 << 10;

/// Limits the reads from the store, for all files together.
pub(super) struct StoreReads {
    /// Makes many misses for one piece a single fill.
    starting: Mutex<()>,
    fills: Semaphore,
    slices: Arc<Semaphore>,
    log_throttle: LogThrottle,
}

impl Default for StoreReads {
    fn default() -> Self {
        let (fills, slices) = (Semaphore::new(MAX_FILLS), Semaphore::new(MAX_SLICES).into());
        Self { starting: Mutex::default(), fills, slices, log_throttle: LogThrottle::default() }
    }
}

#[derive(Clone)]
pub(super) struct StoredFile {
    pub store_reads: Arc<StoreReads>,
    pub cache: Arc<Cache>,
    pub release: Arc<dyn Release>,
    pub blob: Blob,
}

struct Reading {
    file: StoredFile,
    /// What is still to be sent.
    range: Range<u64>,
    /// The piece that `range` starts in, and its body while the cache can give that.
    piece: Option<(u64, Option<Body>)>,
}

impl StoredFile {
    /// Waits for the first bytes, so that a file which cannot be read gets an error status.
    pub(super) async fn read(self, range: Range<u64>) -> Option<Body> {
        let mut reading = Reading { file: self, range, piece: None };
        let Some(first) = reading.next().await.ok()? else { return Some(Body::empty()) };
        let rest = try_unfold(reading, |mut reading| async move {
            Ok(reading.next().await?.map(|bytes| (bytes, reading)))
        });
        Some(Body::of_pieces(rest).prepend(first))
    }

    /// Returns a piece, and starts its fill if need be. `None` if it could never fit into the cache.
    fn piece(&self, number: u64) -> Option<Arc<Spool>> {
        let object = ObjectId::of(&format!("piece:{}/{number}", self.blob.hash));
        let _starting = self.store_reads.starting.lock();
        self.cache.find_blob(object).or_else(|| {
            let range = number * PIECE..self.blob.length.min((number + 1) * PIECE);
            let writer = self.cache.begin_blob(object, range.end - range.start)?;
            let (body, file) = (writer.spool().clone(), self.clone());
            tokio::spawn(async move {
                file.fill(writer, range).await;
                file.cache.settle(object);
            });
            Some(body)
        })
    }

    /// After a failure the piece is left broken, and its readers go to the store themselves.
    async fn fill(&self, mut writer: Writer, range: Range<u64>) -> Option<()> {
        let _permit = self.store_reads.fills.acquire().await;
        let mut arriving = self.release.read_from_store(self.blob, range);
        while let Some(bytes) = arriving.try_next().await.ok()? {
            writer.append(bytes).await.ok()?;
        }
        writer.finish();
        Some(())
    }

    async fn slice(&self, range: &Range<u64>) -> io::Result<Bytes> {
        let permit = self.store_reads.slices.clone().try_acquire_owned().ok();
        let size = if permit.is_some() { SLICE } else { THIN_SLICE };
        let range = range.start..range.end.min((range.start / size + 1) * size);
        let _permit = self.store_reads.fills.acquire().await;
        let parts = self.release.read_from_store(self.blob, range).try_collect::<Vec<_>>().await;
        let bytes = parts.inspect_err(|why| {
            if self.store_reads.log_throttle.is_due() {
                tracing::warn!(
                    "cannot read file {:.12} of a release from the store: {why}",
                    self.blob.hash
                );
            }
        })?;
        Ok(Bytes::from_owner(Guarded { bytes: bytes.concat(), _guard: permit }))
    }
}

impl Reading {
    async fn next(&mut self) -> io::Result<Option<Bytes>> {
        if self.range.is_empty() {
            return Ok(None);
        }
        let number = self.range.start / PIECE;
        if self.piece.as_ref().is_none_or(|(current, _)| *current != number) {
            let start = number * PIECE;
            let within = self.range.start - start..self.range.end - start;
            self.piece = Some((number, self.file.piece(number).map(|piece| piece.read(within))));
            if self.range.end > start + PIECE {
                self.file.piece(number + 1);
            }
        }
        let cached = match &mut self.piece {
            Some((_, Some(body))) => body.piece().await.ok().flatten(),
            _ => None,
        };
        let bytes = match cached {
            Some(bytes) => bytes,
            None => {
                self.piece = Some((number, None));
                self.file.slice(&self.range).await?
            }
        };
        self.range.start += bytes.len() as u64;
        Ok(Some(bytes))
    }
}
