//! All the sites of a node. They are replaced together when the settings change.
//!
//! A request keeps the site that it began with, so a change disturbs nothing that is under way.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::{ArcSwap, Guard};
use floodway_http::tls::Certificate;
use floodway_overlay::admission::Instruction;
use floodway_overlay::names::SiteName;
use floodway_overlay::protocol::admission::Reading;
use floodway_overlay::scheduler::{Priority, QueueLimit};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::{Hosts, Site, SiteMonitor};
use crate::metrics::{Cost, Metrics, Outcomes, Traffic, UrlCount};
use crate::origin_limit::OriginPermit;
use crate::settings::{Settings, SiteTls};

/// The sites that this node serves: their certificates, origin limits and counters.
pub struct Sites {
    hosts: ArcSwap<Hosts>,
    /// What `hosts` was made from. It is locked while new hosts are made from the old.
    settings: Mutex<Settings>,
    metrics: Metrics,
}

impl Sites {
    pub(crate) fn new(settings: &Settings, metrics: Metrics) -> Self {
        let hosts = ArcSwap::from_pointee(Hosts::new(settings, None, &metrics));
        Self { hosts, settings: Mutex::new(settings.clone()), metrics }
    }

    /// The present hosts, for a brief look.
    pub(crate) fn hosts(&self) -> Guard<Arc<Hosts>> {
        self.hosts.load()
    }

    /// The present hosts, to keep while waiting or working.
    pub(crate) fn hosts_owned(&self) -> Arc<Hosts> {
        self.hosts.load_full()
    }

    /// The names and aliases of all sites.
    pub(crate) fn names(&self) -> BTreeSet<String> {
        self.hosts().names().map(ToString::to_string).collect()
    }

    /// A site whose new settings have no certificate keeps the one that it has.
    pub(crate) fn reconfigure(&self, mut new: Settings) {
        let mut settings = self.settings.lock();
        for site in &mut new.sites {
            if let Some(SiteTls { certificate: certificate @ None, .. }) = &mut site.tls {
                *certificate = self.certificate(&site.name);
            }
        }
        *settings = new;
        self.rebuild(&settings);
    }

    fn rebuild(&self, settings: &Settings) {
        self.hosts.store(Arc::new(Hosts::new(settings, Some(&self.hosts()), &self.metrics)));
    }

    fn with_site<T>(&self, name: &SiteName, act: impl FnOnce(&Site) -> T) -> Option<T> {
        self.hosts().site(name).map(|site| act(site))
    }

    /// Gives a site its monitor.
    pub fn set_monitor(&self, site: &SiteName, monitor: Arc<dyn SiteMonitor>) {
        let _no_rebuild = self.settings.lock();
        self.with_site(site, |site| *site.monitor.write() = Some(monitor));
    }

    /// Presents `certificate` from the next handshake on, if this node serves the site over TLS.
    pub fn set_certificate(&self, site: &SiteName, certificate: Certificate) {
        let mut settings = self.settings.lock();
        let site = settings.sites.iter_mut().find(|it| it.name == *site);
        if let Some(tls) = site.and_then(|site| site.tls.as_mut()) {
            tls.certificate = Some(certificate);
            self.rebuild(&settings);
        }
    }

    /// The certificate that the node now presents for a site.
    pub fn certificate(&self, site: &SiteName) -> Option<Certificate> {
        self.with_site(site, |site| site.settings.certificate().cloned())?
    }

    /// The sites whose visitors would refuse this node's certificate.
    pub fn uncertified(&self) -> BTreeSet<SiteName> {
        let hosts = self.hosts();
        let sites = hosts.sites().filter(|site| !site.is_certified());
        sites.map(|site| site.settings.name.clone()).collect()
    }

    /// Lets this node have `limit` requests at a site's origin at once, until `until`. Returns how
    /// many it has there now.
    pub fn set_origin_limit(&self, site: &SiteName, limit: usize, until: Instant) -> usize {
        self.with_site(site, |site| site.limiter.set_share(limit, until)).unwrap_or(0)
    }

    /// What a site's scheduler and waiting room have seen since the last call.
    pub fn take_reading(&self, site: &SiteName) -> Option<Reading> {
        self.with_site(site, |site| Reading {
            origin: site.limiter.take_reading(),
            line: site.room.with(|room, now| room.take_reading(now)),
        })
    }

    pub fn follow(&self, site: &SiteName, instruction: Instruction) {
        let Instruction { part, is_saturated, clock, room: state } = instruction;
        self.with_site(site, |site| {
            let has_line = site.room.with(|room, now| {
                room.follow(now, clock, state);
                room.has_line()
            });
            site.limiter.follow(part, has_line, is_saturated);
        });
    }

    /// Waits up to `wait` for a probe's turn at a site's origin. It turns no visitor away.
    pub async fn probe_permit(&self, site: &SiteName, wait: Duration) -> Option<OriginPermit> {
        let limiter = self.with_site(site, |site| site.limiter.clone())?;
        limiter.acquire(Priority::Staff.into(), QueueLimit { length: usize::MAX, wait }).await.ok()
    }

    /// How many requests are at a site's origin, or queue for it.
    pub fn awaiting_origin(&self, site: &SiteName) -> usize {
        self.with_site(site, |site| site.limiter.waiting()).unwrap_or(0)
    }

    pub fn traffic(&self) -> Vec<Traffic> {
        self.hosts().sites().map(|site| site.metrics.traffic(&site.settings.name)).collect()
    }

    pub fn outcomes(&self) -> Vec<Outcomes> {
        self.hosts().sites().map(|site| site.metrics.outcomes(&site.settings.name)).collect()
    }

    /// The time that a site's origin has taken for this node in the last minute, and its dearest
    /// causes.
    pub fn costs(&self, site: &SiteName, limit: usize) -> (Duration, Vec<Cost>) {
        self.with_site(site, |site| {
            site.metrics.costs.top(limit, |name| site.issued_cookies.contains(name))
        })
        .unwrap_or_default()
    }

    /// A site's most requested URLs of the last minute, the most requested first.
    pub fn popular_urls(&self, site: &SiteName, limit: usize) -> Vec<UrlCount> {
        self.with_site(site, |site| site.metrics.popular.top(limit)).unwrap_or_default()
    }
}
