//! One body's encrypted chunks. One task adds them in order, while visitors and other peers read
//! them.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use floodway_http::body::Body;
use floodway_http::budget::Lease;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep};

use super::cipher::{self, TAG_SIZE};
use super::{Cache, Resource};
use crate::directory::{BodyId, ResponseMeta};

const SEALED_CHUNK_SIZE: usize = ResponseMeta::CHUNK_SIZE + TAG_SIZE;
/// A download goes on for this long after its last reader has left. Then it stops, to free the
/// bandwidth.
const LINGER: Duration = Duration::from_secs(5);

pub(crate) struct Chunks {
    pub id: BodyId,
    pub progress: watch::Sender<Progress>,
    /// The whole of a body that is one chunk.
    small: OnceLock<Bytes>,
    /// The file has no name, so nothing is left behind however the process ends.
    file: OnceLock<Arc<File>>,
    leases: Mutex<Vec<Lease>>,
    wanted: Mutex<Instant>,
    /// The rest of the site's body, if caching it had to stop. One visitor may take it.
    pub rest: Mutex<Option<Body>>,
}

#[derive(Default)]
pub(crate) struct Progress {
    pub hashes: Vec<[u8; 16]>,
    /// The plain bytes that have come from the site since the last chunk. This machine's visitors
    /// can read them without waiting for a full chunk.
    pub tail: Vec<u8>,
    /// Known once the last chunk is there.
    pub length: Option<u64>,
    pub is_broken: bool,
}

impl Chunks {
    pub(crate) fn new(id: BodyId) -> Arc<Self> {
        let (progress, small, file, leases, rest) = Default::default();
        Arc::new(Self { id, progress, small, file, leases, wanted: Instant::now().into(), rest })
    }

    pub(crate) fn length(&self) -> Option<u64> {
        self.progress.borrow().length
    }

    pub(crate) fn is_broken(&self) -> bool {
        self.progress.borrow().is_broken
    }

    pub(crate) fn has_file(&self) -> bool {
        self.file.get().is_some()
    }

    /// Ends once nobody has read the body for [`LINGER`].
    pub(crate) async fn abandoned(&self) {
        while self.wanted.lock().elapsed() < LINGER {
            sleep(LINGER / 5).await;
            if self.progress.receiver_count() > 0 {
                *self.wanted.lock() = Instant::now();
            }
        }
    }

    /// Appends a chunk. A chunk that is shorter than the full size ends the body.
    pub(crate) async fn add(&self, cache: &Cache, chunk: Bytes) -> io::Result<()> {
        let (number, hash, size) =
            (self.progress.borrow().hashes.len(), cipher::hash(&chunk), chunk.len());
        let (length, is_last) = (
            (number * ResponseMeta::CHUNK_SIZE + size - TAG_SIZE) as u64,
            size < SEALED_CHUNK_SIZE,
        );
        let take = |resource, amount| {
            let lease =
                cache.could_hold(length).then(|| cache.make_room(resource, amount)).flatten();
            lease.map(|lease| self.leases.lock().push(lease)).ok_or(io::ErrorKind::QuotaExceeded)
        };
        if number == 0 && is_last {
            take(Resource::Memory, size as u64)?;
            self.small.get_or_init(|| Bytes::copy_from_slice(&chunk));
        } else {
            if number == 0 {
                take(Resource::Files, 1)?;
                let file = spawn_blocking(tempfile::tempfile).await??;
                self.file.get_or_init(|| file.into());
            }
            take(Resource::Disk, size as u64)?;
            self.on_file(move |file| {
                file.write_all_at(&chunk, (number * SEALED_CHUNK_SIZE) as u64)
            })
            .await?;
        }
        self.progress.send_modify(|progress| {
            progress.hashes.push(hash);
            (progress.tail, progress.length) = (Vec::new(), is_last.then_some(length));
        });
        Ok(())
    }

    pub(crate) fn break_off(&self, rest: Option<Body>) {
        if rest.is_some() {
            *self.rest.lock() = rest;
        }
        self.progress.send_modify(|progress| progress.is_broken = true);
    }

    /// Waits for that chunk. Returns `None` if it will never come.
    pub(crate) async fn chunk(&self, number: usize) -> Option<Bytes> {
        *self.wanted.lock() = Instant::now();
        let is_decided =
            |it: &Progress| number < it.hashes.len() || it.length.is_some() || it.is_broken;
        let size = {
            let mut changes = self.progress.subscribe();
            let progress =
                changes.wait_for(is_decided).await.ok().filter(|it| number < it.hashes.len())?;
            let rest = progress
                .length
                .map_or(u64::MAX, |length| length - (number * ResponseMeta::CHUNK_SIZE) as u64);
            rest.min(ResponseMeta::CHUNK_SIZE as u64) as usize + TAG_SIZE
        };
        if let Some(small) = self.small.get() {
            return Some(small.clone());
        }
        // Allocate on this thread: memory that another thread has allocated is slow to be given
        // back.
        let mut bytes = vec![0; size];
        let read = move |file: &File| {
            file.read_exact_at(&mut bytes, (number * SEALED_CHUNK_SIZE) as u64)
                .map(|()| bytes.into())
        };
        self.on_file(read).await.ok()
    }

    /// Returns `meta` with the length and the hashes of the complete body.
    pub(crate) fn complete(&self, meta: ResponseMeta) -> ResponseMeta {
        let progress = self.progress.borrow();
        ResponseMeta {
            length: progress.length,
            hashes: Some(progress.hashes.as_slice().into()),
            ..meta
        }
    }

    async fn on_file<T: Send + 'static>(
        &self,
        work: impl FnOnce(&File) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let file = self.file.get().ok_or(io::ErrorKind::NotFound)?.clone();
        spawn_blocking(move || work(&file)).await?
    }
}
