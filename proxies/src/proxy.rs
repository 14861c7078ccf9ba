//! A node's HTTP side, as the rest of the node sees it.

use std::collections::HashMap;
use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use floodway_overlay::{NodeId, ObjectId, SiteName};
use futures_util::FutureExt;
use http::Request;
use http::header::{ACCEPT, ACCEPT_ENCODING, USER_AGENT};
use prometheus::{IntCounter, Registry};
use tokio::time::Instant;

use crate::access_log::Log;
use crate::ask::{Ask, Caller};
use crate::cache::{Cache, Found};
use crate::fill::{Fills, Known, Markers};
use crate::listen::Admission;
use crate::metrics::Metrics;
use crate::policy::coding::Offer;
use crate::policy::url::Url;
use crate::reply::Story;
use crate::site::Hosts;
use crate::upstream::Client;
use crate::{Pool, Settings, Watcher, serve};

/// The cache that a proxy and a shield both are.
pub struct Proxy {
    pub(crate) node: NodeId,
    pub(crate) address: IpAddr,
    pub(crate) https_port: u16,
    pub(crate) hosts: Hosts,
    pub(crate) cache: Arc<Cache>,
    pub(crate) fills: Fills,
    pub(crate) markers: Markers,
    pub(crate) pool: Arc<dyn Pool>,
    pub(crate) peers: HashMap<NodeId, Arc<Client>>,
    pub(crate) admission: Admission,
    pub(crate) log: Option<Log>,
    pub(crate) strangers: IntCounter,
}

/// What visitors have asked of a site at this node since it started.
#[derive(Clone, Debug)]
pub struct Traffic {
    pub site: SiteName,
    pub requests: u64,
    pub bytes: u64,
}

/// Why [`Proxy::warm`] left no copy, in the words of `Cache-Status`.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct NotWarmed(&'static str);

impl Proxy {
    pub fn new(
        settings: &Settings,
        pool: Arc<dyn Pool>,
        registry: &Registry,
    ) -> io::Result<Arc<Self>> {
        let cache = Cache::new(settings.memory, settings.disk.as_ref());
        let metrics = Metrics::register(registry, &cache).map_err(io::Error::other)?;
        let peer = |node: &NodeId| {
            let (pool, node) = (pool.clone(), node.clone());
            Client::new(Box::new(move || {
                let (pool, node) = (pool.clone(), node.clone());
                async move { pool.connect(&node).await }.boxed()
            }))
        };
        Ok(Arc::new(Self {
            node: settings.node.clone(),
            address: settings.address,
            https_port: settings.https_port,
            hosts: Hosts::new(settings, &metrics),
            cache,
            fills: Fills::new(),
            markers: Markers::new(),
            peers: settings.nodes.iter().map(|node| (node.clone(), peer(node))).collect(),
            pool,
            admission: Admission::new(),
            log: settings.access_log.as_ref().map(Log::open).transpose()?,
            strangers: metrics.of_no_site(),
        }))
    }

    /// Gives a site its monitor. A site keeps the first that it is given.
    pub fn watch(&self, site: &SiteName, watcher: Arc<dyn Watcher>) {
        if let Some(host) = self.hosts.find(site.as_str()) {
            host.site.watcher.get_or_init(|| watcher);
        }
    }

    pub fn traffic(&self) -> impl Iterator<Item = Traffic> {
        self.hosts.sites().map(|site| Traffic {
            site: site.settings.name.clone(),
            requests: site.requests.load(Relaxed),
            bytes: site.bytes.load(Relaxed),
        })
    }

    /// Whether this node could give another a fresh and whole copy.
    pub fn holds(&self, object: ObjectId) -> bool {
        let now = Instant::now();
        self.cache.has(object, |copy| copy.is_fresh(now) && copy.body.is_complete())
    }

    /// Whether the last response for a URL that a [`Watcher`] was told of could not be shared.
    pub fn is_unshareable(&self, url: &str) -> bool {
        self.markers.is_unshareable(ObjectId::of(url))
    }

    /// Drops an object that has just changed at the origin.
    pub fn outdate(&self, object: ObjectId) {
        self.outdate_before(object, Instant::now());
    }

    pub(crate) fn outdate_before(&self, object: ObjectId, moment: Instant) {
        self.markers.mark_outdated(object, moment);
        self.fills.outdate(object, moment);
        self.cache.remove(object, |copy| copy.fetched < moment);
    }

    /// Gets a whole copy of `url` as a visitor's request would, without counting as one.
    pub async fn warm(self: &Arc<Self>, url: &str, coding: u8) -> Result<(), NotWarmed> {
        let url = Url::parse(url).ok_or(NotWarmed("bad-url"))?;
        let offer = Offer::ALL.get(usize::from(coding)).unwrap_or(&Offer::Identity);
        let request = Request::head(url.as_str())
            .header(ACCEPT, "*/*")
            .header(ACCEPT_ENCODING, offer.field())
            .header(USER_AGENT, concat!("Floodway/", env!("CARGO_PKG_VERSION")));
        let (head, ()) = request.body(()).map_err(|_| NotWarmed("bad-url"))?.into_parts();
        let ask = Ask::new(&self.hosts, head, url.scheme(), Caller::Own);
        let ask = ask.map_err(|refusal| NotWarmed(refusal.as_str()))?;
        let reply = match ask.why_never_shared(false) {
            Some(why) => Err(why),
            None => serve::share(self, &ask, &mut Known::default()).await,
        };
        match reply.map(|reply| reply.story) {
            Err(why) | Ok(Story::Passed(why)) => return Err(NotWarmed(why.as_str())),
            Ok(Story::Refused(refusal)) => return Err(NotWarmed(refusal.as_str())),
            Ok(_) => {}
        }
        let Found::Suited(copy) = self.cache.find(ask.object, ask.selector()) else {
            return Err(NotWarmed("not-kept"));
        };
        copy.body.ended().await;
        if copy.body.is_complete() { Ok(()) } else { Err(NotWarmed("cut-short")) }
    }
}
