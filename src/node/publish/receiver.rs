//! Takes a release into a depot: its root, then its sheets, then its files, each only if lacking.

use std::collections::HashSet;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::anyhow;
use floodway_overlay::{Blob, ContentHash};
use tokio::sync::{Notify, OwnedRwLockReadGuard};
use tokio::task::spawn_blocking;

use super::blob_store::Depot;
use crate::link::Stream;
use crate::publish::manifest::Root;
use crate::publish::transfer;
use crate::publish::transfer::MAX_WANTED;

/// Nothing is removed from the depot while one of these lives.
#[derive(Clone)]
pub(super) struct Intake(Arc<Open>);

struct Open {
    depot: Arc<Depot>,
    hold: Option<OwnedRwLockReadGuard<()>>,
    ended: Arc<Notify>,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Trouble {
    #[error("cannot store the release in {0}: {1}")]
    Disk(PathBuf, io::Error),
    /// Another source may do better.
    #[error("cannot get the release: {0:#}")]
    Source(#[from] anyhow::Error),
}

/// With its length, unless it is a root.
type Wanted = (ContentHash, Option<u64>);

fn wanted(blob: Blob) -> Wanted {
    (blob.hash, Some(blob.length))
}

impl Intake {
    pub(super) fn new(
        depot: Arc<Depot>,
        hold: OwnedRwLockReadGuard<()>,
        ended: Arc<Notify>,
    ) -> Self {
        Self(Arc::new(Open { depot, hold: Some(hold), ended }))
    }

    /// Gives the rest of the work, which needs no source and may take a while. With no source at
    /// all, it finds out whether the release is here already.
    pub(super) async fn receive(
        &self,
        release: ContentHash,
        mut source: Option<&mut Stream>,
    ) -> Result<impl Future<Output = Result<(), Trouble>> + use<>, Trouble> {
        self.complete(vec![(release, None)], &mut source).await?;
        let root = self.work(move |depot| depot.read(release)).await??;
        let entries = Root::parse(&root).map_err(|why| anyhow!("its manifest {why}"))?.sheets;
        self.complete(entries.values().map(|entry| wanted(entry.blob)).collect(), &mut source)
            .await?;
        let (manifest, root) = self.work(move |depot| (depot.assemble(&root), root)).await?;
        let manifest = manifest?;
        self.complete(manifest.blobs().map(wanted).collect(), &mut source).await?;
        let intake = self.clone();
        Ok(async move {
            let sealed = intake.work(move |depot| depot.seal(manifest, &root)).await?;
            sealed.map_err(|error| intake.disk(error))
        })
    }

    async fn complete(
        &self,
        blobs: Vec<Wanted>,
        source: &mut Option<&mut Stream>,
    ) -> Result<(), Trouble> {
        let mut lacking = self.lacking(blobs).await?;
        if let Some(source) = source {
            let bytes =
                |blobs: &[Wanted]| blobs.iter().filter_map(|it| it.1).fold(0, u64::saturating_add);
            let mut bytes_left = bytes(&lacking);
            for batch in lacking.chunks(MAX_WANTED) {
                let (hashes, intake) =
                    (batch.iter().map(|(hash, _)| *hash).collect(), self.clone());
                let sink = move |hash, bytes: &mut dyn io::Read| intake.0.depot.put(hash, bytes);
                transfer::pull(source, (hashes, bytes_left), sink)
                    .await?
                    .map_err(|why| self.disk(why))?;
                bytes_left = bytes_left.saturating_sub(bytes(batch));
            }
            lacking = self.lacking(lacking).await?;
        }
        match lacking.len() {
            0 => Ok(()),
            count => Err(anyhow!("{count} of its files are missing there, or have changed").into()),
        }
    }

    async fn lacking(&self, mut blobs: Vec<Wanted>) -> Result<Vec<Wanted>, Trouble> {
        self.work(move |depot| {
            let mut seen = HashSet::new();
            blobs.retain(|&(hash, length)| seen.insert(hash) && !depot.has(hash, length));
            blobs
        })
        .await
    }

    async fn work<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Depot) -> T + Send + 'static,
    ) -> Result<T, Trouble> {
        let intake = self.clone();
        spawn_blocking(move || work(&intake.0.depot)).await.map_err(|error| self.disk(error.into()))
    }

    fn disk(&self, error: io::Error) -> Trouble {
        Trouble::Disk(self.0.depot.folder().into(), error)
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        self.hold = None;
        self.ended.notify_one();
    }
}
