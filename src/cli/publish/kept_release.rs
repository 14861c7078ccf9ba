//! A release that the pool keeps, and whether the store still has its large files.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail};
use floodway_overlay::content::ContentHash;
use floodway_overlay::names::{NodeId, SiteName};
use floodway_store::client::{Census, Condition};

use super::manifest_parts;
use crate::config::Config;
use crate::control::Operator;
use crate::publish::manifest::{Bucket, Root};
use crate::status::Status;
use crate::store::{StoreTransport, file_key, site_prefix};
use crate::text::{counted, list_first};

const PATHS_SHOWN: usize = 10;

/// The files of one release that are in the store, by their paths.
pub(crate) struct StoredFiles<'a> {
    site: &'a SiteName,
    files: BTreeMap<String, ContentHash>,
}

impl<'a> StoredFiles<'a> {
    /// Reads the release's manifest from the first of the site's live servers that has it.
    pub(crate) async fn of(
        config: &Config,
        operator: &Operator,
        status: &Status,
        site: &'a SiteName,
        release: ContentHash,
    ) -> Result<Self> {
        let mut outcome = None;
        for node in status.up().iter().filter(|node| config.serves(node, site)) {
            if outcome.insert(Self::from_node(operator, node, site, release).await).is_ok() {
                break;
            }
        }
        let outcome = outcome.with_context(|| format!("no node that serves {site} is up"))?;
        outcome.with_context(|| format!("no node gives the list of files of release {release:.12}"))
    }

    /// Names the files that no node can bring back, as in "1 large file: /a.iso".
    pub(crate) fn gone(&self, census: &Census) -> Option<String> {
        self.named(|hash| {
            matches!(
                census.condition(&file_key(self.site, hash)),
                Condition::Lost | Condition::Deleted
            )
        })
    }

    /// Names the files that `is_named` picks, if there are any.
    fn named(&self, is_named: impl Fn(ContentHash) -> bool) -> Option<String> {
        let named = self.files.iter().filter(|(_, hash)| is_named(**hash));
        let paths = Vec::from_iter(named.map(|(path, _)| format!("/{}", path.escape_debug())));
        let files = counted(paths.len(), "large file");
        (!paths.is_empty()).then(|| format!("{files}: {}", list_first(PATHS_SHOWN, paths)))
    }

    async fn from_node(
        operator: &Operator,
        node: &NodeId,
        site: &'a SiteName,
        release: ContentHash,
    ) -> Result<Self> {
        let mut channel = manifest_parts::open(operator, node, site).await?;
        let root = Root::parse(&manifest_parts::fetch(&mut channel, vec![release]).await?[0])?;
        let buckets = root.buckets.values().filter(|entry| !entry.stored.is_empty());
        let (buckets, mut files) =
            (buckets.map(|entry| entry.blob.hash).collect(), BTreeMap::new());
        for bucket in manifest_parts::fetch(&mut channel, buckets).await? {
            let stored =
                serde_json::from_slice::<Bucket>(&bucket)?.into_iter().filter(|it| it.1.is_stored);
            files.extend(stored.map(|(path, file)| (path, file.plain.hash)));
        }
        Ok(Self { site, files })
    }
}

/// Fails if the release before the site's present one has files that the store cannot give.
///
/// Store nodes that are only away do not block it for a file that the present release has too. The
/// rollback makes that file no worse, and may be urgent.
pub(super) async fn check_rollback(
    config: &Config,
    operator: &Operator,
    status: &Status,
    site: &SiteName,
) -> Result<()> {
    let releases =
        status.sites.get(site).and_then(|it| it.release.zip(it.earlier_releases.first()));
    // With nothing to go back to, the node says why.
    let Some((present, &release)) = releases else { return Ok(()) };
    let wanted = StoredFiles::of(config, operator, status, site, release).await?;
    let Some(all) = wanted.named(|_| true) else { return Ok(()) };

    let publish = format!("Publish that version's folder again: `floodway publish {site} DIR`.");
    let up = status.up();
    let transport = StoreTransport::for_node(&operator.dialer, move |node| up.contains(node));
    let Some(store) = transport.store(config, None) else {
        bail!("the pool has no store now, where release {release:.12} had {all}\n{publish}");
    };
    let census = store.census(&site_prefix(site)).await;
    if let Some(files) = wanted.gone(&census) {
        bail!("release {release:.12} is not whole, since the store has lost {files}\n{publish}");
    }
    let is_away = |hash| census.condition(&file_key(site, hash)) == Condition::Unreachable;
    if wanted.named(is_away).is_none() {
        return Ok(());
    }
    let served = StoredFiles::of(config, operator, status, site, present).await;
    let served = Vec::from_iter(served.into_iter().flat_map(|it| it.files.into_values()));
    if let Some(files) = wanted.named(|hash| is_away(hash) && !served.contains(&hash)) {
        bail!(
            "too few store nodes answer to read release {release:.12}, which has {files}\n\
             Bring these nodes back, and try again:{}",
            census.silent
        );
    }
    Ok(())
}
