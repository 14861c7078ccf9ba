//! The TXT records that prove the pool's names to a certificate authority (RFC 8555 section 8.4).
//!
//! They lie over the zones for the seconds that an order takes, and outlast a change of catalog.

use std::collections::HashMap;

use floodway_overlay::Challenge;
use hickory_proto::rr::rdata::TXT;
use hickory_proto::rr::{Name, RData, Record, RecordType};

use crate::zone::records::Zone;

/// The next order has other values, and may follow at once.
pub(crate) const TTL: u32 = 0;

#[derive(Default)]
pub(crate) struct Challenges(HashMap<Name, Vec<RData>>);

impl Challenges {
    pub(crate) fn new(challenges: &[Challenge]) -> Self {
        let mut by_name = HashMap::<_, Vec<_>>::new();
        for Challenge { name, value } in challenges {
            let labels = ["_acme-challenge"].into_iter().chain(name.as_str().split('.'));
            // A name with no room for the label cannot be asked for either.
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

/// The values, and beside them any that a zone file has there for some other client.
pub(crate) fn records(zone: &Zone, name: &Name, values: &[RData]) -> Vec<Record> {
    let filed = zone.get(name).into_iter().flat_map(|owner| owner.rrset(RecordType::TXT));
    let all = values.iter().chain(filed.map(|record| &record.data));
    all.map(|data| Record::from_rdata(name.clone(), TTL, data.clone())).collect()
}
