//! Whether the store's values have all their shards, and its nodes can take more.

use floodway_overlay::names::SiteName;
use floodway_overlay::roster::Role;

use crate::cli::doctor::findings::Finding;
use crate::cli::doctor::live_pool::LivePool;
use crate::cli::publish::StoredFiles;
use crate::status::StoreSummary;

/// Returns `None` if the pool has no store.
pub(crate) fn check(pool: &LivePool<'_>) -> Option<Vec<Finding>> {
    let store = StoreSummary::of(pool.config, pool.status()?, &pool.stats, pool.census.as_ref())?;
    let mut findings = Vec::from_iter(store.concerns.iter().map(Finding::from));
    if findings.is_empty() {
        findings.extend(store.sentence().map(Finding::good));
    }
    let older = pool.nodes().filter(|node| {
        node.has(Role::Store) && pool.stats.get(&node.name).is_some_and(|it| it.store.is_none())
    });
    let unknown = Finding::skipped("too old a version to say whether the disk is full.");
    findings.extend(older.map(|node| unknown.clone().at(&node.name)));
    Some(findings)
}

/// Names the files of the site's release that are gone. The store alone cannot tell of those that
/// were deleted, or lost with all their disks.
pub(crate) async fn check_release(pool: &LivePool<'_>, site: &SiteName) -> Option<Finding> {
    let (status, census) = (pool.status()?, pool.census.as_ref()?);
    let release = status.sites.get(site)?.release?;
    Some(match StoredFiles::of(pool.config, pool.operator, status, site, release).await {
        Ok(files) => Finding::failure(
            format!("Its release is not whole, since the store has lost {}.", files.gone(census)?),
            format!("Publish its folder again: `floodway publish {site} DIR`."),
        ),
        Err(error) => Finding::skipped(format!("Its large files are not checked: {error:#}.")),
    })
}
