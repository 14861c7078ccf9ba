//! A node's HTTP side, as the rest of the node sees it.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use arc_swap::{ArcSwap, ArcSwapOption};
use floodway_overlay::{NodeId, ObjectId, PurgeMark, SiteName};
use parking_lot::Mutex;
use prometheus::{IntCounter, Registry};
use tokio::sync::watch;
use tokio::time::Instant;

use crate::access_log::Log;
use crate::cache::Cache;
use crate::fill::{Fills, Markers};
use crate::metrics::Metrics;
use crate::placing::Placing;
use crate::pool::Pool;
use crate::refresh::Refreshes;
use crate::release::Releases;
use crate::server::Admission;
use crate::server::session_tickets::Ticketer;
use crate::settings::Settings;
use crate::setup::Setup;

/// The cache that a proxy and a shield both are.
pub struct Proxy {
    pub(crate) node: NodeId,
    pub(crate) https_port: u16,
    pub(crate) setup: ArcSwap<Setup>,
    /// Held while a new setup is made from the old.
    pub(crate) changing: Mutex<()>,
    pub(crate) cache: Arc<Cache>,
    pub(crate) fills: Fills,
    pub(crate) markers: Markers,
    pub(crate) placing: ArcSwapOption<Placing>,
    pub(crate) releases: Releases,
    pub(crate) refreshes: Refreshes,
    /// The purges that this node has begun to obey, which it demands of its peers, and those that
    /// it has finished with, which it can vouch for.
    pub(crate) purging: watch::Sender<PurgeMark>,
    pub(crate) purged: watch::Sender<PurgeMark>,
    pub(crate) pool: Arc<dyn Pool>,
    pub(crate) ticketer: Arc<Ticketer>,
    pub(crate) admission: Admission,
    pub(crate) metrics: Metrics,
    pub(crate) strangers: IntCounter,
}

/// What visitors have asked of a site at this node since it started.
#[derive(Clone, Debug)]
pub struct Traffic {
    pub site: SiteName,
    pub requests: u64,
    pub bytes: u64,
}

impl Proxy {
    pub fn new(
        settings: &Settings,
        pool: Arc<dyn Pool>,
        registry: &Registry,
    ) -> io::Result<Arc<Self>> {
        let cache = Cache::new(settings.memory, settings.disk.as_ref());
        let metrics = Metrics::register(registry, &cache).map_err(io::Error::other)?;
        let log = settings.access_log.as_ref().map(Log::open).transpose()?;
        Ok(Arc::new(Self {
            node: settings.node.clone(),
            https_port: settings.https_port,
            setup: ArcSwap::from_pointee(Setup::new(settings.clone(), log, None, &pool, &metrics)),
            changing: Mutex::default(),
            cache,
            fills: Fills::new(),
            markers: Markers::new(),
            placing: settings.demand.map(|thresholds| Placing::new(thresholds, None)).into(),
            releases: Releases::default(),
            refreshes: Refreshes::default(),
            purging: watch::Sender::default(),
            purged: watch::Sender::default(),
            pool,
            ticketer: Arc::default(),
            admission: Admission::new(),
            strangers: metrics.of_no_site(),
            metrics,
        }))
    }

    /// The sites whose visitors would refuse this node's certificate.
    pub fn uncertified(&self) -> BTreeSet<SiteName> {
        let setup = self.setup.load();
        let sites = setup.hosts.sites().filter(|site| !site.is_certified());
        sites.map(|site| site.settings.name.clone()).collect()
    }

    /// Lets so many requests be at a site's origin at once, and says how many are.
    pub fn allow(&self, site: &SiteName, places: usize, until: Instant) -> usize {
        self.setup.load().hosts.site(site).map_or(0, |site| site.gate.allow(places, until))
    }

    pub fn traffic(&self) -> Vec<Traffic> {
        let setup = self.setup.load();
        let traffic = setup.hosts.sites().map(|site| Traffic {
            site: site.settings.name.clone(),
            requests: site.requests.load(Relaxed),
            bytes: site.metrics.sent_bytes.get(),
        });
        traffic.collect()
    }

    /// Whether this node could give another a fresh and whole copy.
    pub fn holds(&self, object: ObjectId) -> bool {
        let now = Instant::now();
        self.cache.has(object, |copy| copy.is_fresh(now) && copy.body.is_complete())
    }

    /// Drops an object that has just changed at the origin.
    pub fn outdate(&self, object: ObjectId) {
        self.outdate_before(object, Instant::now());
    }

    pub(crate) fn outdate_before(&self, object: ObjectId, moment: Instant) {
        self.markers.mark_outdated(object, moment);
        self.void_refreshes(moment, |named, _| named == object);
        self.fills.outdate(object, moment);
        self.cache.remove(object, |copy| copy.fetched < moment);
    }

    /// How many responses wait for the uplink.
    pub fn sending(&self) -> usize {
        self.setup.load().uplink.as_ref().map_or(0, |uplink| uplink.waiting())
    }
}
