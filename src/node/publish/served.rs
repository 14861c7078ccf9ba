//! A release as the cache sees it: its files, in the depot or in the store.

use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use floodway_overlay::{Blob, ContentHash, SiteName};
use floodway_proxies::{Published, Release, Routing};
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryFutureExt, TryStreamExt};
use tokio::sync::Notify;
use tracing::warn;

use super::blob_store::Depot;
use crate::node::Pool;
use crate::publish::manifest::Manifest;
use crate::store::{Way, key_of};

pub(super) struct Served {
    pub(super) manifest: Arc<Manifest>,
    pub(super) sources: Sources,
}

/// Where one site's files are.
#[derive(Clone)]
pub(super) struct Sources {
    pub(super) site: SiteName,
    pub(super) depot: Arc<Depot>,
    /// Wakes the steward.
    pub(super) news: Arc<Notify>,
    pub(super) pool: Pool,
    pub(super) way: Arc<Way>,
}

impl Sources {
    pub(super) fn note_damage(&self, hash: ContentHash) {
        if self.depot.doubt(hash) {
            let path = self.depot.location(hash);
            warn!("{} is missing or damaged; asking the pool for it", path.display());
            self.news.notify_one();
        }
    }
}

impl Release for Served {
    fn file(&self, path: &str) -> Option<&Published> {
        self.manifest.file(path)
    }

    fn routing(&self) -> Option<&Routing> {
        self.manifest.routing.as_ref()
    }

    fn is_empty(&self) -> bool {
        self.manifest.sheets.is_empty() && self.manifest.routing.is_none()
    }

    fn location(&self, blob: Blob) -> PathBuf {
        self.sources.depot.location(blob.hash)
    }

    fn note_damage(&self, blob: Blob) {
        self.sources.note_damage(blob.hash);
    }

    fn read_from_store(
        &self,
        blob: Blob,
        range: Range<u64>,
    ) -> BoxStream<'static, io::Result<Bytes>> {
        let Sources { site, pool, way, .. } = &self.sources;
        let (config, key) = (pool.config(), key_of(site, blob.hash));
        let store = way.store(&config, Some(&config.nodes[pool.me()].region));
        let opening = async move {
            let store =
                store.ok_or_else(|| io::Error::other("the pool has none now; publish again"))?;
            let reader = store.open(&key).await.map_err(io::Error::other)?;
            if reader.blob() != blob {
                return Err(io::Error::other(format!("{key} holds other bytes; publish again")));
            }
            Ok(reader.read(range).map_err(io::Error::other))
        };
        opening.try_flatten_stream().boxed()
    }
}
