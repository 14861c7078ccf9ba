//! The names that the DNS nodes answer for.

use std::collections::BTreeMap;

use floodway_dns::Catalog;
use floodway_overlay::{NodeId, Role, SiteName};

use super::field::Field;
use super::mistake::Result;
use super::{Node, Site};

/// Built while the pool file is read, so that `check` refuses whatever `run` would.
pub(super) fn catalog(
    site_list: &Field,
    nodes: &BTreeMap<NodeId, Node>,
    sites: &BTreeMap<SiteName, Site>,
) -> Result<Catalog> {
    let nodes = nodes.values().map(|node| floodway_dns::Node {
        id: node.name.clone(),
        addresses: node.addresses.clone(),
        name_server: node.has(Role::Dns),
    });
    let sites = sites.iter().map(|(name, site)| floodway_dns::Site {
        name: name.clone(),
        aliases: site.aliases.clone(),
        direct: site.direct.clone(),
        ttl: site.ttl,
    });
    Catalog::new(&nodes.collect::<Vec<_>>(), &sites.collect::<Vec<_>>())
        .map_err(|error| site_list.mistake(error, "Change one of the names."))
}
