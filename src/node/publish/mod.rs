//! A node's published releases: keeping them on disk, getting them, and giving them to the cache.
//!
//! A release is a [manifest](crate::publish::manifest) and the files that it lists. Each is a blob
//! that is known by its hash.
//!
//! - `blob_store`: one site's blobs and releases on disk.
//! - `receiver`: fills a blob store from an operator or another node.
//! - `reconciler`: keeps a blob store in line with the ledger.
//! - `served_release`: a release as the cache sees it.
//! - `switch`: this node's part when the pool switches releases or refreshes URLs.
//! - `lead`: the switches that this node begins.
//! - `server`: answers those who want blobs, or bring a release.

mod blob_store;
pub(super) mod lead;
mod receiver;
mod reconciler;
mod served_release;
mod server;
mod switch;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, ensure};
use floodway_overlay::names::{NodeId, SiteName};
use floodway_proxies::proxy::Proxy;
use tokio::sync::{Mutex, mpsc};
use tokio::task::{JoinSet, spawn_blocking};

use self::blob_store::BlobStore;
use self::reconciler::Reconciler;
use super::pool::Pool;
use crate::config::Config;
use crate::link::{Accepted, Dialer};
use crate::store::StoreTransport;

/// The releases that a node finds on its disk before it joins the pool.
pub(crate) struct LocalReleases {
    folder: PathBuf,
    blob_stores: Vec<(SiteName, BlobStore)>,
}

/// A reconciler for each site that the node has served since it started.
struct Reconcilers {
    folder: PathBuf,
    pool: Pool,
    dialer: Dialer,
    transport: Arc<StoreTransport>,
    proxy: Arc<Proxy>,
    by_site: Mutex<BTreeMap<SiteName, Arc<Reconciler>>>,
}

impl LocalReleases {
    pub(crate) fn open(config: &Config, node: &NodeId) -> Result<Self> {
        let folder = config.nodes[node].folder.join("releases");
        let open =
            |site: &SiteName| Ok((site.clone(), BlobStore::open(folder.join(site.as_str()))?));
        let served = config.sites.keys().filter(|site| config.serves(node, site));
        Ok(Self { blob_stores: served.map(open).collect::<Result<_>>()?, folder })
    }

    /// Starts serving. The cache has the releases from the disk when this returns.
    pub(crate) fn start(
        self,
        (pool, dialer, transport, proxy): (&Pool, &Dialer, &Arc<StoreTransport>, &Arc<Proxy>),
        callers: mpsc::Receiver<Accepted>,
        tasks: &mut JoinSet<()>,
    ) {
        let (sender, actions) = mpsc::unbounded_channel();
        pool.tell(|driver, _| driver.publish_actions = Some(sender));
        let (pool, dialer, proxy) = (pool.clone(), dialer.clone(), proxy.clone());
        let (transport, by_site) = (transport.clone(), Mutex::default());
        let mut reconcilers =
            Reconcilers { folder: self.folder, pool, dialer, transport, proxy, by_site };
        for (site, blobs) in self.blob_stores {
            let reconciler = Reconciler::start(site.clone(), blobs, &reconcilers);
            reconcilers.by_site.get_mut().insert(site, reconciler);
        }
        let reconcilers = Arc::new(reconcilers);
        tasks.spawn(switch::follow(reconcilers.clone(), actions));
        tasks.spawn(server::serve(reconcilers, callers));
    }
}

impl Reconcilers {
    /// Returns the site's reconciler, and starts one if the site is new in the pool file.
    async fn of(&self, site: &SiteName) -> Result<Arc<Reconciler>> {
        let mut by_site = self.by_site.lock().await;
        if let Some(reconciler) = by_site.get(site) {
            return Ok(reconciler.clone());
        }
        let serves = self.pool.config().serves(self.pool.me(), site);
        ensure!(serves, "it does not serve {site}; give every node the same pool file");
        let folder = self.folder.join(site.as_str());
        let reconciler = Reconciler::start(
            site.clone(),
            spawn_blocking(|| BlobStore::open(folder)).await??,
            self,
        );
        by_site.insert(site.clone(), reconciler.clone());
        Ok(reconciler)
    }
}
