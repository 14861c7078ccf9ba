//! Every zone that this server answers for.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use floodway_overlay::event::{DnsAnswer, ProxiesByRegion};
use floodway_overlay::names::{NodeId, SiteName};
use hickory_proto::rr::{Name, RecordType};

use super::dynamic::SiteAddresses;
use super::records::Zone;
use crate::region::{ClientRegion, RegionMap};
use crate::wire::display_name;
use crate::wire::request::Opt;

/// A node of the pool, which `<node>.<site>` resolves to.
#[derive(Clone, Debug)]
pub struct Node {
    pub id: NodeId,
    pub addresses: Vec<IpAddr>,
    /// Whether it has the `dns` role, and so an NS record.
    pub name_server: bool,
}

#[derive(Clone, Debug)]
pub struct Site {
    pub name: SiteName,
    pub aliases: Vec<SiteName>,
    /// The addresses to answer with while the site is not diverted. An unmonitored site may have
    /// none.
    pub direct: Vec<IpAddr>,
    /// Counted in whole seconds, rounded down.
    pub ttl: Duration,
}

/// All zones. Once it is built, only the sites' addresses change.
pub struct Catalog {
    pub(crate) nodes: BTreeMap<NodeId, Node>,
    /// The names of sites and of aliases. A name sorts before those below it.
    pub(crate) hosts: BTreeSet<Name>,
    pub(crate) sites: HashMap<SiteName, Arc<SiteAddresses>>,
    pub(crate) zones: HashMap<Name, Zone>,
    /// The number of labels in the longest apex. It bounds the search for a long name's zone.
    pub(crate) depth: usize,
    /// If this is `None`, a client subnet is ignored like any unknown option.
    pub(crate) regions: Option<RegionMap>,
}

impl Catalog {
    pub fn with_regions(self, regions: RegionMap) -> Self {
        Self { regions: Some(regions), ..self }
    }

    #[cfg(test)]
    pub(crate) fn set(&self, site: &SiteName, answer: &DnsAnswer) {
        self.set_by_region(site, answer, &ProxiesByRegion::new());
    }

    /// Changes the answer for a site and its aliases at once, without blocking any query.
    /// `by_region` gives the visitors of some regions other proxies.
    pub fn set_by_region(&self, site: &SiteName, answer: &DnsAnswer, by_region: &ProxiesByRegion) {
        let Some(addresses) = self.sites.get(site) else { return };
        let regions = self.regions.as_ref().filter(|_| !by_region.is_empty());
        let names = regions.map_or(&[][..], RegionMap::names);
        let regional =
            names.iter().map(|region| by_region.get(region).map_or(&[][..], Vec::as_slice));
        match answer {
            DnsAnswer::Direct => addresses.set(&[], std::iter::empty(), &self.nodes),
            DnsAnswer::Proxies(anywhere) => addresses.set(anywhere, regional, &self.nodes),
        }
    }

    pub(crate) fn locate(&self, resolver: IpAddr, edns: Option<Opt>) -> ClientRegion {
        let option =
            edns.filter(|edns| edns.version == 0).map(|edns| edns.subnet).unwrap_or_default();
        self.regions.as_ref().map(|regions| regions.locate(resolver, option)).unwrap_or_default()
    }

    /// Returns the name and serial of each zone that came from a file.
    pub fn files(&self) -> BTreeMap<String, u32> {
        let files = self.zones.values().filter(|zone| zone.is_from_file);
        files.map(|zone| (display_name(zone.apex()), zone.serial())).collect()
    }

    /// Returns the most specific zone that holds `name`.
    pub(crate) fn zone_for(&self, name: &Name, qtype: RecordType) -> Option<&Zone> {
        match qtype {
            // A DS record belongs to the parent's side of a cut (RFC 4035 section 3.1.4.1).
            RecordType::DS => self.zone_above(name).or_else(|| self.zones.get(name)),
            _ => self.zones.get(name).or_else(|| self.zone_above(name)),
        }
    }

    /// Returns the most specific zone whose apex is above `name`.
    pub(crate) fn zone_above(&self, name: &Name) -> Option<&Zone> {
        let deepest = name.iter().len().saturating_sub(1).min(self.depth);
        (1..=deepest).rev().find_map(|labels| self.zones.get(&name.trim_to(labels)))
    }

    pub(crate) fn name_servers(&self) -> impl Iterator<Item = &Node> {
        self.nodes.values().filter(|node| node.name_server)
    }
}

impl fmt::Debug for Catalog {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_set().entries(self.zones.keys()).finish()
    }
}
