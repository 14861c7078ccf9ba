//! Puts an arriving body into memory while it is small, and on disk once it is large.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use floodway_http::budget::{Guarded, Lease};

use super::body_file::{BodyFile, Handle};
use super::spool::{BLOCK, End, Overflow, SMALL, Spool, Storage};
use super::{Cache, Tier};

/// The first memory taken for a body of unknown length. It doubles up to a block.
const FIRST_TAIL: usize = 8 << 10;

/// The writing end of a [`Spool`]. Dropped before its end, it leaves the body broken.
pub(crate) struct Writer {
    cache: Arc<Cache>,
    spool: Arc<Spool>,
    announced: Option<u64>,
    /// If it writes a part, the length of the whole body. All parts then go to the same tier.
    whole_length: u64,
    /// For the block that is being written.
    tail_lease: Option<Lease>,
    file: Option<(Arc<BodyFile>, Handle)>,
    /// The disk was tried for this body, and had no room.
    disk_refused: bool,
}

impl Writer {
    /// `None` if the announced length fits in neither tier.
    pub(crate) fn new(cache: Arc<Cache>, announced: Option<u64>) -> Option<Self> {
        announced.is_none_or(|length| cache.holds_all_of(length)).then(|| {
            let spool = Spool::new(announced);
            Self {
                cache,
                spool,
                announced,
                whole_length: 0,
                tail_lease: None,
                file: None,
                disk_refused: false,
            }
        })
    }

    /// Makes this the writer of one part of a body of `whole_length`.
    pub(super) fn within(mut self, whole_length: u64) -> Self {
        self.whole_length = whole_length;
        self
    }

    /// Stores a complete body, if the memory has room for it.
    pub(crate) fn in_memory(cache: Arc<Cache>, mut bytes: Bytes) -> Option<Arc<Spool>> {
        let mut writer = Self::new(cache, Some(bytes.len() as u64))?;
        writer.append_in_memory(&mut bytes);
        let body = bytes.is_empty().then(|| writer.spool.clone())?;
        writer.finish();
        Some(body)
    }

    pub(crate) fn spool(&self) -> &Arc<Spool> {
        &self.spool
    }

    /// Adds `piece`, or gives back the part of it that there is no room for.
    pub(crate) async fn append(&mut self, mut piece: Bytes) -> Result<(), Bytes> {
        let size = self.announced.unwrap_or(self.spool.arrived() + piece.len() as u64);
        if size.max(self.whole_length) > self.cache.small_enough_for_memory() {
            self.move_to_disk(size).await;
        }
        if self.file.is_none() && size <= self.cache.largest(Tier::Memory, true) {
            self.append_in_memory(&mut piece);
            if piece.is_empty() {
                return Ok(());
            }
            self.move_to_disk(size).await;
        }
        self.append_on_disk(size, piece.clone()).await.ok_or(piece)
    }

    pub(crate) fn finish(mut self) {
        self.close_tail();
        if self.spool.arrived() <= SMALL
            && let Storage::Memory { blocks, .. } = &self.spool.state.borrow().storage
        {
            self.spool.small.get_or_init(|| blocks.first().cloned().unwrap_or_default());
        }
        if let (Some(_), Some(folder)) = (&self.file, &self.cache.folder) {
            folder.log_result(Ok(()));
        }
        self.spool.end(End::Complete);
    }

    pub(crate) fn overflow(mut self, overflow: Overflow) {
        self.close_tail();
        self.spool.end(End::Overflowed(Arc::new(overflow)));
    }

    /// Takes from `piece` as much as the memory tier has room for.
    fn append_in_memory(&mut self, piece: &mut Bytes) {
        while !piece.is_empty() {
            let filled = (self.spool.arrived() % BLOCK as u64) as usize;
            let taken = piece.len().min(BLOCK - filled);
            let Some(capacity) = self.lease_tail(filled, filled + taken) else { return };
            let bytes = piece.split_to(taken);
            self.spool.state.send_modify(|state| {
                if let Storage::Memory { tail, .. } = &mut state.storage {
                    tail.reserve_exact(capacity - tail.len());
                    tail.extend_from_slice(&bytes);
                    state.length += taken as u64;
                }
            });
            if filled + taken == BLOCK {
                self.close_tail();
            }
        }
    }

    /// Makes sure that the tail may hold `needed` bytes, and returns how many it may hold.
    fn lease_tail(&mut self, filled: usize, needed: usize) -> Option<usize> {
        let leased = self.tail_lease.as_ref().map_or(0, |lease| lease.bytes() as usize);
        if needed <= leased {
            return Some(leased);
        }
        let wanted = match self.announced {
            Some(length) => filled as u64 + length.saturating_sub(self.spool.arrived()),
            None => needed.next_power_of_two().max(FIRST_TAIL) as u64,
        };
        let capacity = wanted.clamp(needed as u64, BLOCK as u64);
        let lacking = capacity - leased as u64;
        let more = self.cache.make_room_for(&self.spool, lacking)?;
        match &mut self.tail_lease {
            Some(lease) => lease.absorb(more),
            None => self.tail_lease = Some(more),
        }
        Some(capacity as usize)
    }

    fn close_tail(&mut self) {
        let Some(mut lease) = self.tail_lease.take() else { return };
        self.spool.state.send_modify(|state| {
            if let Storage::Memory { blocks, tail } = &mut state.storage {
                let mut bytes = std::mem::take(tail);
                if bytes.capacity() > bytes.len() {
                    // Allocators may shrink in place and keep the slack.
                    bytes = bytes.to_vec();
                }
                lease.shrink_to(bytes.len() as u64);
                blocks.reserve_exact(usize::from(blocks.is_empty()));
                blocks.push(Bytes::from_owner(Guarded { bytes, _guard: lease }));
            }
        });
    }

    async fn move_to_disk(&mut self, size: u64) {
        if self.file.is_some() || self.disk_refused {
            return;
        }
        self.file = Box::pin(self.copy_to_disk(size)).await;
        self.disk_refused = self.file.is_none();
        if let Some((file, _)) = &self.file {
            self.spool.state.send_modify(|state| state.storage = Storage::Disk(file.clone()));
            self.tail_lease = None;
        }
    }

    async fn copy_to_disk(&self, size: u64) -> Option<(Arc<BodyFile>, Handle)> {
        let folder = self.cache.folder.as_ref()?;
        let lease = self.lease_disk(size, size)?;
        let pieces = match &self.spool.state.borrow().storage {
            Storage::Memory { blocks, tail } => [&blocks[..], &[tail.clone().into()]].concat(),
            Storage::Memfd(_) | Storage::Disk(_) => return None,
        };
        let copied: io::Result<_> = async {
            let (file, handle) = folder.create(lease).await?;
            for piece in pieces {
                file.append(&handle, piece).await?;
            }
            Ok((file, handle))
        }
        .await;
        copied.inspect_err(|error| folder.log_result(Err(error))).ok()
    }

    async fn append_on_disk(&self, size: u64, piece: Bytes) -> Option<()> {
        let (folder, (file, handle)) = (self.cache.folder.as_ref()?, self.file.as_ref()?);
        let lacking = size.saturating_sub(file.lease.lock().bytes());
        if lacking > 0 {
            let more = self.lease_disk(size, lacking)?;
            file.lease.lock().absorb(more);
        }
        let length = piece.len() as u64;
        let written = file.append(handle, piece).await;
        written.inspect_err(|error| folder.log_result(Err(error))).ok()?;
        self.spool.state.send_modify(|state| state.length += length);
        Some(())
    }

    fn lease_disk(&self, size: u64, bytes: u64) -> Option<Lease> {
        let fits = size <= self.cache.largest(Tier::Disk, self.announced.is_some());
        fits.then(|| self.cache.make_room(Tier::Disk, bytes))?
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        if self.spool.state.borrow().end.is_none() {
            self.close_tail();
            self.spool.end(End::Broken);
        }
    }
}
