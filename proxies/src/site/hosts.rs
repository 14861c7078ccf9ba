//! The host names that lead to sites.

use std::sync::Arc;

use floodway_http::client::Client;
use floodway_http::client::origin::origin_client;
use floodway_http::policy::fields;
use floodway_overlay::names::{NodeId, SiteName};
use foldhash::{HashMap, HashSet};
use http::header::VIA;
use http::{HeaderMap, HeaderValue};

use super::Site;
use super::redirect_targets::RedirectTargets;
use crate::metrics::Metrics;
use crate::settings::Settings;

/// A site under one of its names. An origin may answer an alias differently, for example with a
/// redirect. So each name has its own copies, and its own connections, which carry the name in SNI.
pub(crate) struct Host {
    pub name: SiteName,
    pub site: Arc<Site>,
    pub origin: Option<Arc<Client>>,
    /// The name as a value of the `Host` field.
    pub field: HeaderValue,
    /// This node's entry in `Via`.
    pub via: HeaderValue,
    pub redirect_targets: RedirectTargets,
    /// Whether plain HTTP is redirected to HTTPS. That needs a certificate for this name.
    pub redirects_to_https: bool,
}

/// All the names of all sites, under one version of the settings.
pub(crate) struct Hosts {
    by_name: HashMap<SiteName, Arc<Host>>,
    nodes: HashSet<NodeId>,
}

impl Hosts {
    /// Counters, queues and connections to unchanged origins are carried over from `before`.
    pub(super) fn new(settings: &Settings, before: Option<&Self>, metrics: &Metrics) -> Self {
        let mut by_name = HashMap::default();
        for site_settings in &settings.sites {
            let old_site = before.and_then(|before| before.site(&site_settings.name));
            let site =
                Arc::new(Site::new(site_settings, settings, old_site.map(Arc::as_ref), metrics));
            for name in site.names() {
                let old = before.and_then(|before| before.by_name.get(name));
                let origin =
                    match old.filter(|old| old.site.settings.origin == site_settings.origin) {
                        Some(old) => old.origin.clone(),
                        None => {
                            site_settings.origin.as_ref().map(|it| origin_client(it, name.as_str()))
                        }
                    };
                let host = Host {
                    name: name.clone(),
                    site: site.clone(),
                    redirect_targets: RedirectTargets::new(
                        &settings.nodes,
                        name,
                        site_settings.certificate(),
                    ),
                    redirects_to_https: site_settings.tls.as_ref().is_some_and(|tls| tls.redirect)
                        && site_settings.certificate().is_some_and(|it| it.covers(name.as_str())),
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
        self.by_name.get(name).or_else(|| self.by_name.get(self.strip_node(name)?))
    }

    fn strip_node<'a>(&self, name: &'a str) -> Option<&'a str> {
        name.split_once('.').filter(|(node, _)| self.nodes.contains(*node)).map(|(_, host)| host)
    }

    /// Finds a site by its own name, and not by an alias.
    pub(crate) fn site(&self, name: &SiteName) -> Option<&Arc<Site>> {
        self.by_name.get(name).map(|host| &host.site).filter(|site| site.settings.name == *name)
    }

    pub(super) fn names(&self) -> impl Iterator<Item = &SiteName> {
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
            .any(|received_by| self.strip_node(received_by) == Some(host.name.as_str()))
    }
}
