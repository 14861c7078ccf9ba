//! Follows a name through CNAME and DNAME records, across all of the catalog's zones.

use hickory_proto::rr::RecordType::{A, ANY, CNAME};
use hickory_proto::rr::{Name, RData, Record, RecordType, rdata};

use crate::zone::{Match, Owner, Zone, under};
use crate::{Catalog, wire};

/// Resolvers give up on a chain at about this length too.
pub(crate) const MAX_LINKS: usize = 16;

pub(crate) struct Trail<'c> {
    /// The CNAME and DNAME records on the way.
    pub(crate) links: Vec<Record>,
    /// The name that they lead to.
    pub(crate) name: Name,
    pub(crate) end: End<'c>,
    /// What the name that was asked for matched: its own records, a wildcard, a cut, a DNAME, or
    /// else the apex. Askers can make up names without end, but not these.
    pub(crate) source: Option<&'c Name>,
}

#[derive(Clone, Copy)]
pub(crate) enum End<'c> {
    Name(&'c Zone, &'c Owner),
    NoName(&'c Zone),
    Cut(&'c Zone, &'c Owner),
    /// The name is in none of our zones.
    Elsewhere,
    /// The last link is itself what was asked for.
    Link,
    /// The links go round, or on for too long.
    Endless,
    /// A DNAME would make the name longer than DNS allows.
    Overlong,
}

impl Catalog {
    pub(crate) fn follow(&self, name: &Name, asked: RecordType) -> Trail<'_> {
        let mut trail =
            Trail { links: Vec::new(), name: name.clone(), end: End::Endless, source: None };
        let end = (0..=MAX_LINKS).find_map(|_| trail.step(self, asked));
        Trail { end: end.unwrap_or(End::Endless), ..trail }
    }

    /// The site or alias whose addresses `name` resolves to, and so diverts with.
    pub(crate) fn host_behind(&self, name: &Name) -> Option<&Name> {
        match self.follow(name, A).end {
            End::Name(_, owner) if owner.live.is_some() => Some(&owner.name),
            _ => None,
        }
    }
}

impl<'c> Trail<'c> {
    /// Takes one link, or finds the end.
    fn step(&mut self, catalog: &'c Catalog, asked: RecordType) -> Option<End<'c>> {
        let Some(zone) = catalog.zone_for(&self.name, asked) else { return Some(End::Elsewhere) };
        let found = zone.find(&self.name, asked);
        self.source.get_or_insert(match found {
            Match::Name(owner) | Match::Cut(owner) => &owner.name,
            Match::Renamed(renaming) => &renaming.name,
            Match::Nothing => zone.apex(),
        });
        let link = match found {
            Match::Nothing => return Some(End::NoName(zone)),
            Match::Cut(owner) => return Some(End::Cut(zone, owner)),
            Match::Name(owner) => match owner.first(CNAME) {
                Some(alias) => under(&self.name, alias),
                None => return Some(End::Name(zone, owner)),
            },
            Match::Renamed(renaming) => {
                if !self.links.contains(renaming) {
                    self.links.push(renaming.clone());
                }
                let Some(alias) = rename(&self.name, renaming) else { return Some(End::Overlong) };
                alias
            }
        };
        if self.links.contains(&link) {
            return Some(End::Endless);
        }
        self.name = wire::target(&link.data)?;
        self.links.push(link);
        matches!(asked, CNAME | ANY).then_some(End::Link)
    }
}

/// The CNAME that a DNAME implies for `name` (RFC 6672 section 3.1).
fn rename(name: &Name, renaming: &Record) -> Option<Record> {
    let kept = name.iter().take(name.iter().len() - renaming.name.iter().len());
    let target = Name::from_labels(kept.chain(&wire::target(&renaming.data)?)).ok()?;
    Some(Record::from_rdata(name.clone(), renaming.ttl, RData::CNAME(rdata::CNAME(target))))
}
