//! Builds the parts of a node's HTTP side, and hands them out.

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use prometheus::Registry;

use crate::cache::Cache;
use crate::egress::{Egress, SlotQueue};
use crate::fill::{DemandCounter, Fills, Invalidations, Neighbours, Router};
use crate::metrics::access_log::AccessLogger;
use crate::metrics::{Metrics, ShortageLog};
use crate::mirror::MirrorCache;
use crate::pipeline::{PassStage, Pipeline, SharedStage};
use crate::placement::Placement;
use crate::publish::Releases;
use crate::purge::{PoolPurge, Purger};
use crate::refresh::Refreshes;
use crate::server::Server;
use crate::settings::Settings;
use crate::site::Sites;
use crate::upstream::{Dial, Liveness, Upstream};
use crate::warm::Warmer;

/// The parts of the HTTP cache that a proxy and a shield both run. No part refers to this.
pub struct Proxy {
    pub server: Arc<Server>,
    pub sites: Arc<Sites>,
    pub cache: Arc<Cache>,
    pub fills: Arc<Fills>,
    pub upstream: Arc<Upstream>,
    pub egress: Arc<Egress>,
    pub purger: Arc<Purger>,
    pub releases: Arc<Releases>,
    pub refreshes: Arc<Refreshes>,
    pub warmer: Arc<Warmer>,
    pub mirror: Arc<MirrorCache>,
    pub placement: Arc<Placement>,
    demand: Arc<DemandCounter>,
    access_log: Arc<AccessLogger>,
    reconfiguring: Mutex<()>,
}

impl Proxy {
    /// Each part gets `pool` as the one trait that it needs.
    pub fn new(
        settings: &Settings,
        pool: Arc<impl Liveness + Dial + Neighbours + PoolPurge>,
        slots: Arc<dyn SlotQueue>,
        registry: &Registry,
    ) -> io::Result<Arc<Self>> {
        let cache = Cache::new(settings.memory, settings.disk.as_ref());
        let metrics = Metrics::register(registry, &cache).map_err(io::Error::other)?;
        let access_log = Arc::new(AccessLogger::open(settings.access_log.as_ref())?);
        let shortage_log = Arc::new(ShortageLog::default());
        let sites = Arc::new(Sites::new(settings, metrics.clone()));
        cache.set_hosts(sites.names());

        let upstream = Arc::new(Upstream::new(settings, pool.clone(), pool.clone()));
        let demand = Arc::new(DemandCounter::new(settings.demand));
        let invalidations = Arc::new(Invalidations::new());
        let router =
            Router::new(upstream.clone(), pool.clone(), demand.clone(), invalidations.clone());
        let fills = Arc::new(Fills::new(cache.clone(), router));
        let refreshes = Arc::new(Refreshes::new(cache.clone(), fills.clone()));
        let releases = Arc::new(Releases::new(cache.clone()));
        let purger = Arc::new(Purger {
            sites: sites.clone(),
            cache: cache.clone(),
            fills: fills.clone(),
            refreshes: refreshes.clone(),
            invalidations,
            pace: Default::default(),
            pool: pool.clone(),
            applied: Default::default(),
        });

        let shared = SharedStage {
            cache: cache.clone(),
            refreshes: refreshes.clone(),
            demand: demand.clone(),
            fills: fills.clone(),
        };
        let pipeline = Pipeline {
            purger: purger.clone(),
            https_port: settings.https_port,
            releases: releases.clone(),
            shared: shared.clone(),
            pass: PassStage {
                upstream: upstream.clone(),
                purger: purger.clone(),
                shortage_log: shortage_log.clone(),
            },
        };
        let egress = Arc::new(Egress::new(settings, slots));
        let server = Arc::new(Server::new(
            settings.node.clone(),
            sites.clone(),
            pipeline,
            egress.clone(),
            access_log.clone(),
            shortage_log,
            metrics.unknown_site_refusals(),
        ));

        let warmer = Arc::new(Warmer {
            sites: sites.clone(),
            releases: releases.clone(),
            shared,
            cache: cache.clone(),
            refreshes: refreshes.clone(),
            demand: demand.clone(),
        });
        let mirror = Arc::new(MirrorCache {
            sites: sites.clone(),
            releases: releases.clone(),
            cache: cache.clone(),
            fills: fills.clone(),
            upstream: upstream.clone(),
        });
        let placement = Arc::new(Placement {
            demand: demand.clone(),
            cache: cache.clone(),
            sites: sites.clone(),
            upstream: upstream.clone(),
            warmer: warmer.clone(),
            copies_taken: metrics.copies_taken,
            copies_dropped: metrics.copies_dropped,
        });
        Ok(Arc::new(Self {
            server,
            sites,
            cache,
            fills,
            upstream,
            egress,
            purger,
            releases,
            refreshes,
            warmer,
            mirror,
            placement,
            demand,
            access_log,
            reconfiguring: Mutex::default(),
        }))
    }

    /// Takes new settings for the same node, ports and disk folder. After an error nothing has
    /// changed. It may go through the whole cache.
    pub fn reconfigure(&self, settings: Settings) -> io::Result<()> {
        let _reconfiguring = self.reconfiguring.lock();
        // This is the only step that can fail, so it goes first.
        self.access_log.reconfigure(settings.access_log.as_ref())?;
        self.cache.resize(settings.memory, settings.disk.as_ref().and_then(|disk| disk.bytes));
        self.demand.reconfigure(settings.demand);
        self.egress.reconfigure(&settings);
        // Before the sites, which may name a new node as their shield.
        self.upstream.reconfigure(&settings);
        self.sites.reconfigure(settings);
        self.cache.set_hosts(self.sites.names());
        Ok(())
    }
}
