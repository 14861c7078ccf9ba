//! A node's published releases: on its disk, between nodes, and in its cache's hands.
//!
//! A release is a [`manifest`] and the files that it names, all known by their hashes. Each site has
//! a [`depot`] of them, which an [`intake`] fills over the [`wire`] from an operator or a peer, and
//! a [`steward`] who keeps that depot as the ledger says. The cache gets them [`served`].
//! [`cues`] is the node's part in a switch,
//! and [`callers`] is what it does for those who come with files or for them.

pub(crate) mod blob_store;
mod callers;
mod cues;
pub(crate) mod receiver;
pub(crate) mod reconciler;
mod served;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, ensure};
use floodway_overlay::{NodeId, SiteName};
use floodway_proxies::Proxy;
use tokio::sync::{Mutex, mpsc};
use tokio::task::{JoinSet, spawn_blocking};

use self::blob_store::Depot;
use self::reconciler::Steward;
use super::Pool;
use crate::config::Config;
use crate::link::{Accepted, Dialer};
use crate::store::Way;

/// What a node has found on its disk before it joins the pool.
pub(crate) struct Stored {
    folder: PathBuf,
    depots: Vec<(SiteName, Depot)>,
}

/// A steward for each site that the node has served since it started.
struct Stewards {
    folder: PathBuf,
    pool: Pool,
    dialer: Dialer,
    way: Arc<Way>,
    proxy: Arc<Proxy>,
    by_site: Mutex<BTreeMap<SiteName, Arc<Steward>>>,
}

impl Stored {
    pub(crate) fn open(config: &Config, node: &NodeId) -> Result<Self> {
        let folder = config.nodes[node].folder.join("releases");
        let open = |site: &SiteName| Ok((site.clone(), Depot::open(folder.join(site.as_str()))?));
        let served = config.sites.keys().filter(|site| config.serves(node, site));
        Ok(Self { depots: served.map(open).collect::<Result<_>>()?, folder })
    }

    /// The cache has the stored releases when this returns.
    pub(crate) fn start(
        self,
        (pool, dialer, way, proxy): (&Pool, &Dialer, &Arc<Way>, &Arc<Proxy>),
        callers: mpsc::Receiver<Accepted>,
        tasks: &mut JoinSet<()>,
    ) {
        let (pool, dialer, proxy) = (pool.clone(), dialer.clone(), proxy.clone());
        let (way, by_site) = (way.clone(), Mutex::default());
        let mut stewards = Stewards { folder: self.folder, pool, dialer, way, proxy, by_site };
        for (site, depot) in self.depots {
            let steward = Steward::start(site.clone(), depot, &stewards);
            stewards.by_site.get_mut().insert(site, steward);
        }
        let stewards = Arc::new(stewards);
        tasks.spawn(cues::follow(stewards.clone()));
        tasks.spawn(callers::serve(stewards, callers));
    }
}

impl Stewards {
    async fn of(&self, site: &SiteName) -> Result<Arc<Steward>> {
        let mut by_site = self.by_site.lock().await;
        if let Some(steward) = by_site.get(site) {
            return Ok(steward.clone());
        }
        let serves = self.pool.config().serves(self.pool.me(), site);
        ensure!(serves, "it does not serve {site}; give every node the same pool file");
        let folder = self.folder.join(site.as_str());
        let steward =
            Steward::start(site.clone(), spawn_blocking(|| Depot::open(folder)).await??, self);
        by_site.insert(site.clone(), steward.clone());
        Ok(steward)
    }
}
