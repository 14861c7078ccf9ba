//! One zone: ordinary records by name, with a site's live addresses laid over them.

use std::collections::HashMap;
use std::net::IpAddr;

use hickory_proto::rr::rdata::SOA;
use hickory_proto::rr::{Name, RData, Record, RecordType};

use crate::live::{Family, LiveRecords};

/// What a zone says to a question.
pub(crate) enum Lookup {
    Found(Vec<Record>),
    /// The name exists, but has no record of that type.
    NoData,
    NoName,
    /// The site has neither a proxy nor an address of its own. Resolvers should try again.
    Unavailable,
}

pub(crate) struct Zone {
    soa: Record<SOA>,
    /// Every name that exists, including those that only lead to others.
    names: HashMap<Name, Owner>,
}

/// What is at one name.
#[derive(Default)]
struct Owner {
    records: Vec<Record>,
    live: Option<LiveRecords>,
}

impl Zone {
    pub(crate) fn new(soa: Record<SOA>) -> Self {
        let mut zone = Self { soa: soa.clone(), names: HashMap::new() };
        zone.add(soa.into_record_of_rdata());
        zone
    }

    pub(crate) fn apex(&self) -> &Name {
        &self.soa.name
    }

    pub(crate) fn add(&mut self, record: Record) {
        self.owner(record.name.clone()).records.push(record);
    }

    pub(crate) fn add_live(&mut self, name: Name, live: LiveRecords) {
        self.owner(name).live = Some(live);
    }

    /// Makes the way to a zone below this one exist.
    pub(crate) fn add_child(&mut self, apex: Name) {
        self.owner(apex);
    }

    /// The names between `name` and the apex come to exist too, since NXDOMAIN for one of them
    /// would deny everything below it (RFC 8020).
    fn owner(&mut self, name: Name) -> &mut Owner {
        for between in ancestors(&name).take_while(|above| self.soa.name.zone_of(above)) {
            self.names.entry(between).or_default();
        }
        self.names.entry(name).or_default()
    }

    pub(crate) fn contains(&self, name: &Name) -> bool {
        self.names.contains_key(name)
    }

    /// Records come back under `name` as it was spelt, for resolvers that check its letter case.
    pub(crate) fn lookup(&self, name: &Name, asked: RecordType) -> Lookup {
        match self.names.get(name) {
            None => Lookup::NoName,
            Some(owner) if asked == RecordType::ANY => owner.any_one_set(name),
            Some(owner) => owner.set(name, asked),
        }
    }

    /// The addresses of the name servers among `records`.
    pub(crate) fn glue(&self, records: &[Record]) -> Vec<Record> {
        let servers = records.iter().filter_map(|record| match &record.data {
            RData::NS(server) => self.names.get(&server.0),
            _ => None,
        });
        let theirs = servers.flat_map(|server| &server.records);
        theirs.filter(|record| record.record_type().is_ip_addr()).cloned().collect()
    }

    /// The SOA of a negative answer, whose TTL says how long that holds (RFC 2308 section 3).
    pub(crate) fn denial(&self) -> Record {
        let mut soa = self.soa.clone();
        soa.ttl = soa.ttl.min(soa.data.minimum);
        soa.into_record_of_rdata()
    }
}

impl Owner {
    fn set(&self, name: &Name, asked: RecordType) -> Lookup {
        let family = match asked {
            RecordType::A => Some(Family::V4),
            RecordType::AAAA => Some(Family::V6),
            _ => None,
        };
        let records: Vec<_> = if let Some((live, family)) = self.live.as_ref().zip(family) {
            let Some(addresses) = live.next(family) else { return Lookup::Unavailable };
            addresses.into_iter().map(|ip| address(name, live.ttl(), ip)).collect()
        } else {
            let set = self.records.iter().filter(|record| record.record_type() == asked);
            set.map(|r| Record::from_rdata(name.clone(), r.ttl, r.data.clone())).collect()
        };
        if records.is_empty() { Lookup::NoData } else { Lookup::Found(records) }
    }

    /// ANY gets a single set of records, which makes it a poor amplifier (RFC 8482 section 4.1).
    fn any_one_set(&self, name: &Name) -> Lookup {
        let first_held = self.records.first().map(Record::record_type);
        let types = [RecordType::A, RecordType::AAAA].into_iter().chain(first_held);
        let mut sets = types.map(|held| self.set(name, held));
        sets.find(|set| matches!(set, Lookup::Found(_))).unwrap_or(Lookup::NoData)
    }
}

pub(crate) fn address(name: &Name, ttl: u32, ip: IpAddr) -> Record {
    Record::from_rdata(name.clone(), ttl, ip.into())
}

/// The names above `name`, nearest first.
pub(crate) fn ancestors(name: &Name) -> impl Iterator<Item = Name> {
    (0..name.iter().len()).rev().map(|labels| name.trim_to(labels))
}
