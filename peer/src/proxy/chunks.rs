//! One body's sealed chunks, which one task adds in order while visitors and other peers read them.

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

use super::cache::{Hoard, Room};
use super::cipher;
use super::cipher::TAG;
use crate::directory::{BodyId, Card};

const SEALED: usize = Card::CHUNK + TAG;
/// A download goes on for this long after its last reader, and then frees the line.
const LINGER: Duration = Duration::from_secs(5);

pub(super) struct Chunks {
    pub id: BodyId,
    pub progress: watch::Sender<Progress>,
    /// The whole of a body that is one chunk.
    small: OnceLock<Bytes>,
    /// It has no name, so nothing is left behind however the process ends.
    file: OnceLock<Arc<File>>,
    leases: Mutex<Vec<Lease>>,
    wanted: Mutex<Instant>,
    /// What the site had yet to send when there was no room for it, for one visitor to take.
    pub rest: Mutex<Option<Body>>,
}

#[derive(Default)]
pub(super) struct Progress {
    pub hashes: Vec<[u8; 16]>,
    /// What has come from the site since the last chunk. This machine's visitors need not wait for more.
    pub tail: Vec<u8>,
    /// Known once the last chunk is there.
    pub length: Option<u64>,
    pub is_broken: bool,
}

impl Chunks {
    pub(super) fn new(id: BodyId) -> Arc<Self> {
        let (progress, small, file, leases, rest) = Default::default();
        Arc::new(Self { id, progress, small, file, leases, wanted: Instant::now().into(), rest })
    }

    pub(super) fn length(&self) -> Option<u64> {
        self.progress.borrow().length
    }

    pub(super) fn is_broken(&self) -> bool {
        self.progress.borrow().is_broken
    }

    pub(super) fn has_file(&self) -> bool {
        self.file.get().is_some()
    }

    /// Ends once nobody has read it for a while.
    pub(super) async fn abandoned(&self) {
        while self.wanted.lock().elapsed() < LINGER {
            sleep(LINGER / 5).await;
            if self.progress.receiver_count() > 0 {
                *self.wanted.lock() = Instant::now();
            }
        }
    }

    /// A short chunk is the last.
    pub(super) async fn add(&self, hoard: &Hoard, chunk: Bytes) -> io::Result<()> {
        let (number, hash, size) =
            (self.progress.borrow().hashes.len(), cipher::hash(&chunk), chunk.len());
        let (length, is_last) = ((number * Card::CHUNK + size - TAG) as u64, size < SEALED);
        let take = |room, amount| {
            let lease = hoard.could_hold(length).then(|| hoard.make_room(room, amount)).flatten();
            lease.map(|lease| self.leases.lock().push(lease)).ok_or(io::ErrorKind::QuotaExceeded)
        };
        if number == 0 && is_last {
            take(Room::Memory, size as u64)?;
            self.small.get_or_init(|| Bytes::copy_from_slice(&chunk));
        } else {
            if number == 0 {
                take(Room::Files, 1)?;
                let file = spawn_blocking(tempfile::tempfile).await??;
                self.file.get_or_init(|| file.into());
            }
            take(Room::Disk, size as u64)?;
            self.on_file(move |file| file.write_all_at(&chunk, (number * SEALED) as u64)).await?;
        }
        self.progress.send_modify(|progress| {
            progress.hashes.push(hash);
            (progress.tail, progress.length) = (Vec::new(), is_last.then_some(length));
        });
        Ok(())
    }

    pub(super) fn break_off(&self, rest: Option<Body>) {
        if rest.is_some() {
            *self.rest.lock() = rest;
        }
        self.progress.send_modify(|progress| progress.is_broken = true);
    }

    /// Waits for it. `None` if it will never come.
    pub(super) async fn chunk(&self, number: usize) -> Option<Bytes> {
        *self.wanted.lock() = Instant::now();
        let is_decided =
            |it: &Progress| number < it.hashes.len() || it.length.is_some() || it.is_broken;
        let size = {
            let mut changes = self.progress.subscribe();
            let progress =
                changes.wait_for(is_decided).await.ok().filter(|it| number < it.hashes.len())?;
            let rest =
                progress.length.map_or(u64::MAX, |length| length - (number * Card::CHUNK) as u64);
            rest.min(Card::CHUNK as u64) as usize + TAG
        };
        if let Some(small) = self.small.get() {
            return Some(small.clone());
        }
        // Memory that another thread has taken is slow to be given back.
        let mut bytes = vec![0; size];
        let read = move |file: &File| {
            file.read_exact_at(&mut bytes, (number * SEALED) as u64).map(|()| bytes.into())
        };
        self.on_file(read).await.ok()
    }

    /// The card for the whole body.
    pub(super) fn complete(&self, card: Card) -> Card {
        let progress = self.progress.borrow();
        Card { length: progress.length, hashes: Some(progress.hashes.as_slice().into()), ..card }
    }

    async fn on_file<T: Send + 'static>(
        &self,
        work: impl FnOnce(&File) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let file = self.file.get().ok_or(io::ErrorKind::NotFound)?.clone();
        spawn_blocking(move || work(&file)).await?
    }
}
