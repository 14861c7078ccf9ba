//! Every zone that this server answers for, built from the pool's nodes and sites.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, iter};

use floodway_overlay::{Answer, NodeId, SiteName};
use hickory_proto::rr::rdata::{NS, SOA};
use hickory_proto::rr::{Name, RData, Record, RecordType};

use crate::live::{LiveRecords, LiveSite};
use crate::zone::{Zone, address, ancestors};

/// Of the SOA, the NS records and the nodes' addresses, which change only with the pool file.
const POOL_TTL: u32 = 3600;

/// RFC 2181 section 8.
const MAX_TTL: u32 = i32::MAX as u32;

// Only secondary servers act on these, and there are none. So the serial never has to move, and
// nodes agree on it even while a new pool file is on its way round.
const SERIAL: u32 = 1;
const REFRESH: i32 = 7200;
const RETRY: i32 = 1800;
const EXPIRE: i32 = 1_209_600;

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
    /// The answer in calm times. A site that nobody monitors may have none.
    pub direct: Vec<IpAddr>,
    /// Counted in whole seconds, rounded down.
    pub ttl: Duration,
}

/// Why a pool's names cannot be served.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum CatalogError {
    #[error("{0} is longer than DNS allows (253 characters); shorten the node's or site's name")]
    TooLong(String),
    #[error("{0} is listed twice among the sites and aliases; remove one")]
    Repeated(SiteName),
    #[error("{0} is a site or alias, but also a node's name under another; rename the node")]
    TakenByNode(SiteName),
}

/// The zones. Only the sites' answers change once it is built.
pub struct Catalog {
    zones: HashMap<Name, Zone>,
    /// The labels in the longest apex, so that a deep name costs no more to place than any other.
    depth: usize,
    sites: HashMap<SiteName, Arc<LiveSite>>,
    addresses: BTreeMap<NodeId, Vec<IpAddr>>,
}

impl Catalog {
    /// Makes each site and each alias the apex of its own zone. Every site starts direct.
    pub fn new(nodes: &[Node], sites: &[Site]) -> Result<Self, CatalogError> {
        let mut nodes: Vec<_> = nodes.iter().collect();
        nodes.sort_by_key(|node| &node.id);
        let addresses = nodes.iter().map(|n| (n.id.clone(), n.addresses.clone())).collect();
        let mut catalog =
            Self { zones: HashMap::new(), depth: 0, sites: HashMap::new(), addresses };

        let mut hosts = Vec::new();
        for site in sites {
            let ttl = site.ttl.as_secs().min(MAX_TTL.into()) as u32;
            let live = Arc::new(LiveSite::new(site.direct.clone(), ttl));
            catalog.sites.insert(site.name.clone(), live.clone());
            hosts.extend(iter::once(&site.name).chain(&site.aliases).map(|h| (h, live.clone())));
        }
        // Shortest first, so that a zone is there before any that lies below it.
        hosts.sort_by_key(|(host, _)| host.as_str().len());
        for (host, live) in hosts {
            catalog.insert(host, site_zone(host, LiveRecords::new(live), &nodes)?)?;
        }
        Ok(catalog)
    }

    /// Changes the answer for a site and its aliases at once. No query waits for this.
    pub fn set(&self, site: &SiteName, answer: &Answer) {
        if let Some(live) = self.sites.get(site) {
            live.set(answer, &self.addresses);
        }
    }

    fn insert(&mut self, host: &SiteName, zone: Zone) -> Result<(), CatalogError> {
        let apex = absolute(host.as_str())?;
        if self.zones.contains_key(&apex) {
            return Err(CatalogError::Repeated(host.clone()));
        }
        let above = ancestors(&apex).find(|above| self.zones.contains_key(above));
        if let Some(parent) = above.and_then(|above| self.zones.get_mut(&above)) {
            if parent.contains(&apex) {
                return Err(CatalogError::TakenByNode(host.clone()));
            }
            parent.add_child(apex.clone());
        }
        self.depth = self.depth.max(apex.iter().len());
        self.zones.insert(apex, zone);
        Ok(())
    }

    pub(crate) fn zones(&self) -> impl Iterator<Item = &Zone> {
        self.zones.values()
    }

    /// The most specific zone that starts above `name`.
    pub(crate) fn zone_above(&self, name: &Name) -> Option<&Zone> {
        let deepest = name.iter().len().saturating_sub(1).min(self.depth);
        (1..=deepest).rev().find_map(|labels| self.zones.get(&name.trim_to(labels)))
    }

    /// The most specific zone that holds `name`.
    pub(crate) fn zone_for(&self, name: &Name, asked: RecordType) -> Option<&Zone> {
        let above = || self.zone_above(name);
        match asked {
            // A DS record belongs to the parent's side of a cut (RFC 4035 section 3.1.4.1).
            RecordType::DS => above().or_else(|| self.zones.get(name)),
            _ => self.zones.get(name).or_else(above),
        }
    }
}

impl fmt::Debug for Catalog {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_set().entries(self.zones.keys()).finish()
    }
}

fn site_zone(host: &SiteName, live: LiveRecords, nodes: &[&Node]) -> Result<Zone, CatalogError> {
    let apex = absolute(host.as_str())?;
    let under = |label: &str| absolute(&format!("{label}.{host}"));
    let primary = match nodes.iter().find(|node| node.name_server) {
        Some(node) => under(node.id.as_str())?,
        None => apex.clone(),
    };
    let contact = under("hostmaster").unwrap_or_else(|_| apex.clone());
    // A denial lasts no longer than an address: AAAA comes back when the site is released.
    let soa = SOA::new(primary, contact, SERIAL, REFRESH, RETRY, EXPIRE, live.ttl());

    let mut zone = Zone::new(Record::from_rdata(apex.clone(), POOL_TTL, soa));
    for node in nodes {
        let name = under(node.id.as_str())?;
        node.addresses.iter().for_each(|&ip| zone.add(address(&name, POOL_TTL, ip)));
        if node.name_server {
            zone.add(Record::from_rdata(apex.clone(), POOL_TTL, RData::NS(NS(name))));
        }
    }
    zone.add_live(apex, live);
    Ok(zone)
}

/// The labels have been checked already, so only the whole can be too long.
fn absolute(host: &str) -> Result<Name, CatalogError> {
    Name::from_labels(host.split('.').map(str::as_bytes))
        .map_err(|_| CatalogError::TooLong(host.to_owned()))
}
