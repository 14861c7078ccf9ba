//! A release as the cache sees it. Its files are in the blob store, or in the pool's store if they
//! are large.

use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use floodway_overlay::content::{Blob, ContentHash};
use floodway_overlay::names::SiteName;
use floodway_proxies::publish::{PublishedFile, Release, Rules};
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryFutureExt, TryStreamExt};
use tokio::sync::Notify;
use tracing::warn;

use super::blob_store::BlobStore;
use crate::node::pool::Pool;
use crate::publish::manifest::Manifest;
use crate::store::{StoreTransport, file_key};

pub(super) struct ServedRelease {
    pub(super) manifest: Arc<Manifest>,
    pub(super) files: SiteFiles,
}

/// Where one site's files are.
#[derive(Clone)]
pub(super) struct SiteFiles {
    pub(super) site: SiteName,
    pub(super) blobs: Arc<BlobStore>,
    /// Wakes the site's reconciler.
    pub(super) wake: Arc<Notify>,
    pub(super) pool: Pool,
    pub(super) transport: Arc<StoreTransport>,
}

impl SiteFiles {
    pub(super) fn note_damage(&self, hash: ContentHash) {
        if self.blobs.mark_unverified(hash) {
            let path = self.blobs.location(hash);
            warn!("{} is missing or damaged; asking the pool for it", path.display());
            self.wake.notify_one();
        }
    }
}

impl Release for ServedRelease {
    fn file(&self, path: &str) -> Option<&PublishedFile> {
        self.manifest.file(path)
    }

    fn routing(&self) -> Option<&Rules> {
        self.manifest.routing.as_ref()
    }

    fn is_empty(&self) -> bool {
        self.manifest.buckets.is_empty() && self.manifest.routing.is_none()
    }

    fn location(&self, blob: Blob) -> PathBuf {
        self.files.blobs.location(blob.hash)
    }

    fn note_damage(&self, blob: Blob) {
        self.files.note_damage(blob.hash);
    }

    fn read_from_store(
        &self,
        blob: Blob,
        range: Range<u64>,
    ) -> BoxStream<'static, io::Result<Bytes>> {
        let SiteFiles { site, pool, transport, .. } = &self.files;
        let (config, key) = (pool.config(), file_key(site, blob.hash));
        let store = transport.store(&config, Some(&config.nodes[pool.me()].region));
        let reading = async move {
            let store =
                store.ok_or_else(|| io::Error::other("the pool has none now; publish again"))?;
            let reader = store.open(&key).await.map_err(io::Error::other)?;
            if reader.blob() != blob {
                return Err(io::Error::other(format!("{key} holds other bytes; publish again")));
            }
            Ok(reader.read(range).map_err(io::Error::other))
        };
        reading.try_flatten_stream().boxed()
    }
}
