//! A release's large files, which go into the store and not to every proxy.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use floodway_overlay::content::{Blob, ContentHash};
use floodway_overlay::names::SiteName;
use floodway_store::client::{Store, ValueInfo};
use floodway_store::error::Error;
use floodway_store::key::Key;
use futures_util::stream::{self, StreamExt, TryStreamExt};
use indicatif::ProgressBar;
use tokio::fs::File;

use super::folder::unreadable;
use super::pack::Contents;
use crate::cli::store::{progress_bar, warn_of_missed_nodes};
use crate::process::wall_time;
use crate::store::{file_key, new_version, site_prefix};

const PUTS_AT_ONCE: usize = 2;
/// A file that no release lists is kept this long, since it may belong to a release that is still
/// being sent.
const GRACE: Duration = Duration::from_hours(24);

/// The part of the store that holds one site's files.
pub(super) struct LargeFiles<'a> {
    pub(super) store: Store,
    pub(super) site: &'a SiteName,
}

impl LargeFiles<'_> {
    /// Puts the large files that the store lacks or cannot read, and returns their total size.
    pub(super) async fn put_missing(&self, contents: &Contents) -> Result<u64> {
        let mut missing = BTreeMap::from_iter(contents.stored().map(|it| (it.0.hash, it)));
        if missing.is_empty() {
            return Ok(0);
        }
        for ValueInfo { key, blob, coding, shards, .. } in self.list().await? {
            if shards >= coding.data() && key == file_key(self.site, blob.hash) {
                missing.remove(&blob.hash);
            }
        }
        let bytes = missing.values().map(|(blob, _)| blob.length).sum();
        let bar = progress_bar("Storing", Some(bytes))?;
        let puts =
            stream::iter(missing.into_values()).map(|(blob, path)| self.put(blob, path, &bar));
        puts.buffer_unordered(PUTS_AT_ONCE).try_collect::<()>().await?;
        Ok(bytes)
    }

    /// Deletes the files that are not `needed`: at once if they were `needed_before`, and otherwise
    /// after [`GRACE`].
    pub(super) async fn remove_unneeded(
        &self,
        needed: &BTreeSet<ContentHash>,
        needed_before: &BTreeSet<ContentHash>,
    ) -> Result<()> {
        let needed = BTreeSet::from_iter(needed.iter().map(|&file| file_key(self.site, file)));
        let now = wall_time();
        for ValueInfo { key, blob, put_at, .. } in self.list().await? {
            if !needed.contains(&key)
                && (needed_before.contains(&blob.hash) || put_at + GRACE < now)
            {
                self.delete(&key).await?;
            }
        }
        Ok(())
    }

    async fn put(&self, blob: Blob, path: &Path, bar: &ProgressBar) -> Result<()> {
        let (key, shown) = (file_key(self.site, blob.hash), path.display());
        let file = File::open(path).await.with_context(|| unreadable(path))?;
        let put = self.store.put_known(&key, bar.wrap_async_read(file), blob, new_version()).await;
        match put {
            Ok(outcome) => bar.suspend(|| warn_of_missed_nodes(&shown.to_string(), &outcome)),
            Err(Error::Mismatch) => bail!("{shown} changed while it was being sent"),
            Err(error) => return Err(error).context(format!("cannot put {shown} into the store")),
        }
        Ok(())
    }

    async fn delete(&self, key: &Key) -> Result<()> {
        self.store
            .delete(key, new_version())
            .await
            .map(drop)
            .context(format!("cannot delete {key}"))
    }

    async fn list(&self) -> Result<Vec<ValueInfo>> {
        let (prefix, mut all) = (site_prefix(self.site), Vec::new());
        self.store.list(&prefix, |value| all.push(value)).await.context("cannot list the store")?;
        Ok(all)
    }
}
