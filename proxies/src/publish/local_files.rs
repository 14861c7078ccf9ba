//! Gets at a release's bytes. Small files are served from the cache's memory while they are wanted
//! there, and the others from where they lie.

use std::sync::{Arc, Weak};
use std::{fs, io};

use floodway_overlay::{Blob, ContentHash, ObjectId};
use foldhash::HashMap;
use tokio::sync::Mutex;
use tokio::task::spawn_blocking;

use super::Release;
use crate::cache::{Cache, Spool};

/// Also how many files are read into memory at once.
const TURNS: usize = 8;

/// The files that are being read from the disk, so that a crowd takes one descriptor for each.
/// Waiting for its lock also makes a crowd's misses one read.
#[derive(Default)]
pub(super) struct LocalFiles([Mutex<HashMap<ContentHash, Weak<Spool>>>; TURNS]);

impl LocalFiles {
    /// `None` if the file cannot be read, or is damaged.
    pub(super) async fn get(
        &self,
        cache: &Arc<Cache>,
        release: &Arc<dyn Release>,
        blob: Blob,
    ) -> Option<Arc<Spool>> {
        match cache.find_blob(ObjectId::from(blob.hash)) {
            None => Box::pin(self.load(cache, release, blob)).await,
            found => found,
        }
    }

    async fn load(
        &self,
        cache: &Arc<Cache>,
        release: &Arc<dyn Release>,
        blob: Blob,
    ) -> Option<Arc<Spool>> {
        let object = ObjectId::from(blob.hash);
        let mut on_disk = self.0[usize::from(blob.hash.as_bytes()[0]) % TURNS].lock().await;
        let open = on_disk.get(&blob.hash).and_then(Weak::upgrade).filter(|body| !body.is_lost());
        if let Some(body) = open.or_else(|| cache.find_blob(object)) {
            return Some(body);
        }
        let (is_small, checked) = (blob.length <= cache.small_enough_for_memory(), release.clone());
        let bytes = spawn_blocking(move || check(&*checked, blob, is_small)).await.ok()?.ok()?;
        if let Some(bytes) = bytes
            && let Some(body) = cache.insert_blob(object, bytes.into())
        {
            return Some(body);
        }
        let body = Spool::of_file(release.location(blob), blob.length);
        on_disk.retain(|_, body| body.strong_count() > 0);
        on_disk.insert(blob.hash, Arc::downgrade(&body));
        Some(body)
    }
}

/// Gives a small file's bytes. Of a large one only the length is checked, or its first visitor
/// would wait for all of it.
fn check(release: &dyn Release, blob: Blob, is_small: bool) -> io::Result<Option<Vec<u8>>> {
    let path = release.location(blob);
    let read = || {
        let is_whole = fs::metadata(&path)?.len() == blob.length;
        let bytes = (is_whole && is_small).then(|| fs::read(&path)).transpose()?;
        let is_sound = is_whole && bytes.as_ref().is_none_or(|bytes| Blob::of(bytes) == blob);
        if is_sound { Ok(bytes) } else { Err(io::ErrorKind::InvalidData.into()) }
    };
    // Running out of descriptors passes, and says nothing of the file.
    read().inspect_err(|error: &io::Error| {
        if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::InvalidData) {
            release.note_damage(blob);
        }
    })
}
