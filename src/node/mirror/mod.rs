//! `mirror`: keeps a site's whole public part on every proxy and on the shield.
//!
//! - One node is the `crawler`. Each `crawl` takes its URLs from a `frontier`, and obeys `robots`.
//!   `discovery` finds more in sitemaps, and as `links` in HTML and `css`.
//! - A `spot_check` keeps a crawl from believing a server that is no longer the site's.
//! - A `tally` counts what a crawl keeps and leaves out.
//! - The other nodes take the pages from it, and from each other, by `replication`.
//! - On each node a `site` has a `manifest` of its pages, which is stored in a `file`.
//!
//! The pages themselves are ordinary copies, which `floodway_proxies::mirror` keeps from eviction.

mod crawl;
mod crawler;
mod css;
mod discovery;
mod file;
mod frontier;
mod links;
mod manifest;
mod replication;
mod robots;
mod site;
mod spot_check;
mod tally;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use floodway_overlay::names::{NodeId, ObjectId, SiteName};
use floodway_overlay::placement::rank;
use floodway_proxies::mirror::MirrorCache;
use parking_lot::Mutex;
use tokio::task::JoinSet;
use tokio::time::Instant;

use self::manifest::{Bucket, Outline};
use self::site::Mirror;
use super::pool::{Pool, Snapshot};
use crate::control::Operator;
use crate::status::mirror::MirrorStats;

/// While its disk fails, a node takes pages for a moment, and then rests for this long.
const DISK_REST: Duration = Duration::from_mins(1);
const DISK_TRIAL: Duration = Duration::from_secs(3);

/// The mirrors that this node keeps.
pub(super) struct Mirrors {
    pool: Pool,
    cache: Arc<MirrorCache>,
    folder: PathBuf,
    sites: Mutex<BTreeMap<SiteName, Arc<Mirror>>>,
    /// When the node last began to try a failing disk again.
    disk_tried: Mutex<Option<Instant>>,
}

/// The shield crawls, since all fills go through it. Without one, a live proxy does.
fn crawler_of(site: &SiteName, pool: &Snapshot) -> Option<NodeId> {
    let keepers = pool.config.mirror_keepers(site).map(|node| node.name.clone());
    let live = Vec::from_iter(keepers.filter(|node| pool.is_up(node)));
    let shield = pool.config.sites.get(site)?.shield().filter(|shield| live.contains(shield));
    shield.cloned().or_else(|| rank(ObjectId::of(site.as_str()), &live).into_iter().next())
}

impl Mirrors {
    /// `None` on a node without a disk.
    pub(super) fn new(pool: &Pool, cache: &Arc<MirrorCache>) -> Option<Arc<Self>> {
        let folder = file::folder(&pool.config().nodes[pool.me()].disk.as_ref()?.folder);
        let (pool, cache, (sites, disk_tried)) = (pool.clone(), cache.clone(), Default::default());
        Some(Arc::new(Self { pool, cache, folder, sites, disk_tried }))
    }

    /// Takes up the present pool file. The tasks of the one before must have ended.
    pub(super) fn start(self: &Arc<Self>, tasks: &mut JoinSet<()>) -> Result<()> {
        let (config, mut sites) = (self.pool.config(), self.sites.lock());
        let is_kept =
            |site: &SiteName| config.mirror_keepers(site).any(|it| it.name == *self.pool.me());
        sites.extract_if(.., |site, _| !is_kept(site)).for_each(|(_, it)| it.unpin_all());
        for (name, site) in config.sites.iter().filter(|(name, _)| is_kept(name)) {
            let Some(settings) = site.mirror.clone() else { continue };
            let open =
                || Mirror::open(name.clone(), self.cache.clone(), file::path(&self.folder, name));
            let mirror = sites.entry(name.clone()).or_insert_with(|| open().into());
            tasks.spawn(mirror.clone().keep_up());
            tasks.spawn(crawler::run(self.clone(), mirror.clone(), settings));
        }
        file::keep_only(&self.folder, |name| sites.contains_key(name));
        if !sites.is_empty() {
            tasks.spawn(replication::run(self.clone(), Operator::of(&config)?));
        }
        Ok(())
    }

    /// For a node that is stopping.
    pub(super) async fn save(&self) {
        for mirror in self.all() {
            mirror.save().await;
        }
    }

    pub(super) fn stats(&self, site: &SiteName) -> Option<MirrorStats> {
        Some(self.get(site)?.stats())
    }

    pub(super) fn outlines(&self) -> BTreeMap<SiteName, Outline> {
        self.all().iter().map(|it| (it.site.clone(), it.manifest.lock().outline())).collect()
    }

    pub(super) fn entries(&self, site: &SiteName, bucket: usize) -> Bucket {
        self.get(site).map(|mirror| mirror.manifest.lock().bucket(bucket)).unwrap_or_default()
    }

    fn get(&self, site: &SiteName) -> Option<Arc<Mirror>> {
        self.sites.lock().get(site).cloned()
    }

    fn all(&self) -> Vec<Arc<Mirror>> {
        self.sites.lock().values().cloned().collect()
    }

    /// The bytes that the disk still has for all mirrors together.
    fn room(&self) -> u64 {
        let used = self.all().iter().map(|mirror| mirror.manifest.lock().size().1).sum();
        self.cache.capacity().saturating_sub(used)
    }

    /// Whether to leave a failing disk alone. Only a write can show that it is well again.
    fn is_disk_resting(&self) -> bool {
        let mut tried = self.disk_tried.lock();
        if self.cache.disk_failure().is_none() {
            return false;
        }
        tried.take_if(|tried| tried.elapsed() > DISK_TRIAL + DISK_REST);
        tried.get_or_insert_with(Instant::now).elapsed() > DISK_TRIAL
    }
}
