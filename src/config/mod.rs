//! The pool file, read once into types that nothing downstream checks again.
//!
//! Bytes become [`text`], and text a [`tree`] in which every key remembers its place. Each section
//! ([`node`], [`site`] and so on) then reads its own [`field`]s. Any field can be blamed for a
//! [`mistake`], so a cross-check names its line just as a misspelling does.
//!
//! To add a key, list it in [`keys`], read it in its section, and describe it in
//! `docs/reference/configuration.md`.

mod acme;
mod address;
mod cache;
#[cfg(test)]
mod check;
pub(crate) mod diagnostic;
mod difference;
mod dns;
mod field;
mod hosts;
mod keys;
mod monitoring;
mod node;
mod notify;
mod origin;
mod overlay;
mod pem;
mod ports;
mod quantity;
mod regions;
mod review;
mod route;
pub(crate) mod secret;
mod site;
mod store;
mod syntax;
#[cfg(test)]
mod tests;
mod text;
mod tree;
mod zones;

use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::path::Path;
use std::sync::Arc;

use floodway_dns::{Catalog, Visitors};
use floodway_http::client::origin::Origin;
use floodway_overlay::{
    Balance, NodeId, Policy, Region, Role, Roster, Scope, SiteName, Thresholds,
};
use floodway_proxies::{Settings, SiteSettings};

pub(crate) use self::diagnostic::choose_from;
use self::diagnostic::{Mistake, Report, Result};
use self::field::{Field, Table};
pub(crate) use self::monitoring::Monitor;
pub(crate) use self::node::{Node, role_name};
pub(crate) use self::notify::{Format, Webhook};
pub(crate) use self::pem::PemPaths;
pub(crate) use self::ports::Ports;
pub(crate) use self::quantity::show_duration;
pub(crate) use self::review::Resolved;
pub(crate) use self::secret::{Secrets, shell_word};
use self::site::Files;
pub(crate) use self::site::Site;
pub(crate) use self::store::StoreSettings;
pub(crate) use self::text::decode;
use self::tree::Value;

/// A pool, with defaults applied, paths resolved and the files that it names loaded.
#[derive(Clone, Debug)]
pub(crate) struct Config {
    pub(crate) secrets: Secrets,
    pub(crate) ports: Ports,
    /// `None` is no limit.
    pub(crate) dns_rate_limit: Option<NonZeroU32>,
    pub(crate) notify: Option<Webhook>,
    pub(crate) nodes: BTreeMap<NodeId, Node>,
    pub(crate) sites: BTreeMap<SiteName, Site>,
    pub(crate) regions: BTreeMap<Region, Visitors>,
    pub(crate) store: Option<StoreSettings>,
    /// What DNS answers from, if the zones were among the [`Needs`].
    pub(crate) catalog: Option<Arc<Catalog>>,
    /// What is allowed, but probably not what was meant.
    pub(crate) warnings: Vec<Report>,
    /// The pool file as it was read.
    pub(crate) text: Arc<str>,
    search: Scope,
    handover: Balance,
    demand: Option<Thresholds>,
    /// The sites whose files were among the [`Needs`].
    served: Vec<SiteSettings>,
}

/// Which files to load, since a machine should have to hold only the keys and zones that it uses.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Needs<'a> {
    Everything,
    /// Those that this node's roles call for. It must be one of the pool's.
    Node(&'a NodeId),
    /// The zones alone.
    Names,
    /// None: the secret is enough to talk to the pool.
    Overlay,
}

/// Why a pool file cannot be used: where, what is wrong, and the likely fix.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct ConfigError(pub(crate) Box<Report>);

impl ConfigError {
    /// The problem and the fix, for a text that the operator has not seen.
    pub(crate) fn in_brief(&self) -> String {
        self.0.in_brief()
    }
}

impl Config {
    pub(crate) fn load(path: &Path, needs: Needs) -> Result<Self, ConfigError> {
        let fail = |text, mistake: Mistake| ConfigError(Box::new(mistake.report(path, text)));
        let text = text::read(path).map_err(|error| {
            let fix = "Name the pool file with `-c FILE`, or in FLOODWAY_CONFIG.";
            fail("", Mistake::in_file(format!("cannot read the pool file: {error}"), fix))
        })?;
        Self::parse(path, &text, needs).map_err(|mistake| fail(&text, mistake))
    }

    pub(crate) fn roster(&self) -> Roster {
        let nodes = self.nodes.iter().map(|(name, node)| (name.clone(), node.roles.clone()));
        let rules = |site: &Site| site.monitor.as_ref().map(|monitor| monitor.rules.clone());
        let sites = self.sites.iter().map(|(name, site)| (name.clone(), rules(site)));
        let those = |test: fn(&Site) -> bool| {
            self.sites.iter().filter(|(_, site)| test(site)).map(|(name, _)| name.clone()).collect()
        };
        let terms = |site: &Site| Some(site.acme.as_ref()?.terms.clone());
        let acme = self.sites.iter().filter_map(|(name, site)| Some((name.clone(), terms(site)?)));
        let limits =
            self.served.iter().map(|site| (site.name.clone(), site.origin_limit.in_flight));
        let with_family = |ipv6| {
            let has = |node: &&Node| node.addresses.iter().any(|address| address.is_ipv6() == ipv6);
            self.nodes.values().filter(has).map(|node| node.name.clone()).collect()
        };
        Roster {
            nodes: nodes.collect(),
            sites: sites.collect(),
            shielded: those(|site| site.shield().is_some()),
            secure: those(|site| site.https),
            acme: acme.collect(),
            addressless: those(|site| site.direct.is_empty()),
            origin_limits: limits.collect(),
            search: self.search,
            handover: self.handover,
            slots: self.nodes.iter().map(|(name, node)| (name.clone(), node.slots)).collect(),
            families: [false, true].map(with_family),
            regions: self.nodes.values().map(|it| (it.name.clone(), it.region.clone())).collect(),
            visitor_regions: self.regions.keys().cloned().collect(),
        }
    }

    /// The pool file must have been loaded with that node's [`Needs`], or with everything.
    pub(crate) fn monitored_by(
        &self,
        node: &NodeId,
    ) -> impl Iterator<Item = (&Site, &Monitor, &SiteSettings)> {
        self.served.iter().filter_map(move |settings| {
            let site = self.sites.get(&settings.name).filter(|site| site.is_monitored_by(node))?;
            Some((site, site.monitor.as_ref()?, settings))
        })
    }

    /// How to reach a site's origin, if that was among the [`Needs`].
    pub(crate) fn origin_of(&self, site: &SiteName) -> Option<&Origin> {
        self.served.iter().find(|settings| settings.name == *site)?.origin.as_ref()
    }

    /// Whether `node` answers HTTP for `site`.
    pub(crate) fn serves(&self, node: &NodeId, site: &SiteName) -> bool {
        self.nodes
            .get(node)
            .zip(self.sites.get(site))
            .is_some_and(|(node, site)| node.serves(site.shield()))
    }

    /// What a node's HTTP cache is told, or `None` if the node serves no site.
    ///
    /// The pool file must have been loaded with that node's [`Needs`], or with everything.
    pub(crate) fn proxy_settings(&self, name: &NodeId) -> Option<Settings> {
        let node = self.nodes.get(name)?;
        let sites = self.served.iter().filter(|site| node.serves(site.shield.as_ref()));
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
            memory: node.cache,
            disk: node.disk.clone(),
            access_log: node.access_log.clone(),
            demand: self.demand,
            sites,
        })
    }

    fn parse(path: &Path, text: &str, needs: Needs) -> Result<Self> {
        let tree = tree::parse(text)?;
        if matches!(tree, Value::Empty) {
            let fix = "A pool file needs `secret_file`, `nodes` and `sites`.";
            return Err(Mistake::in_file("the file is empty", fix));
        }
        let folder = path.parent().unwrap_or(Path::new(""));
        let pool = Field::root(&tree, folder).table(&keys::POOL)?;

        let mut warnings = Vec::new();
        let mut config = Self::read(&pool, text, needs, &mut warnings)?;
        route::check(&config, &pool.or_empty("sites"))?;
        config.warnings = warnings.into_iter().map(|warning| warning.report(path, text)).collect();
        Ok(config)
    }

    fn read(pool: &Table, text: &str, needs: Needs, warnings: &mut Vec<Mistake>) -> Result<Self> {
        let secret_file = pool.require("secret_file", "pool.secret")?;
        let node_list = pool.require("nodes", node::EXAMPLE)?;
        let state_dir = pool.read("state_dir", Field::path)?;
        let state_dir = state_dir.unwrap_or_else(|| pool.field.resolve("state"));

        let nodes = node::read_all(&node_list, &state_dir, warnings)?;
        let store = store::read(pool, &nodes)?;
        // A pool may be a store and nothing else.
        let site_list = if store.is_some() {
            pool.or_empty("sites")
        } else {
            pool.require("sites", site::EXAMPLE)?
        };
        let runner = match needs {
            Needs::Node(name) => Some(node::find(&nodes, name, &node_list)?),
            Needs::Everything | Needs::Names | Needs::Overlay => None,
        };
        let needed = |site: &Site| match runner {
            Some(node) if node.serves(site.shield()) => Files::All,
            Some(node) if site.is_monitored_by(&node.name) => Files::Origin,
            None if matches!(needs, Needs::Everything) => Files::All,
            _ => Files::None,
        };
        let orders =
            matches!(needs, Needs::Everything) || runner.is_some_and(|node| node.has(Role::Dns));
        let (sites, served) = site::read_all(&site_list, &nodes, needed, orders, warnings)?;
        warnings.extend(idle_monitors(&node_list, &nodes, &sites)?);

        let answers = matches!(needs, Needs::Everything | Needs::Names)
            || runner.is_some_and(|node| node.has(Role::Dns));
        let regions = regions::read(pool)?;
        warnings.extend(regions::doubts(pool, &nodes)?);
        let mut catalog = zones::read(pool, &nodes, &sites, answers, warnings)?;
        if let Some(regions) = regions::for_dns(pool, &regions, answers)? {
            catalog = catalog.map(|catalog| catalog.with_regions(regions));
        }

        let overlay = pool.table("overlay", &keys::OVERLAY)?;
        let handover = overlay::handover(&overlay)?;
        if handover.policy != Policy::Off {
            warnings.extend(node::unpaced_proxies(&node_list, &nodes)?);
        }

        Ok(Self {
            ports: ports::read(&pool.table("ports", &keys::PORTS)?)?,
            dns_rate_limit: dns::rate_limit(pool)?,
            notify: pool.read("notify", |field| notify::read(field, warnings))?,
            search: overlay::search(&overlay)?,
            handover,
            demand: overlay::demand(&overlay)?,
            regions,
            store,
            secrets: secret::read(&secret_file, warnings)?,
            nodes,
            sites,
            catalog: catalog.map(Arc::new),
            served,
            warnings: Vec::new(),
            text: text.into(),
        })
    }
}

fn idle_monitors(
    node_list: &Field,
    nodes: &BTreeMap<NodeId, Node>,
    sites: &BTreeMap<SiteName, Site>,
) -> Result<Vec<Mistake>> {
    let is_idle = |name: &NodeId| {
        nodes.get(name).is_some_and(|node| node.has(Role::Monitor))
            && !sites.values().any(|site| site.is_monitored_by(name))
    };
    let idle = node_list.named::<NodeId>("node")?.into_iter().filter(|(name, _)| is_idle(name));
    let warn = |(name, field): (NodeId, Field)| {
        let fix = format!("Add `monitor: {{node: {name}}}` to a site, or drop the role.");
        field.mistake("it has the monitor role, but monitors no site", fix)
    };
    Ok(idle.map(warn).collect())
}
