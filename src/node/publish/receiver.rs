//! Receives a release into a blob store: its root, then its buckets, then its files. Only the
//! missing blobs are asked for.

use std::collections::HashSet;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::anyhow;
use floodway_overlay::content::{Blob, ContentHash};
use tokio::sync::{Notify, OwnedRwLockReadGuard};
use tokio::task::spawn_blocking;

use super::blob_store::BlobStore;
use crate::link::rpc::Channel;
use crate::publish::manifest::Root;
use crate::publish::protocol::MAX_WANTED;
use crate::publish::transfer;

/// Nothing is removed from the blob store while a receiver exists.
#[derive(Clone)]
pub(super) struct Receiver(Arc<Inner>);

struct Inner {
    store: Arc<BlobStore>,
    guard: Option<OwnedRwLockReadGuard<()>>,
    ended: Arc<Notify>,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum ReceiveError {
    #[error("cannot store the release in {0}: {1}")]
    Disk(PathBuf, io::Error),
    /// The source has failed. Another source may succeed.
    #[error("cannot get the release: {0:#}")]
    Source(#[from] anyhow::Error),
}

/// A blob's hash and its length. The length of a root is not known.
type Wanted = (ContentHash, Option<u64>);

fn wanted(blob: Blob) -> Wanted {
    (blob.hash, Some(blob.length))
}

impl Receiver {
    pub(super) fn new(
        store: Arc<BlobStore>,
        guard: OwnedRwLockReadGuard<()>,
        ended: Arc<Notify>,
    ) -> Self {
        Self(Arc::new(Inner { store, guard: Some(guard), ended }))
    }

    /// Gets the missing blobs from `source`. Returns a future that commits the release: it needs no
    /// source, and may take a while. With no source, this only checks that all the blobs are here
    /// already.
    pub(super) async fn receive(
        &self,
        release: ContentHash,
        mut source: Option<&mut Channel>,
    ) -> Result<impl Future<Output = Result<(), ReceiveError>> + use<>, ReceiveError> {
        self.fetch_missing(vec![(release, None)], &mut source).await?;
        let root = self.blocking(move |store| store.read(release)).await??;
        let entries = Root::parse(&root).map_err(|error| anyhow!("its manifest {error}"))?.buckets;
        self.fetch_missing(entries.values().map(|entry| wanted(entry.blob)).collect(), &mut source)
            .await?;
        let (manifest, root) = self.blocking(move |store| (store.assemble(&root), root)).await?;
        let manifest = manifest?;
        self.fetch_missing(manifest.blobs().map(wanted).collect(), &mut source).await?;
        let receiver = self.clone();
        Ok(async move {
            let committed = receiver.blocking(move |store| store.commit(manifest, &root)).await?;
            committed.map_err(|error| receiver.disk_error(error))
        })
    }

    async fn fetch_missing(
        &self,
        blobs: Vec<Wanted>,
        source: &mut Option<&mut Channel>,
    ) -> Result<(), ReceiveError> {
        let mut missing = self.missing(blobs).await?;
        if let Some(source) = source {
            let bytes =
                |blobs: &[Wanted]| blobs.iter().filter_map(|it| it.1).fold(0, u64::saturating_add);
            let mut bytes_left = bytes(&missing);
            for batch in missing.chunks(MAX_WANTED) {
                let (hashes, receiver) =
                    (batch.iter().map(|(hash, _)| *hash).collect(), self.clone());
                let sink = move |hash, bytes: &mut dyn io::Read| receiver.0.store.put(hash, bytes);
                transfer::pull(source, hashes, bytes_left, sink)
                    .await?
                    .map_err(|error| self.disk_error(error))?;
                bytes_left = bytes_left.saturating_sub(bytes(batch));
            }
            missing = self.missing(missing).await?;
        }
        match missing.len() {
            0 => Ok(()),
            count => Err(anyhow!("{count} of its files are missing there, or have changed").into()),
        }
    }

    async fn missing(&self, mut blobs: Vec<Wanted>) -> Result<Vec<Wanted>, ReceiveError> {
        self.blocking(move |store| {
            let mut seen = HashSet::new();
            blobs.retain(|&(hash, length)| seen.insert(hash) && !store.has(hash, length));
            blobs
        })
        .await
    }

    async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce(&BlobStore) -> T + Send + 'static,
    ) -> Result<T, ReceiveError> {
        let receiver = self.clone();
        spawn_blocking(move || work(&receiver.0.store))
            .await
            .map_err(|error| self.disk_error(error.into()))
    }

    fn disk_error(&self, error: io::Error) -> ReceiveError {
        ReceiveError::Disk(self.0.store.folder().into(), error)
    }
}

impl Drop for Inner {
    fn drop(&mut self) {
        self.guard = None;
        self.ended.notify_one();
    }
}
