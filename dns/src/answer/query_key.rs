//! Recognises an ordinary query without decoding it, and makes its key in the packet cache.
//!
//! Two queries have the same key if they differ only in their ID, their letter case, their address
//! within one region, their cookie's value, and what `wire::request` skips. A packet of any other
//! shape has no key, and is always parsed in full.

use std::net::IpAddr;

use hickory_proto::serialize::binary::BinDecoder;

use super::reply::{Transport, max_reply_size};
use crate::region::ClientRegion;
use crate::wire::cookie::{self, Cookie};
use crate::wire::request::Opt;
use crate::wire::{HEADER_LENGTH, length_prefixed};
use crate::zone::catalog::Catalog;

/// A greater length byte is a compression pointer, or reserved (RFC 1035 section 4.1.4).
const MAX_LABEL: u8 = 63;

/// A query with one question, whose name is not compressed, and with no record except an OPT.
pub(crate) struct CacheableQuery<'p> {
    id: [u8; 2],
    flags: [u8; 2],
    name: &'p [u8],
    type_and_class: [u8; 4],
    edns: Option<Opt>,
    client_region: ClientRegion,
}

impl<'p> CacheableQuery<'p> {
    pub(crate) fn parse(packet: &'p [u8], from: IpAddr, catalog: &Catalog) -> Option<Self> {
        let (&id, rest) = packet.split_first_chunk()?;
        let (&flags, rest) = rest.split_first_chunk()?;
        let (counts, rest) = rest.split_first_chunk()?;
        let (name, rest) = split_name(rest)?;
        let (&type_and_class, rest) = rest.split_first_chunk()?;
        let edns = match counts {
            [0, 1, 0, 0, 0, 0, 0, 0] => None,
            [0, 1, 0, 0, 0, 0, 0, 1] => Some(opt(rest)?),
            _ => return None,
        };
        let client_region =
            Some(catalog.locate(from, edns)).filter(|client_region| !client_region.is_malformed)?;
        Some(Self { id, flags, name, type_and_class, edns, client_region })
            .filter(|query| query.cookie() != Some(&Cookie::Malformed))
    }

    pub(crate) fn cookie(&self) -> Option<&Cookie> {
        self.edns.as_ref()?.cookie.as_ref()
    }

    pub(crate) fn write_key(&self, key: &mut Vec<u8>) {
        key.clear();
        // This leaves the length bytes alone, since they are all below the code of `A`.
        key.extend(self.name.iter().map(u8::to_ascii_lowercase));
        key.extend(self.type_and_class);
        key.extend(self.flags);
        key.push(self.client_region.region_index);
        if let Some(edns) = self.edns {
            key.extend(max_reply_size(Transport::Udp, self.edns).to_be_bytes());
            key.extend([edns.version, edns.dnssec_ok.into()]);
            key.extend([edns.cookie.is_some(), edns.has_client_subnet()].map(u8::from));
            key.extend(
                self.client_region.subnet.into_iter().flat_map(|(subnet, _)| subnet.shape()),
            );
        }
    }

    /// Turns the reply to another query with the same key into the reply to this one.
    pub(crate) fn patch(&self, reply: &mut [u8], varies_by_region: bool) {
        if let Some((subnet, scope)) = self.client_region.subnet {
            let end = reply.len() - self.cookie().map_or(0, |_| cookie::OPTION_LENGTH);
            subnet.patch(if varies_by_region { scope } else { 0 }, &mut reply[..end]);
        }
        reply[..self.id.len()].copy_from_slice(&self.id);
        reply[HEADER_LENGTH..][..self.name.len()].copy_from_slice(self.name);
    }
}

fn split_name(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let mut end = 0;
    loop {
        match *bytes.get(end)? {
            0 => return Some(bytes.split_at(end + 1)),
            len @ 1..=MAX_LABEL => end += 1 + usize::from(len),
            _ => return None,
        }
    }
}

fn opt(record: &[u8]) -> Option<Opt> {
    /// The root's name, and then the type.
    const START: &[u8] = &[0, 0, 41];
    let mut decoder = BinDecoder::new(record.strip_prefix(START)?);
    Opt::read(&mut decoder)?.with_options(length_prefixed(&mut decoder)?)
}
