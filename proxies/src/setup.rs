//! The part of a proxy that follows its settings, and is replaced whole when they change.
//!
//! A request keeps the site that it began with, so a change disturbs nothing that is under way.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use floodway_http::client::Client;
use floodway_http::tls::Certificate;
use floodway_overlay::{NodeId, SiteName};
use tokio::sync::Semaphore;

use crate::access_log::Log;
use crate::metrics::Metrics;
use crate::outflow::Uplink;
use crate::placing::Placing;
use crate::pool::Pool;
use crate::proxy::Proxy;
use crate::settings::{Settings, SiteTls};
use crate::site::Hosts;

/// To one node, which has room for only so many handshakes.
const DIALS_AT_ONCE: usize = 32;

#[derive(Clone)]
pub(crate) struct Setup {
    settings: Settings,
    pub hosts: Hosts,
    pub peers: HashMap<NodeId, Arc<Client>>,
    pub uplink: Option<Arc<Uplink>>,
    pub log: Option<Log>,
}

impl Setup {
    /// Whatever counts or queues goes on from `before`, and so do connections to what has not moved.
    pub(crate) fn new(
        settings: Settings,
        log: Option<Log>,
        before: Option<&Self>,
        pool: &Arc<dyn Pool>,
        metrics: &Metrics,
    ) -> Self {
        let peer = |node: &NodeId| {
            let unmoved =
                before.filter(|it| it.settings.nodes.get(node) == settings.nodes.get(node));
            if let Some(client) = unmoved.and_then(|before| before.peers.get(node)) {
                return client.clone();
            }
            let way = Arc::new((pool.clone(), node.clone(), Semaphore::new(DIALS_AT_ONCE)));
            Client::new(Box::new(move || {
                let way = way.clone();
                Box::pin(async move {
                    let (pool, node, turns) = &*way;
                    let _turn = turns.acquire().await;
                    pool.connect(node).await
                })
            }))
        };
        let uplink = settings.uplink.map(|speed| {
            let uplink = before.and_then(|before| before.uplink.clone());
            uplink.inspect(|uplink| uplink.set_speed(speed)).unwrap_or_else(|| Uplink::new(speed))
        });
        Self {
            hosts: Hosts::new(&settings, before.map(|before| &before.hosts), metrics),
            peers: settings.nodes.keys().map(|node| (node.clone(), peer(node))).collect(),
            uplink,
            log,
            settings,
        }
    }

    fn certificate(&self, site: &SiteName) -> Option<Certificate> {
        self.hosts.site(site)?.settings.tls.as_ref()?.certificate.clone()
    }
}

impl Proxy {
    /// Takes new settings for the same node, ports and disk folder. After an error nothing has
    /// changed. It may go through the whole cache.
    pub fn reconfigure(&self, mut settings: Settings) -> io::Result<()> {
        let _alone = self.changing.lock();
        let before = self.setup.load_full();
        let log = if settings.access_log == before.settings.access_log {
            before.log.clone()
        } else {
            settings.access_log.as_ref().map(Log::open).transpose()?
        };
        for site in &mut settings.sites {
            if let Some(SiteTls { certificate: certificate @ None, .. }) = &mut site.tls {
                *certificate = before.certificate(&site.name);
            }
        }
        self.cache.resize(settings.memory, settings.disk.as_ref().and_then(|disk| disk.bytes));
        self.placing.store(settings.demand.map(|it| Placing::new(it, self.placing.load_full())));
        let after = self.replace(&before, settings, log);
        // No purge would reach these, and the name may come back.
        if before.hosts.names().any(|name| after.hosts.find(name.as_str()).is_none()) {
            self.cache.sweep(|copy| after.hosts.find(copy.url.host()).is_none());
        }
        Ok(())
    }

    /// Sends no further request on the connections that it has to other nodes.
    pub fn reconnect_to_peers(&self) {
        let _alone = self.changing.lock();
        let mut before = Setup::clone(&self.setup.load());
        before.peers.clear();
        self.replace(&before, before.settings.clone(), before.log.clone());
    }

    /// Presents `certificate` from the next handshake on, if this node serves the site over TLS.
    pub fn set_certificate(&self, site: &SiteName, certificate: Certificate) {
        let _alone = self.changing.lock();
        let before = self.setup.load_full();
        let mut settings = before.settings.clone();
        let described = settings.sites.iter_mut().find(|described| described.name == *site);
        if let Some(tls) = described.and_then(|described| described.tls.as_mut()) {
            tls.certificate = Some(certificate);
            self.replace(&before, settings, before.log.clone());
        }
    }

    /// What the node now presents for a site.
    pub fn certificate(&self, site: &SiteName) -> Option<Certificate> {
        self.setup.load().certificate(site)
    }

    fn replace(&self, before: &Setup, settings: Settings, log: Option<Log>) -> Arc<Setup> {
        let after = Arc::new(Setup::new(settings, log, Some(before), &self.pool, &self.metrics));
        self.setup.store(after.clone());
        after
    }
}
