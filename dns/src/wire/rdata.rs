//! Converts record data to and from bytes.
//!
//! Only the types that the server must look into, or whose names may be compressed, are decoded.
//! The rest stay as bytes, so that nothing is lost in a round trip.

use hickory_proto::rr::RecordType::{A, AAAA, CNAME, DNAME, HTTPS, MX, NS, PTR, SOA, SRV, SVCB};
use hickory_proto::rr::rdata::NULL;
use hickory_proto::rr::{Name, RData, RecordType};
use hickory_proto::serialize::binary::{BinDecodable, BinDecoder, BinEncodable, Restrict};

use super::svcb::Svcb;

/// Returns `None` if `bytes` is not valid data for this type.
pub(crate) fn decode(kind: RecordType, bytes: Vec<u8>) -> Option<RData> {
    match kind {
        A | AAAA | CNAME | MX | NS | PTR | SOA | SRV => read(kind, &bytes, 0),
        _ if bytes.len() > u16::MAX.into() => None,
        SVCB | HTTPS => Svcb::read(&bytes).map(|_| opaque(kind, bytes)),
        DNAME => uncompressed_name(&bytes).map(|_| opaque(kind, bytes)),
        _ => Some(opaque(kind, bytes)),
    }
}

/// Whether hickory can parse the data, and it has no compressed name (RFC 3597 section 4). In a
/// reply, such a pointer would point at something else.
pub(crate) fn is_well_formed(kind: RecordType, bytes: &[u8]) -> bool {
    /// Fills the range that a pointer can reach with a byte that cannot start a name.
    static NO_NAMES: [u8; 1 << 14] = [0x80; _];
    read(kind, &[&NO_NAMES, bytes].concat(), NO_NAMES.len()).is_some()
}

fn read(kind: RecordType, bytes: &[u8], start: usize) -> Option<RData> {
    let mut decoder = BinDecoder::new(bytes);
    decoder.read_slice(start).ok()?;
    let length = Restrict::new(decoder.len().try_into().ok()?);
    RData::read(&mut decoder, kind, length).ok()
}

pub(crate) fn opaque(code: RecordType, bytes: Vec<u8>) -> RData {
    // `NULL::with` does not take empty data.
    let mut rdata = NULL::new();
    rdata.anything = bytes;
    RData::Unknown { code, rdata }
}

pub(crate) fn encode(data: &RData) -> Vec<u8> {
    BinEncodable::to_bytes(data).unwrap_or_default()
}

/// Returns the name that a record points at, if its type has one.
pub(crate) fn target(data: &RData) -> Option<Name> {
    match data {
        RData::CNAME(alias) => Some(alias.0.clone()),
        RData::NS(server) => Some(server.0.clone()),
        RData::MX(mail) => Some(mail.exchange.clone()),
        RData::SRV(service) => Some(service.target.clone()),
        RData::Unknown { code: DNAME, rdata } => uncompressed_name(&rdata.anything),
        _ => Svcb::of(data).map(|service| service.target),
    }
}

fn uncompressed_name(bytes: &[u8]) -> Option<Name> {
    Name::from_bytes(bytes).ok().filter(|read| encode_name(read) == bytes)
}

/// Encodes a name without compression.
pub(crate) fn encode_name(name: &Name) -> Vec<u8> {
    name.iter().filter_map(character_string).flatten().chain([0]).collect()
}

/// Puts a length byte before `bytes` (RFC 1035 section 3.3). `None` if there are more than 255.
pub(crate) fn character_string(bytes: &[u8]) -> Option<Vec<u8>> {
    Some([&[bytes.len().try_into().ok()?], bytes].concat())
}
