//! One zone: its records by owner name, and the search for a name in it.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;

use hickory_proto::rr::RecordType::{A, AAAA, ANY, CNAME, DNAME, DS, NS};
use hickory_proto::rr::rdata::SOA;
use hickory_proto::rr::{Name, Record, RecordType};

use super::dynamic::{DynamicRecords, Family};
use crate::region::RegionIndex;
use crate::wire::MAX_TTL;

pub(crate) struct Zone {
    soa: Record<SOA>,
    /// Every name that exists, including empty non-terminals.
    names: HashMap<Name, Owner>,
    pub(crate) is_from_file: bool,
}

/// An owner name and its records.
pub(crate) struct Owner {
    pub(crate) name: Name,
    pub(crate) records: Vec<Record>,
    /// Set if the name is a site or one of its aliases.
    pub(crate) dynamic: Option<Arc<DynamicRecords>>,
}

/// Where the search for a name ends (RFC 1034 section 4.3.2, step 3).
pub(crate) enum Match<'z> {
    /// At the name itself, or at the wildcard that matches it.
    Name(&'z Owner),
    /// At a zone cut, which is at or above the name.
    Cut(&'z Owner),
    /// At a DNAME record above the name.
    Dname(&'z Record),
    Nothing,
}

/// A site has neither a proxy nor an address of its own. Resolvers should try again.
pub(crate) struct Unavailable;

impl Zone {
    pub(crate) fn new(soa: Record<SOA>, is_from_file: bool) -> Self {
        let mut zone = Self { soa: soa.clone(), names: HashMap::new(), is_from_file };
        zone.add(soa.into_record_of_rdata());
        zone
    }

    pub(crate) fn apex(&self) -> &Name {
        &self.soa.name
    }

    pub(crate) fn serial(&self) -> u32 {
        self.soa.data.serial
    }

    pub(crate) fn add(&mut self, record: Record) {
        let records = &mut self.ensure_name(&record.name).records;
        // Most names have one record, and a `Vec` would start with room for four.
        records.reserve_exact(1);
        records.push(record);
    }

    /// Replaces the name's A, AAAA and CNAME records with a site's addresses.
    pub(crate) fn add_dynamic(&mut self, name: &Name, dynamic: DynamicRecords) {
        let owner = self.ensure_name(name);
        owner.records.retain(|record| !matches!(record.record_type(), A | AAAA | CNAME));
        owner.dynamic = Some(Arc::new(dynamic));
    }

    /// Creates `name` if it is missing. Also creates the names between it and the apex, since
    /// NXDOMAIN for one of those would deny everything below it (RFC 8020).
    pub(crate) fn ensure_name(&mut self, name: &Name) -> &mut Owner {
        let empty = |name: &Name| Owner { name: name.clone(), records: Vec::new(), dynamic: None };
        for labels in self.apex().iter().len()..name.iter().len() {
            self.names.entry(name.trim_to(labels)).or_insert_with_key(empty);
        }
        self.names.entry(name.clone()).or_insert_with_key(empty)
    }

    /// Looks up exactly this name, with no wildcards. It also finds glue below a zone cut.
    pub(crate) fn get(&self, name: &Name) -> Option<&Owner> {
        self.names.get(name)
    }

    /// Searches down from the apex, so the cost is bounded by the zone's depth and not the name's.
    pub(crate) fn find(&self, name: &Name, qtype: RecordType) -> Match<'_> {
        let (top, bottom) = (self.apex().iter().len(), name.iter().len());
        for labels in top..bottom {
            let above = name.trim_to(labels);
            let Some(owner) = self.get(&above) else { return self.wildcard_beside(above) };
            if labels > top && owner.first(NS).is_some() {
                return Match::Cut(owner);
            }
            if let Some(dname) = owner.first(DNAME) {
                return Match::Dname(dname);
            }
        }
        match self.get(name) {
            // A DS record belongs to the parent's side of a cut (RFC 4035 section 3.1.4.1).
            Some(owner) if bottom > top && qtype != DS && owner.first(NS).is_some() => {
                Match::Cut(owner)
            }
            Some(owner) => Match::Name(owner),
            None => self.wildcard_beside(name.clone()),
        }
    }

    /// Only the wildcard under the closest name that exists applies (RFC 4592 section 3.3.1).
    fn wildcard_beside(&self, first_missing: Name) -> Match<'_> {
        self.get(&first_missing.into_wildcard()).map_or(Match::Nothing, Match::Name)
    }

    /// Returns the SOA for a negative answer, whose TTL says how long to cache that (RFC 2308
    /// section 3).
    pub(crate) fn negative_soa(&self, at_most: Option<u32>) -> Record {
        let mut soa = self.soa.clone();
        soa.ttl = soa.ttl.min(soa.data.minimum).min(at_most.unwrap_or(MAX_TTL));
        soa.into_record_of_rdata()
    }
}

impl Owner {
    pub(crate) fn rrset(&self, kind: RecordType) -> impl Iterator<Item = &Record> {
        self.records.iter().filter(move |record| record.record_type() == kind)
    }

    pub(crate) fn first(&self, kind: RecordType) -> Option<&Record> {
        self.rrset(kind).next()
    }

    /// Returns the static A and AAAA records. A site's name has none.
    pub(crate) fn addresses(&self) -> impl Iterator<Item = &Record> {
        self.records.iter().filter(|record| record.record_type().is_ip_addr())
    }

    /// Returns the records for a query. Their owner is `name`, even if they come from a wildcard.
    pub(crate) fn answer(
        &self,
        name: &Name,
        qtype: RecordType,
        region: RegionIndex,
    ) -> Result<Vec<Record>, Unavailable> {
        match (&self.dynamic, Family::of(qtype)) {
            (Some(dynamic), Some(family)) => {
                let addresses = dynamic.next(region, family).ok_or(Unavailable)?;
                Ok(addresses
                    .into_iter()
                    .map(|ip| address_record(name, dynamic.ttl(), ip))
                    .collect())
            }
            _ if qtype == ANY => Ok(self.minimal_any(name, region)),
            _ => Ok(self.rrset(qtype).map(|record| with_owner(name, record)).collect()),
        }
    }

    /// ANY gets a single RRset, which makes it a poor amplifier (RFC 8482 section 4.1).
    fn minimal_any(&self, name: &Name, region: RegionIndex) -> Vec<Record> {
        let first_held = self.records.first().map(Record::record_type);
        let types = [A, AAAA].into_iter().chain(first_held);
        let mut sets = types.filter_map(|held| self.answer(name, held, region).ok());
        sets.find(|set| !set.is_empty()).unwrap_or_default()
    }
}

pub(crate) fn address_record(name: &Name, ttl: u32, ip: IpAddr) -> Record {
    Record::from_rdata(name.clone(), ttl, ip.into())
}

pub(crate) fn with_owner(name: &Name, record: &Record) -> Record {
    Record::from_rdata(name.clone(), record.ttl, record.data.clone())
}
