//! What a parent zone must hold to send resolvers to the pool.

use hickory_proto::rr;
use hickory_proto::rr::RecordType::{A, DS, NS};
use hickory_proto::rr::{Name, RData, Record};

use super::build::POOL_TTL;
use super::catalog::Catalog;
use super::cname_chain::ChainEnd;
use super::records::{Match, Owner, Zone};
use crate::wire::rdata;

/// One zone's entry in its parent.
#[derive(Debug)]
pub struct Delegation {
    pub zone: Name,
    /// NS records, and then their glue.
    pub records: Vec<Record>,
    /// If false, the zone has only the pool's own names.
    pub is_from_file: bool,
}

impl Catalog {
    /// Returns the delegations that the pool needs, sorted by zone.
    pub fn delegations(&self) -> Vec<Delegation> {
        let outermost = self.zones.values().filter(|zone| !self.holds_parent_of(zone));
        let mut delegations: Vec<_> = outermost.map(|zone| self.delegation(zone)).collect();
        delegations.sort_by(|a, b| a.zone.cmp(&b.zone));
        delegations
    }

    /// A zone whose parent is served here needs no delegation: the same servers answer for both.
    fn holds_parent_of(&self, zone: &Zone) -> bool {
        let above = self.zone_above(zone.apex());
        above.is_some_and(|above| !matches!(above.find(zone.apex(), DS), Match::Cut(_)))
    }

    /// Leaves out NS records that are not for DNS nodes, such as those of the zone's former
    /// provider.
    fn delegation(&self, zone: &Zone) -> Delegation {
        let named = zone.get(zone.apex()).into_iter().flat_map(|top| top.rrset(NS));
        let mut records: Vec<_> = named.filter(|ns| self.dns_node(ns).is_some()).cloned().collect();
        if records.is_empty() {
            records = self.pool_ns_records(zone.apex());
        }
        let servers = records.iter().filter_map(|ns| self.dns_node(ns));
        let inside = servers.filter(|server| zone.apex().zone_of(&server.name));
        let glue: Vec<_> = inside.flat_map(Owner::addresses).cloned().collect();
        records.extend(glue);
        Delegation { zone: zone.apex().clone(), records, is_from_file: zone.is_from_file }
    }

    /// Returns the server that an NS record names, if it has addresses and all belong to DNS nodes.
    pub(crate) fn dns_node(&self, ns: &Record) -> Option<&Owner> {
        let chain = self.follow_chain(&rdata::target(&ns.data)?, A);
        let (ChainEnd::Found(_, server), []) = (chain.end, &chain.links[..]) else { return None };
        let mut addresses = server.addresses().filter_map(|r| r.data.ip_addr()).peekable();
        let is_ours = |ip| self.name_servers().any(|node| node.addresses.contains(&ip));
        (addresses.peek().is_some() && addresses.all(is_ours)).then_some(server)
    }

    /// Makes NS records for the DNS nodes. It uses their names under the zone's first site, or else
    /// under the pool's first site.
    pub(crate) fn pool_ns_records(&self, apex: &Name) -> Vec<Record> {
        let inside = self.hosts.range(apex..).next().filter(|host| apex.zone_of(host));
        let Some(host) = inside.or(self.hosts.first()) else { return Vec::new() };
        let names = self.name_servers().map(|node| host.prepend_label(node.id.as_str().as_bytes()));
        let ns = |name| Record::from_rdata(apex.clone(), POOL_TTL, RData::NS(rr::rdata::NS(name)));
        names.flatten().map(ns).collect()
    }
}
