//! SVCB and HTTPS records (RFC 9460), which could lead a browser past the pool.

use std::collections::BTreeMap;

use hickory_proto::rr::{Name, RData, RecordType};
use hickory_proto::serialize::binary::{BinDecodable, BinDecoder};

use super::{length_prefixed, rdata};

pub(crate) const MANDATORY: u16 = 0;
pub(crate) const ALPN: u16 = 1;
pub(crate) const NO_DEFAULT_ALPN: u16 = 2;
pub(crate) const PORT: u16 = 3;
pub(crate) const IPV4_HINT: u16 = 4;
pub(crate) const ECH: u16 = 5;
pub(crate) const IPV6_HINT: u16 = 6;

/// The keys that describe one server only: its addresses, and its key for encrypted ClientHellos.
const SERVER_SPECIFIC_KEYS: [u16; 3] = [IPV4_HINT, IPV6_HINT, ECH];

pub(crate) struct Svcb {
    priority: u16,
    pub(crate) target: Name,
    parameters: SvcParams,
}

/// Values as they go on the wire, by key.
#[derive(Default)]
pub(crate) struct SvcParams(pub(crate) BTreeMap<u16, Vec<u8>>);

impl Svcb {
    pub(crate) fn of(data: &RData) -> Option<Self> {
        match data {
            RData::Unknown { code: RecordType::SVCB | RecordType::HTTPS, rdata } => {
                Self::read(&rdata.anything)
            }
            _ => None,
        }
    }

    pub(crate) fn read(bytes: &[u8]) -> Option<Self> {
        let mut decoder = BinDecoder::new(bytes);
        let priority = decoder.read_u16().ok()?.unverified();
        let target = Name::read(&mut decoder).ok()?;
        let mut parameters = SvcParams::default();
        while !decoder.is_empty() {
            let key = decoder.read_u16().ok()?.unverified();
            parameters.0.insert(key, length_prefixed(&mut decoder)?.into());
        }
        Some(Self { priority, target, parameters })
    }

    /// Returns the name whose addresses a client will use, when the record is at `owner`.
    pub(crate) fn host<'a>(&'a self, owner: &'a Name) -> &'a Name {
        if self.target.is_root() { owner } else { &self.target }
    }

    /// Encodes the record's data without the keys that would be wrong for a proxy.
    pub(crate) fn without_server_specific_keys(mut self) -> Vec<u8> {
        let kept = |key: &u16| !SERVER_SPECIFIC_KEYS.contains(key);
        let mandatory = self.parameters.mandatory().filter(kept);
        let mandatory: Vec<_> = mandatory.flat_map(u16::to_be_bytes).collect();
        self.parameters.0.retain(|key, _| kept(key) && *key != MANDATORY);
        if !mandatory.is_empty() {
            self.parameters.0.insert(MANDATORY, mandatory);
        }
        let priority = self.priority.to_be_bytes().into();
        [priority, rdata::encode_name(&self.target), self.parameters.to_bytes()].concat()
    }
}

impl SvcParams {
    /// Returns a key that another key requires, but that is absent (sections 7.1.1 and 8).
    pub(crate) fn missing(&self) -> Option<u16> {
        let alpn = self.0.contains_key(&NO_DEFAULT_ALPN).then_some(ALPN);
        self.mandatory().chain(alpn).find(|key| !self.0.contains_key(key))
    }

    /// If a value's length overflows two bytes, the whole record is too long, and is refused later.
    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        let pair = |(key, value): (&u16, &Vec<u8>)| {
            [&key.to_be_bytes()[..], &(value.len() as u16).to_be_bytes(), value].concat()
        };
        self.0.iter().flat_map(pair).collect()
    }

    fn mandatory(&self) -> impl Iterator<Item = u16> {
        let keys = self.0.get(&MANDATORY).map_or(&[][..], |keys| keys.as_chunks().0);
        keys.iter().copied().map(u16::from_be_bytes)
    }
}
