//! A release's large files, which go into the store and not to every proxy.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, Result, bail};
use floodway_overlay::{Blob, ContentHash, SiteName};
use floodway_store::{Error, Key, Listed, Store};
use futures_util::stream::{self, StreamExt, TryStreamExt};
use indicatif::ProgressBar;
use tokio::fs::File;

use super::folder::unreadable;
use super::packing::Contents;
use crate::cli::store::{progress, warn_of_the_missed};
use crate::store::{key_of, new_version, prefix_of};

const AT_ONCE: usize = 2;
/// Until then, a file that no release names may be of one that is still on its way.
const GRACE: Duration = Duration::from_hours(24);

/// The part of the store that holds one site's files.
pub(super) struct Stockroom<'a> {
    pub(super) store: Store,
    pub(super) site: &'a SiteName,
}

impl Stockroom<'_> {
    /// Puts the large files that the store lacks or cannot read, and says how many bytes they have.
    pub(super) async fn stock(&self, contents: &Contents) -> Result<u64> {
        let mut lacking = BTreeMap::from_iter(contents.stored().map(|it| (it.0.hash, it)));
        if lacking.is_empty() {
            return Ok(0);
        }
        for Listed { key, blob, coding, shards, .. } in self.list().await? {
            if shards >= coding.data() && key == key_of(self.site, blob.hash) {
                lacking.remove(&blob.hash);
            }
        }
        let bytes = lacking.values().map(|(blob, _)| blob.length).sum();
        let bar = progress("Storing", Some(bytes))?;
        let puts =
            stream::iter(lacking.into_values()).map(|(blob, path)| self.put(blob, path, &bar));
        puts.buffer_unordered(AT_ONCE).try_collect::<()>().await?;
        Ok(bytes)
    }

    /// Deletes the files that are not `needed`: at once those that `were`, and others after a day.
    pub(super) async fn clear_out(
        &self,
        needed: &BTreeSet<ContentHash>,
        were: &BTreeSet<ContentHash>,
    ) -> Result<()> {
        let needed = BTreeSet::from_iter(needed.iter().map(|&file| key_of(self.site, file)));
        let now = UNIX_EPOCH.elapsed().unwrap_or_default();
        for Listed { key, blob, put_at, .. } in self.list().await? {
            if !needed.contains(&key) && (were.contains(&blob.hash) || put_at + GRACE < now) {
                self.delete(&key).await?;
            }
        }
        Ok(())
    }

    async fn put(&self, blob: Blob, path: &Path, bar: &ProgressBar) -> Result<()> {
        let (key, shown) = (key_of(self.site, blob.hash), path.display());
        let file = File::open(path).await.with_context(|| unreadable(path))?;
        let put = self.store.put_known(&key, bar.wrap_async_read(file), blob, new_version()).await;
        match put {
            Ok(written) => bar.suspend(|| warn_of_the_missed(&shown.to_string(), &written)),
            Err(Error::Mismatch) => bail!("{shown} changed while it was being sent"),
            Err(why) => return Err(why).context(format!("cannot put {shown} into the store")),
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

    async fn list(&self) -> Result<Vec<Listed>> {
        let (prefix, mut all) = (prefix_of(self.site), Vec::new());
        self.store
            .list(&prefix, |listed| all.push(listed))
            .await
            .context("cannot list the store")?;
        Ok(all)
    }
}
