//! The binary form of DNS messages, where hickory's types are not enough.
//!
//! - [`request`] reads a query, with its [`cookie`] and [`client_subnet`] options.
//! - [`rdata`] converts record data to and from bytes, and [`svcb`] does so for SVCB and HTTPS.

pub(crate) mod client_subnet;
pub(crate) mod cookie;
pub(crate) mod rdata;
pub(crate) mod request;
pub(crate) mod svcb;

use hickory_proto::rr::Name;
use hickory_proto::serialize::binary::BinDecoder;

/// The length of the header, and so where the question starts.
pub(crate) const HEADER_LENGTH: usize = 12;

/// The longest UDP reply without EDNS (RFC 1035 section 4.2.1).
pub(crate) const PLAIN_PAYLOAD: u16 = 512;

/// The longest UDP reply with EDNS: what IPv6's smallest MTU carries without fragments.
pub(crate) const EDNS_PAYLOAD: u16 = 1232;

/// RFC 2181 section 8.
pub(crate) const MAX_TTL: u32 = i32::MAX as u32;

/// Reads a two-byte length, and returns that many bytes.
pub(crate) fn length_prefixed<'a>(decoder: &mut BinDecoder<'a>) -> Option<&'a [u8]> {
    let len = decoder.read_u16().ok()?.unverified();
    Some(decoder.read_slice(len.into()).ok()?.unverified())
}

/// Formats a name as the pool file has it, without the last dot.
pub(crate) fn display_name(name: &Name) -> String {
    let mut text = name.to_ascii();
    text.pop();
    text
}
