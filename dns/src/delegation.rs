//! What a parent zone must hold to send resolvers to the pool.

use hickory_proto::rr::{Name, Record, RecordType};

use crate::Catalog;
use crate::zone::{Lookup, Zone};

/// One zone's entry in its parent.
#[derive(Debug)]
pub struct Delegation {
    pub zone: Name,
    /// NS records, and then their glue.
    pub records: Vec<Record>,
}

impl Catalog {
    /// In the order of their names. A zone inside another of the pool's needs none, since the
    /// servers that would refer to it answer for it.
    pub fn delegations(&self) -> Vec<Delegation> {
        let outermost = self.zones().filter(|zone| self.zone_above(zone.apex()).is_none());
        let mut delegations: Vec<_> = outermost.map(delegation).collect();
        delegations.sort_by(|a, b| a.zone.cmp(&b.zone));
        delegations
    }
}

fn delegation(zone: &Zone) -> Delegation {
    let mut records = match zone.lookup(zone.apex(), RecordType::NS) {
        Lookup::Found(servers) => servers,
        _ => Vec::new(),
    };
    records.extend(zone.glue(&records));
    Delegation { zone: zone.apex().clone(), records }
}
