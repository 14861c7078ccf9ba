//! What other modules ask of a [`Config`], and the settings that it makes for the library crates.

use floodway_http::client::origin::Origin;
use floodway_http::tls::Certificate;
use floodway_overlay::names::{NodeId, SiteName};
use floodway_overlay::roster::{Role, Roster};
use floodway_overlay::waiting_room::TokenKeys;
use floodway_proxies::settings::{Settings, SiteSettings};

use super::Config;
use super::sections::node::Node;
use super::sections::site::Site;
use super::sections::site::monitor::Monitor;

impl Config {
    pub(crate) fn with_role(&self, role: Role) -> impl Iterator<Item = &Node> {
        self.nodes.values().filter(move |node| node.has(role))
    }

    /// The site that has this name or alias.
    pub(crate) fn site_named(&self, host: &str) -> Option<&SiteName> {
        let host: SiteName = host.parse().ok()?;
        let found = self.sites.iter().find(|it| *it.0 == host || it.1.aliases.contains(&host));
        found.map(|(name, _)| name)
    }

    /// The nodes that connect to a site's origin: its monitor, and without a shield the proxies.
    pub(crate) fn origin_clients(&self, site: &Site) -> impl Iterator<Item = &Node> {
        self.nodes.values().filter(|node| {
            let is_unshielded = site.shield().is_none() && node.has(Role::Proxy);
            site.origin.is_some() && (site.is_monitored_by(&node.name) || is_unshielded)
        })
    }

    /// What the overlay's state machines are told about the pool.
    pub(crate) fn roster(&self) -> Roster {
        let nodes = self.nodes.iter().map(|(name, node)| (name.clone(), node.roles.clone()));
        let rules = |site: &Site| site.monitor.as_ref().map(|monitor| monitor.rules.clone());
        let sites = self.sites.iter().map(|(name, site)| (name.clone(), rules(site)));
        let sites_where = |test: fn(&Site) -> bool| {
            self.sites.iter().filter(|(_, site)| test(site)).map(|(name, _)| name.clone()).collect()
        };
        let terms = |site: &Site| Some(site.acme.as_ref()?.terms.clone());
        let acme = self.sites.iter().filter_map(|(name, site)| Some((name.clone(), terms(site)?)));
        let with_origin = self.sites.iter().filter(|(_, site)| site.origin.is_some());
        let limits = with_origin.map(|(name, site)| (name.clone(), site.origin_limit.in_flight));
        let with_family = |ipv6| {
            let has = |node: &&Node| node.addresses.iter().any(|address| address.is_ipv6() == ipv6);
            self.nodes.values().filter(has).map(|node| node.name.clone()).collect()
        };
        Roster {
            nodes: nodes.collect(),
            sites: sites.collect(),
            shielded: sites_where(|site| site.shield().is_some()),
            secure: sites_where(|site| site.https),
            acme: acme.collect(),
            addressless: sites_where(|site| site.direct.is_empty()),
            origin_limits: limits.collect(),
            fixed_limits: sites_where(|site| !site.origin_limit.is_adaptive),
            search: self.overlay.search,
            handover: self.overlay.handover,
            slots: self
                .nodes
                .iter()
                .filter_map(|(name, node)| Some((name.clone(), node.slots?)))
                .collect(),
            families: [false, true].map(with_family),
            regions: self.nodes.values().map(|it| (it.name.clone(), it.region.clone())).collect(),
            visitor_regions: self.regions.keys().cloned().collect(),
        }
    }

    /// The sites that `node` monitors. That node's files must have been loaded.
    pub(crate) fn monitored_by(
        &self,
        node: &NodeId,
    ) -> impl Iterator<Item = (&Site, &Monitor, &SiteSettings)> {
        self.site_settings.iter().filter_map(move |settings| {
            let site = self.sites.get(&settings.name).filter(|site| site.is_monitored_by(node))?;
            Some((site, site.monitor.as_ref()?, settings))
        })
    }

    /// How to reach a site's origin. `None` if it has none, or if the site's files were not loaded.
    pub(crate) fn origin_of(&self, site: &SiteName) -> Option<&Origin> {
        self.site_settings.iter().find(|settings| settings.name == *site)?.origin.as_ref()
    }

    /// Whether `node` answers HTTP for `site`.
    pub(crate) fn serves(&self, node: &NodeId, site: &SiteName) -> bool {
        self.nodes
            .get(node)
            .zip(self.sites.get(site))
            .is_some_and(|(node, site)| node.serves(site.shield()))
    }

    /// The nodes that hold a site's mirror: all that serve it and have a disk.
    pub(crate) fn mirror_keepers(&self, site: &SiteName) -> impl Iterator<Item = &Node> {
        let site = self.sites.get(site).filter(|site| site.mirror.is_some());
        let keeps = move |node: &&Node| {
            site.is_some_and(|it| node.disk.is_some() && node.serves(it.shield()))
        };
        self.nodes.values().filter(keeps)
    }

    /// What a node's HTTP cache is told, or `None` if the node serves no site.
    ///
    /// That node's files must have been loaded.
    pub(crate) fn proxy_settings(&self, name: &NodeId) -> Option<Settings> {
        let node = self.nodes.get(name)?;
        let sites = self.site_settings.iter().filter(|site| node.serves(site.shield.as_ref()));
        let sites: Vec<_> = sites.cloned().collect();
        (!sites.is_empty()).then(|| Settings {
            node: name.clone(),
            https_port: self.ports.https,
            nodes: self
                .nodes
                .values()
                .map(|node| (node.name.clone(), node.addresses.clone()))
                .collect(),
            uplink: node.uplink,
            limits_slots: node.slots.is_some(),
            memory: node.cache,
            disk: node.disk.clone(),
            access_log: node.access_log.clone(),
            demand: self.overlay.demand,
            token_keys: sites
                .iter()
                .map(|site| {
                    (site.name.clone(), TokenKeys::new(self.secrets.accepted(), &site.name))
                })
                .collect(),
            sites,
        })
    }

    /// Removes each certificate for which `is_unwanted` is true, so that a proxy keeps the
    /// certificate that it already has.
    pub(crate) fn withhold_certificates(
        &mut self,
        is_unwanted: impl Fn(&Certificate, &SiteName) -> bool,
    ) {
        for site in &mut self.site_settings {
            if let Some(tls) = &mut site.tls {
                tls.certificate.take_if(|certificate| is_unwanted(certificate, &site.name));
            }
        }
    }
}
