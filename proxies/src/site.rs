//! A site as one node serves it, and the names that lead to it.

use std::error::Error;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use floodway_http::client::Client;
use floodway_http::client::origin::origin_client;
use floodway_http::log_throttle::LogThrottle;
use floodway_http::policy::clock_skew::ClockSkew;
use floodway_http::policy::url::{Scheme, Url};
use floodway_http::policy::{fields, handover};
use floodway_http::tls::Certificate;
use floodway_overlay::{NodeId, ObjectId, SiteName};
use foldhash::{HashMap, HashSet};
use http::header::VIA;
use http::{HeaderMap, HeaderValue};
use jiff::Timestamp;
use parking_lot::RwLock;

use crate::metrics::{Metrics, SiteMetrics};
use crate::outflow::Takers;
use crate::settings::{Settings, SiteSettings};
use crate::upstream::Gate;
use crate::watch::Watcher;

pub(crate) struct Site {
    pub settings: SiteSettings,
    pub gate: Arc<Gate>,
    pub metrics: Arc<SiteMetrics>,
    /// Visitors' requests so far.
    pub requests: Arc<AtomicU64>,
    pub clock_skew: Arc<ClockSkew>,
    pub watcher: RwLock<Option<Arc<dyn Watcher>>>,
    /// Whether a response has limited where the parts of the site's pages may come from.
    pub restricts_embedding: AtomicBool,
    /// Whether it has a certificate for its name.
    is_named: bool,
    complaint: LogThrottle,
    overflow: LogThrottle,
}

/// A site under one of its names. An origin may answer an alias differently, with a redirect for
/// one, so each name has its own copies, and its own connections for the sake of SNI.
pub(crate) struct Host {
    pub name: SiteName,
    pub site: Arc<Site>,
    pub origin: Option<Arc<Client>>,
    /// The name as `Host` gives it.
    pub field: HeaderValue,
    /// This node's entry in `Via`.
    pub via: HeaderValue,
    pub takers: Takers,
    /// Whether HTTP is sent to HTTPS, which takes a certificate for this name.
    pub redirects: bool,
}

#[derive(Clone)]
pub(crate) struct Hosts {
    by_name: HashMap<SiteName, Arc<Host>>,
    nodes: HashSet<NodeId>,
}

impl Hosts {
    pub(crate) fn new(settings: &Settings, before: Option<&Self>, metrics: &Metrics) -> Self {
        let mut by_name = HashMap::default();
        for described in &settings.sites {
            let old_site = before.and_then(|before| before.site(&described.name));
            let site = Arc::new(Site::new(described, old_site.map(Arc::as_ref), metrics));
            for name in site.names() {
                let old = before.and_then(|before| before.by_name.get(name));
                let origin = match old.filter(|old| old.site.settings.origin == described.origin) {
                    Some(old) => old.origin.clone(),
                    None => described.origin.as_ref().map(|it| origin_client(it, name.as_str())),
                };
                let host = Host {
                    name: name.clone(),
                    site: site.clone(),
                    takers: Takers::new(&settings.nodes, name, described.certificate()),
                    redirects: described.tls.as_ref().is_some_and(|tls| tls.redirect)
                        && described.certificate().is_some_and(|it| it.covers(name.as_str())),
                    origin,
                    field: fields::value(name.to_string()),
                    via: fields::value(format!("1.1 {}.{name} (Floodway)", settings.node)),
                };
                by_name.insert(name.clone(), Arc::new(host));
            }
        }
        Self { by_name, nodes: settings.nodes.keys().cloned().collect() }
    }

    /// `<node>.<host>` is another way to spell `<host>`.
    pub(crate) fn find(&self, name: &str) -> Option<&Arc<Host>> {
        self.by_name.get(name).or_else(|| self.by_name.get(self.under_node(name)?))
    }

    fn under_node<'a>(&self, name: &'a str) -> Option<&'a str> {
        name.split_once('.').filter(|(node, _)| self.nodes.contains(*node)).map(|(_, host)| host)
    }

    /// The site whose own name this is.
    pub(crate) fn site(&self, name: &SiteName) -> Option<&Arc<Site>> {
        self.by_name.get(name).map(|host| &host.site).filter(|site| site.settings.name == *name)
    }

    pub(crate) fn names(&self) -> impl Iterator<Item = &SiteName> {
        self.by_name.keys()
    }

    pub(crate) fn sites(&self) -> impl Iterator<Item = &Arc<Site>> {
        let own_names = self.by_name.values().filter(|host| host.name == host.site.settings.name);
        own_names.map(|host| &host.site)
    }

    /// Whether a node of this pool has sent the request towards `host`'s origin before.
    pub(crate) fn has_looped(&self, request: &HeaderMap, host: &Host) -> bool {
        fields::members(request, VIA)
            .filter_map(|entry| str::from_utf8(entry).ok()?.split_ascii_whitespace().nth(1))
            .any(|received_by| self.under_node(received_by) == Some(host.name.as_str()))
    }
}

impl Site {
    /// It shares its queue and its counts with the requests that began under `before`.
    fn new(settings: &SiteSettings, before: Option<&Self>, metrics: &Metrics) -> Self {
        let (gate, requests, metrics) = match before {
            Some(before) => (before.gate.clone(), before.requests.clone(), before.metrics.clone()),
            None => {
                (Arc::default(), Arc::default(), metrics.of_site(settings.name.as_str()).into())
            }
        };
        let same_shield = before.filter(|before| before.settings.shield == settings.shield);
        let same_origin = before.filter(|before| before.settings.origin == settings.origin);
        let restricts = before.is_some_and(|before| before.restricts_embedding.load(Relaxed));
        Self {
            gate,
            metrics,
            requests,
            clock_skew: same_origin.map(|before| before.clock_skew.clone()).unwrap_or_default(),
            watcher: RwLock::new(same_shield.and_then(Self::watcher)),
            restricts_embedding: AtomicBool::new(restricts),
            is_named: settings.certificate().is_some_and(|it| it.covers(settings.name.as_str())),
            complaint: LogThrottle::default(),
            overflow: LogThrottle::default(),
            settings: settings.clone(),
        }
    }

    pub(crate) fn watcher(&self) -> Option<Arc<dyn Watcher>> {
        self.watcher.read().clone()
    }

    pub(crate) fn names(&self) -> impl Iterator<Item = &SiteName> + Clone {
        std::iter::once(&self.settings.name).chain(&self.settings.aliases)
    }

    pub(crate) fn is_certified(&self) -> bool {
        let is_good = |it: &Certificate| self.is_named && it.life().contains(&Timestamp::now());
        self.settings.tls.is_none() || self.settings.certificate().is_some_and(is_good)
    }

    /// The objects that a path and query are, under each of the site's names and either scheme.
    pub(crate) fn objects_at(&self, target: &str) -> Vec<ObjectId> {
        self.urls_at(target).iter().map(|url| ObjectId::of(url.as_str())).collect()
    }

    pub(crate) fn urls_at(&self, target: &str) -> Vec<Url> {
        let Ok(target) = target.parse() else { return Vec::new() };
        let urls = self.names().flat_map(|name| {
            [Scheme::Http, Scheme::Https].map(|scheme| Url::new(scheme, name.as_str(), &target))
        });
        urls.map(|url| url.canonical(&self.settings.cache)).collect()
    }

    pub(crate) fn note_embedding_rules(&self, response: &HeaderMap) {
        if !self.restricts_embedding.load(Relaxed) && handover::restricts_embedding(response) {
            self.restricts_embedding.store(true, Relaxed);
        }
    }

    pub(crate) fn complain_of_overflow(&self) {
        if self.overflow.is_due() {
            tracing::warn!(
                "{}: more requests need the origin than `origin_limit` lets wait, so some are \
                 refused; the status page shows which URLs are uncached",
                self.settings.name
            );
        }
    }

    /// Logs upstream trouble, with every cause that the error knows.
    pub(crate) fn complain(&self, what: std::fmt::Arguments<'_>, error: &(dyn Error + 'static)) {
        if self.complaint.is_due() {
            let causes = std::iter::successors(Some(error), |&error| error.source());
            let causes: Vec<_> = causes.map(ToString::to_string).collect();
            tracing::warn!("{}: {what}: {}", self.settings.name, causes.join(": "));
        }
    }
}
