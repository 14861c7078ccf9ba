//! A body that one fill writes while any number of visitors read it.

use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use floodway_http::body::Body;
use floodway_http::body::memfd::Memfd;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;

use super::LARGEST_FOR_MEMORY;
use super::body_file::BodyFile;
use super::compression::Codings;
use super::index::BodyClass;

/// Memory is taken in blocks of this size, so that a growing body is never moved.
pub(super) const BLOCK: usize = 256 << 10;

/// A body up to this size costs little to copy to a socket. It also shares the allocator's pages
/// with others, so moving it to a file would free no memory.
pub(super) const SMALL: u64 = 64 << 10;
/// Moving a body to a [`Memfd`] costs about as much as copying it to a socket this many times.
const MEMFD_AFTER: u8 = 3;

pub(crate) struct Spool {
    pub(super) state: watch::Sender<State>,
    /// The length that the response announced.
    announced: Option<u64>,
    /// A complete body of up to [`SMALL`], which a hit takes with no lock.
    pub(super) small: OnceLock<Bytes>,
    /// Hits that a [`Memfd`] body would have made cheaper. It wraps.
    copied: AtomicU8,
    pub(super) codings: Codings,
    pub(super) is_pinned: AtomicBool,
    began: Instant,
    ended: OnceLock<Instant>,
}

pub(super) struct State {
    pub storage: Storage,
    pub length: u64,
    pub end: Option<End>,
}

/// Where a body's bytes are.
pub(super) enum Storage {
    Memory { blocks: Vec<Bytes>, tail: Vec<u8> },
    Memfd(Arc<Memfd>),
    Disk(Arc<BodyFile>),
}

/// The bytes of a complete body.
pub(super) enum Contents {
    Memory(Vec<Bytes>),
    Disk(Arc<BodyFile>),
}

/// Each way in which a body stops growing.
#[derive(Clone)]
pub(super) enum End {
    Complete,
    /// Its source broke off, or its file was lost.
    Broken,
    /// There was no room for more.
    Overflowed(Arc<Overflow>),
}

/// How readers get the rest of a body that did not fit. They read at different speeds and nothing
/// can be buffered, so each needs a response of its own.
pub(crate) struct Overflow {
    /// The rest of the fill's response, for the reader who gets there first.
    pub rest: Mutex<Option<Body>>,
    /// Fetches the body again from its start.
    pub refetch: Box<dyn Fn() -> BoxFuture<'static, Option<Body>> + Send + Sync>,
}

impl Spool {
    pub(super) fn new(announced: Option<u64>) -> Arc<Self> {
        let storage = Storage::Memory { blocks: Vec::new(), tail: Vec::new() };
        let state = watch::Sender::new(State { storage, length: 0, end: None });
        let (small, copied, codings, is_pinned, ended) = Default::default();
        Arc::new(Self {
            state,
            announced,
            small,
            copied,
            codings,
            is_pinned,
            began: Instant::now(),
            ended,
        })
    }

    /// A complete body in a file that the cache does not own.
    pub(crate) fn of_file(path: PathBuf, length: u64) -> Arc<Self> {
        Self::on_disk(BodyFile::external(path), length)
    }

    /// A complete body.
    pub(super) fn on_disk(file: Arc<BodyFile>, length: u64) -> Arc<Self> {
        let spool = Self::new(Some(length));
        spool.state.send_replace(State { storage: Storage::Disk(file), length, end: None });
        spool.end(End::Complete);
        spool
    }

    /// `None` unless the body is complete.
    pub(super) fn contents(&self) -> Option<Contents> {
        let state = self.state.borrow();
        matches!(state.end, Some(End::Complete)).then(|| match &state.storage {
            Storage::Memory { blocks, .. } => Contents::Memory(blocks.clone()),
            Storage::Memfd(memfd) => Contents::Memory(vec![memfd.bytes()]),
            Storage::Disk(file) => Contents::Disk(file.clone()),
        })
    }

    /// The length of the whole body, if that is known yet.
    pub(crate) fn length(&self) -> Option<u64> {
        self.announced.or_else(|| self.is_complete().then(|| self.arrived()))
    }

    pub(crate) fn arrived(&self) -> u64 {
        self.state.borrow().length
    }

    /// How long a body of a block or more took to arrive, or has taken so far. Zero for a smaller one.
    pub(super) fn download_time(&self) -> Duration {
        if self.small.get().is_some()
            || self.announced.unwrap_or_else(|| self.arrived()) < BLOCK as u64
        {
            return Duration::ZERO;
        }
        self.ended.get().map_or_else(|| self.began.elapsed(), |&ended| ended - self.began)
    }

    pub(crate) fn is_complete(&self) -> bool {
        self.small.get().is_some() || matches!(self.state.borrow().end, Some(End::Complete))
    }

    /// Whether it will never be whole.
    pub(crate) fn is_lost(&self) -> bool {
        self.small.get().is_none()
            && matches!(self.state.borrow().end, Some(End::Broken | End::Overflowed(_)))
    }

    pub(crate) fn is_broken(&self) -> bool {
        matches!(self.state.borrow().end, Some(End::Broken))
    }

    pub(crate) fn is_on_disk(&self) -> bool {
        matches!(self.state.borrow().storage, Storage::Disk(_))
    }

    /// Whether it takes, or is about to take, a whole block of memory or more.
    pub(super) fn is_bulky(&self) -> bool {
        self.announced.unwrap_or_else(|| self.arrived()) >= BLOCK as u64 && !self.is_on_disk()
    }

    pub(super) fn class(&self) -> BodyClass {
        match () {
            () if self.is_bulky() => BodyClass::Bulk,
            () if self.is_on_disk() => BodyClass::Disk,
            () => BodyClass::Small,
        }
    }

    /// Counts a hit, and returns the body's blocks if it should now move to a [`Memfd`]. A very
    /// large body never does, since copying it there would delay other visitors.
    pub(super) fn due_for_memfd(&self) -> Option<Vec<Bytes>> {
        let state = self.state.borrow();
        let Storage::Memory { blocks, .. } = &state.storage else { return None };
        let is_due = matches!(state.end, Some(End::Complete))
            && (SMALL + 1..=LARGEST_FOR_MEMORY).contains(&state.length)
            && self.copied.fetch_add(1, Relaxed) == MEMFD_AFTER;
        is_due.then(|| blocks.clone())
    }

    /// Gives an evicted body's room on disk back at once. A save may hold its file a while longer, and
    /// would otherwise cause one eviction after another.
    pub(super) fn release_disk(&self) {
        if let Some(Contents::Disk(file)) = self.contents().filter(|_| !self.has_readers()) {
            file.lease.lock().shrink_to(0);
        }
    }

    pub(super) fn is_in_use(&self) -> bool {
        let state = self.state.borrow();
        let is_being_sent =
            matches!(&state.storage, Storage::Memfd(file) if Arc::strong_count(file) > 1);
        is_being_sent || state.end.is_none() || self.has_readers()
    }

    pub(crate) fn has_readers(&self) -> bool {
        self.state.receiver_count() > 0
    }

    /// Waits until `length` bytes have arrived, or the body has ended.
    pub(crate) async fn reaches(&self, length: u64) {
        let there = |state: &State| state.length >= length || state.end.is_some();
        let _ = self.state.subscribe().wait_for(there).await;
    }

    pub(crate) async fn ended(&self) {
        self.reaches(u64::MAX).await;
    }

    pub(super) fn end(&self, end: End) {
        self.ended.get_or_init(Instant::now);
        self.state.send_modify(|state| state.end = Some(end));
    }
}
