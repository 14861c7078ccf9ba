//! The TXT records of ACME's DNS challenge (RFC 8555 section 8.4).
//!
//! They are kept apart from the zones and override them, so they survive a change of catalog.

use std::collections::HashMap;

use floodway_overlay::protocol::acme::Challenge;
use hickory_proto::rr::rdata::TXT;
use hickory_proto::rr::{Name, RData, Record, RecordType};

use crate::zone::records::Zone;

/// Resolvers must not cache the values: the next order has others, and may follow at once.
pub(crate) const TTL: u32 = 0;

#[derive(Default)]
pub(crate) struct Challenges(HashMap<Name, Vec<RData>>);

impl Challenges {
    pub(crate) fn new(challenges: &[Challenge]) -> Self {
        let mut by_name = HashMap::<_, Vec<_>>::new();
        for Challenge { name, value } in challenges {
            let labels = ["_acme-challenge"].into_iter().chain(name.as_str().split('.'));
            // A name that is too long for the extra label cannot be queried either.
            if let Ok(name) = Name::from_labels(labels.map(str::as_bytes))
                && let Ok(text) = TXT::try_from(value.clone())
            {
                by_name.entry(name).or_default().push(RData::TXT(text));
            }
        }
        Self(by_name)
    }

    pub(crate) fn at(&self, name: &Name) -> Option<&[RData]> {
        self.0.get(name).map(Vec::as_slice)
    }
}

/// Returns TXT records for `values`, and those that a zone file has for another ACME client.
pub(crate) fn records(zone: &Zone, name: &Name, values: &[RData]) -> Vec<Record> {
    let filed = zone.get(name).into_iter().flat_map(|owner| owner.rrset(RecordType::TXT));
    let all = values.iter().chain(filed.map(|record| &record.data));
    all.map(|data| Record::from_rdata(name.clone(), TTL, data.clone())).collect()
}
