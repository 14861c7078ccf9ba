//! Reads the files of a release that are on this node. Small files are served from the cache's
//! memory until they are evicted, and the others straight from the disk.

use std::sync::{Arc, Weak};
use std::{fs, io};

use floodway_overlay::content::{Blob, ContentHash};
use floodway_overlay::names::ObjectId;
use foldhash::HashMap;
use tokio::sync::Mutex;
use tokio::task::spawn_blocking;

use super::Release;
use crate::cache::{Cache, Spool};

/// This is also how many files are read into memory at once.
const SHARDS: usize = 8;

/// The files that are being read from the disk, so that a crowd takes one descriptor for each.
/// A shard's lock also makes many misses for one file a single read.
#[derive(Default)]
pub(super) struct LocalFiles([Mutex<HashMap<ContentHash, Weak<Spool>>>; SHARDS]);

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
        let mut on_disk = self.0[usize::from(blob.hash.as_bytes()[0]) % SHARDS].lock().await;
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

/// Checks a file, and returns its bytes if it is small. Of a large file only the length is checked,
/// or its first visitor would wait until all of it had been read.
fn check(release: &dyn Release, blob: Blob, is_small: bool) -> io::Result<Option<Vec<u8>>> {
    let path = release.location(blob);
    let read = || {
        let is_whole = fs::metadata(&path)?.len() == blob.length;
        let bytes = (is_whole && is_small).then(|| fs::read(&path)).transpose()?;
        let is_sound = is_whole && bytes.as_ref().is_none_or(|bytes| Blob::of(bytes) == blob);
        if is_sound { Ok(bytes) } else { Err(io::ErrorKind::InvalidData.into()) }
    };
    // A lack of descriptors is temporary, and does not mean that the file is damaged.
    read().inspect_err(|error: &io::Error| {
        if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::InvalidData) {
            release.note_damage(blob);
        }
    })
}
