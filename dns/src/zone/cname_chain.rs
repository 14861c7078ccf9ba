//! Follows a name through CNAME and DNAME records, across all of the catalog's zones.

use hickory_proto::rr;
use hickory_proto::rr::RecordType::{A, ANY, CNAME};
use hickory_proto::rr::{Name, RData, Record, RecordType};

use super::catalog::Catalog;
use super::records::{Match, Owner, Zone, with_owner};
use crate::wire::rdata;

/// Resolvers give up on a chain at about this length too.
pub(crate) const MAX_CHAIN_LENGTH: usize = 16;

pub(crate) struct CnameChain<'c> {
    /// The CNAME and DNAME records that were followed.
    pub(crate) links: Vec<Record>,
    /// The name that they lead to.
    pub(crate) name: Name,
    pub(crate) end: ChainEnd<'c>,
    /// What the question's name matched: itself, a wildcard, a zone cut, a DNAME, or else the apex.
    /// The rate limit counts by this, since a client can invent any number of names, but not of
    /// these.
    pub(crate) matched: Option<&'c Name>,
}

#[derive(Clone, Copy)]
pub(crate) enum ChainEnd<'c> {
    Found(&'c Zone, &'c Owner),
    NxDomain(&'c Zone),
    Cut(&'c Zone, &'c Owner),
    /// The name is in none of our zones.
    OutsideZones,
    /// The question was for CNAME or ANY, so the last link is itself the answer.
    CnameAsked,
    /// The chain is a loop, or is too long.
    Loop,
    /// A DNAME would make the name longer than DNS allows.
    NameTooLong,
}

impl Catalog {
    pub(crate) fn follow_chain(&self, name: &Name, qtype: RecordType) -> CnameChain<'_> {
        let mut chain = CnameChain {
            links: Vec::new(),
            name: name.clone(),
            end: ChainEnd::Loop,
            matched: None,
        };
        let end = (0..=MAX_CHAIN_LENGTH).find_map(|_| chain.step(self, qtype));
        CnameChain { end: end.unwrap_or(ChainEnd::Loop), ..chain }
    }

    /// Returns the site or alias that `name` resolves to, if any. `name` then diverts with that
    /// site.
    pub(crate) fn host_behind(&self, name: &Name) -> Option<&Name> {
        match self.follow_chain(name, A).end {
            ChainEnd::Found(_, owner) if owner.dynamic.is_some() => Some(&owner.name),
            _ => None,
        }
    }
}

impl<'c> CnameChain<'c> {
    /// Follows one link. Returns the chain's end if that is reached.
    fn step(&mut self, catalog: &'c Catalog, qtype: RecordType) -> Option<ChainEnd<'c>> {
        let Some(zone) = catalog.zone_for(&self.name, qtype) else {
            return Some(ChainEnd::OutsideZones);
        };
        let found = zone.find(&self.name, qtype);
        self.matched.get_or_insert(match found {
            Match::Name(owner) | Match::Cut(owner) => &owner.name,
            Match::Dname(dname) => &dname.name,
            Match::Nothing => zone.apex(),
        });
        let link = match found {
            Match::Nothing => return Some(ChainEnd::NxDomain(zone)),
            Match::Cut(owner) => return Some(ChainEnd::Cut(zone, owner)),
            Match::Name(owner) => match owner.first(CNAME) {
                Some(alias) => with_owner(&self.name, alias),
                None => return Some(ChainEnd::Found(zone, owner)),
            },
            Match::Dname(dname) => {
                if !self.links.contains(dname) {
                    self.links.push(dname.clone());
                }
                let Some(alias) = synthesize_cname(&self.name, dname) else {
                    return Some(ChainEnd::NameTooLong);
                };
                alias
            }
        };
        if self.links.contains(&link) {
            return Some(ChainEnd::Loop);
        }
        self.name = rdata::target(&link.data)?;
        self.links.push(link);
        matches!(qtype, CNAME | ANY).then_some(ChainEnd::CnameAsked)
    }
}

/// Returns the CNAME that a DNAME implies for `name` (RFC 6672 section 3.1).
fn synthesize_cname(name: &Name, dname: &Record) -> Option<Record> {
    let kept = name.iter().take(name.iter().len() - dname.name.iter().len());
    let target = Name::from_labels(kept.chain(&rdata::target(&dname.data)?)).ok()?;
    Some(Record::from_rdata(name.clone(), dname.ttl, RData::CNAME(rr::rdata::CNAME(target))))
}
