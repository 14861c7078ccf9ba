//! Builds the catalog: first the zone files, and then the pool's sites and nodes on top of them.
//!
//! It depends only on the pool file and the zone files, so every DNS node builds the same catalog.

use std::collections::{BTreeMap, HashMap};
use std::iter;
use std::sync::Arc;

use floodway_overlay::names::SiteName;
use hickory_proto::rr::RecordType::{A, CNAME, DNAME, HTTPS, NS};
use hickory_proto::rr::rdata::SOA;
use hickory_proto::rr::{Name, Record};

use super::catalog::{Catalog, Node, Site};
use super::dynamic::{DynamicRecords, SiteAddresses};
use super::records::{Match, Zone, address_record};
use crate::wire::svcb::Svcb;
use crate::wire::{MAX_TTL, display_name, rdata};
use crate::zonefile::{Diagnostic, Location, ZoneFile};

/// The TTL of the SOA, the NS records and the nodes' addresses, which change only with the pool
/// file.
pub(crate) const POOL_TTL: u32 = 3600;

// Only secondary servers use these SOA fields, and there are none. So the serial never changes, and
// nodes agree on it even while only some have a new pool file.
const SERIAL: u32 = 1;
const REFRESH: i32 = 7200;
const RETRY: i32 = 1800;
const EXPIRE: i32 = 1_209_600;

/// Why a pool's names cannot be served.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum CatalogError {
    #[error("with a node's name before it, `{0}` is longer than DNS allows")]
    TooLong(SiteName),
    #[error("`{0}` is listed twice among the sites and aliases")]
    Repeated(SiteName),
    #[error("`{0}` is also the name of a node, under another site or alias")]
    TakenByNode(SiteName),
    #[error(transparent)]
    File(#[from] Diagnostic),
}

/// A site's name, or one of its aliases.
struct Host<'a> {
    site_name: &'a SiteName,
    addresses: Arc<SiteAddresses>,
}

impl Catalog {
    /// A site or alias that is in no zone file gets a zone of its own. Every site starts direct.
    pub fn new(nodes: &[Node], sites: &[Site], files: &[ZoneFile]) -> Result<Self, CatalogError> {
        let addresses_of = |site: &Site| {
            let ttl = site.ttl.as_secs().min(MAX_TTL.into()) as u32;
            (site.name.clone(), Arc::new(SiteAddresses::new(site.direct.clone(), ttl)))
        };
        let addresses = sites.iter().map(addresses_of).collect();
        let hosts = hosts(sites, &addresses)?;
        let mut catalog = Self {
            nodes: nodes.iter().map(|node| (node.id.clone(), node.clone())).collect(),
            hosts: hosts.keys().cloned().collect(),
            sites: addresses,
            zones: HashMap::new(),
            depth: 0,
            regions: None,
        };
        files.iter().try_for_each(|file| catalog.add_file(file))?;
        for (name, host) in &hosts {
            catalog.add_host(name, host, files)?;
            catalog.add_nodes(name, &hosts, files)?;
        }
        catalog.flatten(files)?;
        catalog.complete_zones();
        catalog.rewrite_svcb_records(files);
        Ok(catalog)
    }

    fn add_file(&mut self, file: &ZoneFile) -> Result<(), Diagnostic> {
        if self.zones.contains_key(file.apex()) {
            let problem = format!("an earlier file is also for {}", display_name(file.apex()));
            return Err(file.soa_location.diagnostic(problem, "Merge the two, or use `$INCLUDE`."));
        }
        // An origin that was guessed wrongly would give a zone that loads, but refuses every real
        // query.
        if let Some(origin) = &file.assumed_origin
            && !self.hosts.iter().any(|host| origin.name.zone_of(host))
        {
            return Err(origin.unconfirmed_error());
        }
        let mut zone = Zone::new(file.soa.clone(), true);
        file.entries.iter().for_each(|entry| zone.add(entry.record.clone()));
        self.add_zone(zone);
        Ok(())
    }

    fn add_zone(&mut self, zone: Zone) {
        self.depth = self.depth.max(zone.apex().iter().len());
        self.zones.insert(zone.apex().clone(), zone);
    }

    fn add_host(&mut self, name: &Name, host: &Host, files: &[ZoneFile]) -> Result<(), Diagnostic> {
        let dynamic = DynamicRecords::new(host.addresses.clone());
        let file = self.zone_for(name, A).filter(|zone| zone.is_from_file);
        let dname = match file.map(|zone| zone.find(name, A)) {
            None | Some(Match::Cut(_)) => {
                self.add_zone(Zone::new(self.soa(name, dynamic.ttl()), false));
                None
            }
            Some(Match::Dname(dname)) => Some(dname),
            Some(Match::Name(owner)) => owner.first(DNAME),
            Some(Match::Nothing) => None,
        };
        if let Some(location) = dname.and_then(|record| location_of(record, files)) {
            let problem = format!("this DNAME would hide {} or its nodes' names", host.site_name);
            return Err(location.diagnostic(problem, "Remove it."));
        }
        self.edit(name, |zone| zone.add_dynamic(name, dynamic));
        Ok(())
    }

    fn soa(&self, apex: &Name, ttl: u32) -> Record<SOA> {
        let under = |label: &str| apex.prepend_label(label.as_bytes()).ok();
        let primary = self.name_servers().find_map(|node| under(node.id.as_str()));
        let [primary, contact] = [primary, under("hostmaster")].map(|n| n.unwrap_or(apex.clone()));
        // The last field is the negative TTL, which decides how soon a new name is seen.
        let soa = SOA::new(primary, contact, SERIAL, REFRESH, RETRY, EXPIRE, ttl);
        Record::from_rdata(apex.clone(), POOL_TTL, soa)
    }

    /// Gives every node its name under `host`.
    fn add_nodes(
        &mut self,
        host: &Name,
        hosts: &BTreeMap<Name, Host>,
        files: &[ZoneFile],
    ) -> Result<(), CatalogError> {
        for node in self.nodes.clone().values() {
            let name = host.prepend_label(node.id.as_str().as_bytes());
            let name = name.map_err(|_| CatalogError::TooLong(hosts[host].site_name.clone()))?;
            if let Some(other) = hosts.get(&name) {
                return Err(CatalogError::TakenByNode(other.site_name.clone()));
            }
            if let Some(location) = self.collision(&name, node, files) {
                let problem =
                    format!("{} is the name of the node `{}`", display_name(&name), node.id);
                let fix = "Remove this record, or rename the node.";
                return Err(location.diagnostic(problem, fix).into());
            }
            self.edit(&name, |zone| {
                let records = &mut zone.ensure_name(&name).records;
                records.retain(|record| !record.record_type().is_ip_addr());
                records
                    .extend(node.addresses.iter().map(|&ip| address_record(&name, POOL_TTL, ip)));
            });
        }
        Ok(())
    }

    /// Finds a record that would point `name` anywhere but at `node`. Records that agree are
    /// allowed.
    fn collision<'f>(
        &self,
        name: &Name,
        node: &Node,
        files: &'f [ZoneFile],
    ) -> Option<&'f Location> {
        if let Some(file) = files.iter().find(|file| file.apex() == name) {
            return Some(&file.soa_location);
        }
        let collides = |record: &&Record| match record.data.ip_addr() {
            Some(ip) => !node.addresses.contains(&ip),
            None => matches!(record.record_type(), CNAME | NS),
        };
        location_of(self.zone_for(name, A)?.get(name)?.records.iter().find(collides)?, files)
    }

    /// Adds the DNS nodes' NS records to each zone that has none. Also creates each apex in its
    /// parent zone, so that the names between the two exist.
    fn complete_zones(&mut self) {
        for apex in self.zones.keys().cloned().collect::<Vec<_>>() {
            let servers = self.pool_ns_records(&apex);
            self.edit(&apex, |zone| {
                let top = zone.ensure_name(&apex);
                if top.first(NS).is_none() {
                    top.records.extend(servers);
                }
            });
            self.edit(&apex.base_name(), |parent| _ = parent.ensure_name(&apex));
        }
    }

    /// Removes what would let a browser bypass the pool. Browsers use an HTTPS record's hints and
    /// target without waiting for A and AAAA.
    fn rewrite_svcb_records(&mut self, files: &[ZoneFile]) {
        for file in files {
            for record in file.entries.iter().map(|entry| &entry.record) {
                let Some(svcb) = Svcb::of(&record.data) else { continue };
                let rewritten = if self.host_behind(svcb.host(&record.name)).is_some() {
                    let data =
                        rdata::opaque(record.record_type(), svcb.without_server_specific_keys());
                    Some(Record::from_rdata(record.name.clone(), record.ttl, data))
                } else if self.bypasses_pool(record) {
                    None
                } else {
                    continue;
                };
                self.edit(file.apex(), |zone| {
                    let records = &mut zone.ensure_name(&record.name).records;
                    // Two records may have differed only in their hints.
                    records.retain(|other| other != record && Some(other) != rewritten.as_ref());
                    records.extend(rewritten);
                });
            }
        }
    }

    /// Whether this is a site's HTTPS record, and sends its visitors to a name that never diverts.
    pub(crate) fn bypasses_pool(&self, record: &Record) -> bool {
        record.record_type() == HTTPS
            && self.hosts.contains(&record.name)
            && Svcb::of(&record.data)
                .is_some_and(|svcb| self.host_behind(svcb.host(&record.name)).is_none())
    }

    /// Changes the zone that holds `name`, if any does.
    pub(crate) fn edit(&mut self, name: &Name, change: impl FnOnce(&mut Zone)) {
        let apex = self.zone_for(name, A).map(|zone| zone.apex().clone());
        if let Some(zone) = apex.and_then(|apex| self.zones.get_mut(&apex)) {
            change(zone);
        }
    }
}

fn hosts<'a>(
    sites: &'a [Site],
    addresses: &HashMap<SiteName, Arc<SiteAddresses>>,
) -> Result<BTreeMap<Name, Host<'a>>, CatalogError> {
    let mut hosts = BTreeMap::new();
    for site in sites {
        for site_name in iter::once(&site.name).chain(&site.aliases) {
            let name = Name::from_labels(site_name.as_str().split('.').map(str::as_bytes));
            let name = name.map_err(|_| CatalogError::TooLong(site_name.clone()))?;
            if hosts
                .insert(name, Host { site_name, addresses: addresses[&site.name].clone() })
                .is_some()
            {
                return Err(CatalogError::Repeated(site_name.clone()));
            }
        }
    }
    Ok(hosts)
}

fn location_of<'f>(record: &Record, files: &'f [ZoneFile]) -> Option<&'f Location> {
    let mut entries = files.iter().flat_map(|file| &file.entries);
    entries.find(|entry| entry.record == *record).map(|entry| &entry.location)
}
