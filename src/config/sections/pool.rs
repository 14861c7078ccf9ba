//! The top level of the pool file.

use std::collections::BTreeMap;
use std::num::NonZeroU32;

use floodway_dns::region::RegionVisitors;
use floodway_dns::zone::Catalog;
use floodway_overlay::names::{NodeId, Region, SiteName};
use floodway_overlay::roster::{HandoverPolicy, Role};
use floodway_proxies::settings::SiteSettings;

use super::keys::section;
use super::node::{self, Node};
use super::notify::{self, Webhook};
use super::overlay::{self, Overlay, OverlayKeys};
use super::ports::{self, Ports};
use super::site::{self, Site, SiteFiles};
use super::spelling::Spelling;
use super::store::{self, StoreSettings};
use super::{dns_rate_limit, regions, zones};
use crate::config::yaml::diagnostic::{Diagnostic, Result};
use crate::config::yaml::field::Field;

section!(PoolKeys at "", compared in |pool: &PoolFile| {
    secret_file => pool.secret_file,
    state_dir => pool.state_dir,
    notify => pool.notify,
    ports => pool.ports,
    overlay => pool.overlay,
    zones => pool.zones,
    dns_rate_limit => pool.dns_rate_limit,
    regions => pool.regions,
    geoip_file => pool.geoip_file,
    store => pool.store,
    nodes => pool.nodes,
    sites => pool.sites,
});

const DEFAULT_STATE_DIR: &str = "state";

/// What a pool file says, with defaults applied.
#[derive(Clone, Debug)]
pub(crate) struct PoolFile {
    pub(crate) notify: Option<Webhook>,
    pub(crate) ports: Ports,
    pub(crate) overlay: Overlay,
    /// `None` means no limit.
    pub(crate) dns_rate_limit: Option<NonZeroU32>,
    pub(crate) regions: BTreeMap<Region, RegionVisitors>,
    pub(crate) store: Option<StoreSettings>,
    pub(crate) nodes: BTreeMap<NodeId, Node>,
    pub(crate) sites: BTreeMap<SiteName, Site>,
    secret_file: Spelling,
    state_dir: Spelling,
    zones: Spelling,
    geoip_file: Spelling,
}

/// Which of the files that the pool file names are opened, besides the secret.
///
/// A machine has to hold only the private keys and the zone files that it uses.
#[derive(Clone, Copy, Debug)]
pub(crate) enum FilesToLoad<'a> {
    Everything,
    /// The files that this node's roles need. It is an error if the pool has no such node.
    Node(&'a NodeId),
    /// The files that DNS answers from.
    Zones,
    /// Enough to send commands to the pool.
    SecretOnly,
}

/// What was built from the [`FilesToLoad`].
pub(crate) struct Loaded {
    pub(crate) catalog: Option<Catalog>,
    pub(crate) site_settings: Vec<SiteSettings>,
}

/// Reads every key, and opens the chosen `files`. It leaves the secret's file to the caller.
pub(crate) fn read(
    keys: &PoolKeys,
    files: FilesToLoad,
    warnings: &mut Vec<Diagnostic>,
) -> Result<(PoolFile, Loaded)> {
    let node_list = keys.nodes.require(node::EXAMPLE)?;
    let state_dir = keys.state_dir.read(Field::path)?;
    let state_dir = state_dir.unwrap_or_else(|| node_list.resolve(DEFAULT_STATE_DIR));

    let nodes = node::read_all(&node_list, &state_dir, warnings)?;
    let store = store::read(keys, &nodes)?;
    // A pool may be a store and nothing else.
    let site_list =
        if store.is_some() { keys.sites.or_empty() } else { keys.sites.require(site::EXAMPLE)? };

    let this_node = match files {
        FilesToLoad::Node(name) => Some(node::find(&nodes, name, &node_list)?),
        FilesToLoad::Everything | FilesToLoad::Zones | FilesToLoad::SecretOnly => None,
    };
    let loads_everything = matches!(files, FilesToLoad::Everything);
    let site_files = |site: &Site| match this_node {
        Some(node) if node.serves(site.shield()) => SiteFiles::All,
        Some(node) if site.is_monitored_by(&node.name) => SiteFiles::Origin,
        None if loads_everything => SiteFiles::All,
        _ => SiteFiles::None,
    };
    let orders_certificates = loads_everything || this_node.is_some_and(|node| node.has(Role::Dns));
    let loads_zones = orders_certificates || matches!(files, FilesToLoad::Zones);

    let (sites, site_settings) =
        site::read_all(&site_list, &nodes, site_files, orders_certificates, warnings)?;
    warnings.extend(idle_monitors(&node_list, &nodes, &sites)?);

    let regions = regions::read(keys)?;
    warnings.extend(regions::warnings(keys, &nodes)?);
    let mut catalog = zones::read(keys, &nodes, &sites, loads_zones, warnings)?;
    if let Some(regions) = regions::for_dns(keys, &regions, loads_zones)? {
        catalog = catalog.map(|catalog| catalog.with_regions(regions));
    }

    let overlay = OverlayKeys::of(&keys.overlay.or_empty())?;
    let handover = overlay::handover(&overlay)?;
    if handover.policy != HandoverPolicy::Off {
        warnings.extend(node::proxies_without_uplink(&node_list, &nodes)?);
    }

    let pool = PoolFile {
        ports: ports::read(&keys.ports.or_empty())?,
        dns_rate_limit: dns_rate_limit::read(&keys.dns_rate_limit)?,
        notify: keys.notify.read(|field| notify::read(field, warnings))?,
        overlay: Overlay {
            search: overlay::search(&overlay)?,
            handover,
            demand: overlay::demand(&overlay)?,
        },
        regions,
        store,
        nodes,
        sites,
        secret_file: Spelling::of(&keys.secret_file),
        state_dir: match keys.state_dir.get() {
            Some(_) => Spelling::of(&keys.state_dir),
            None => Spelling::Text(DEFAULT_STATE_DIR.into()),
        },
        zones: Spelling::of(&keys.zones),
        geoip_file: Spelling::of(&keys.geoip_file),
    };
    Ok((pool, Loaded { catalog, site_settings }))
}

/// Warns of each node that has the monitor role and no site to monitor.
fn idle_monitors(
    node_list: &Field,
    nodes: &BTreeMap<NodeId, Node>,
    sites: &BTreeMap<SiteName, Site>,
) -> Result<Vec<Diagnostic>> {
    let is_idle = |name: &NodeId| {
        nodes.get(name).is_some_and(|node| node.has(Role::Monitor))
            && !sites.values().any(|site| site.is_monitored_by(name))
    };
    let idle = node_list.named::<NodeId>("node")?.into_iter().filter(|(name, _)| is_idle(name));
    let warn = |(name, field): (NodeId, Field)| {
        let fix = format!("Add `monitor: {{node: {name}}}` to a site, or drop the role.");
        field.diagnostic("it has the monitor role, but monitors no site", fix)
    };
    Ok(idle.map(warn).collect())
}
