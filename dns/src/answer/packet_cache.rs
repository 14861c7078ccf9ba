//! Replies that a UDP thread has encoded before, to be patched and sent again.
//!
//! A crowd asks the same few questions over and over. `respond` answers the first of each, and the
//! rest get its bytes, with their own ID and letter case and with the proxies whose turn it is.

use std::collections::HashMap;
use std::net::IpAddr;
use std::ptr;
use std::sync::{Arc, Weak};

use hickory_proto::op::{Header, Query, ResponseCode};
use hickory_proto::rr::{Name, RecordType};
use hickory_proto::serialize::binary::{BinDecodable, BinDecoder};

use super::acme::Challenges;
use super::query_key::CacheableQuery;
use super::rate_limit::ReplyCost;
use super::reply::{Reply, Transport};
use crate::wire::length_prefixed;
use crate::zone::catalog::Catalog;
use crate::zone::dynamic::Rotation;

/// The bytes of replies and keys in one memo: room for about 2,000. A full memo is emptied, which
/// costs each question of a crowd one more trip through `respond`, and needs no bookkeeping.
pub(crate) const CAPACITY: usize = 512 << 10;

/// Each thread has its own, so that a query takes no lock.
#[derive(Default)]
pub(crate) struct PacketCache {
    replies: HashMap<Box<[u8]>, CachedReply>,
    size: usize,
    /// Room to write a key in.
    key: Vec<u8>,
    /// What the replies came from. Weak, so that an idle thread keeps no old zones in memory.
    catalog: Weak<Catalog>,
    challenges: Weak<Challenges>,
}

pub(crate) struct CachedReply {
    pub(crate) code: ResponseCode,
    pub(crate) cost: ReplyCost,
    full: Box<[u8]>,
    truncated: Box<[u8]>,
    varies_by_region: bool,
    rotation: Option<Rotation>,
    /// Where each of the rota's addresses ends in `full`.
    address_ends: Box<[usize]>,
}

impl PacketCache {
    /// Forgets every reply, unless they came from just these.
    pub(crate) fn clear_if_outdated(
        &mut self,
        catalog: &Arc<Catalog>,
        challenges: &Arc<Challenges>,
    ) {
        if !ptr::eq(self.catalog.as_ptr(), &**catalog)
            || !ptr::eq(self.challenges.as_ptr(), &**challenges)
        {
            self.clear();
            (self.catalog, self.challenges) = (Arc::downgrade(catalog), Arc::downgrade(challenges));
        }
    }

    pub(crate) fn get(&mut self, query: &CacheableQuery) -> Option<&CachedReply> {
        query.write_key(&mut self.key);
        let cached = self.replies.get(&*self.key)?;
        cached.rotation.as_ref().is_none_or(Rotation::is_current).then_some(cached)
    }

    /// Encodes `reply`, and keeps it for queries like this one.
    pub(crate) fn encode_and_insert(
        &mut self,
        query: &CacheableQuery,
        reply: Reply,
    ) -> Option<Vec<u8>> {
        let cached = CachedReply::new(reply)?;
        let bytes = cached.full.to_vec();
        query.write_key(&mut self.key);
        let size = self.key.len() + cached.size();
        if self.size + size > CAPACITY {
            self.clear();
        }
        self.size += size;
        self.replies.insert(self.key.as_slice().into(), cached);
        Some(bytes)
    }

    #[cfg(test)]
    pub(crate) fn len(&self) -> usize {
        self.replies.len()
    }

    fn clear(&mut self) {
        self.replies.clear();
        self.size = 0;
    }
}

impl CachedReply {
    fn new(reply: Reply) -> Option<Self> {
        let (code, cost, rotation) = (reply.code(), reply.cost(), reply.rotation().cloned());
        let (varies_by_region, truncated) = (reply.varies_by_region(), reply.truncated()?.into());
        let full: Box<[u8]> = reply.encode(Transport::Udp)?.into();
        let address_ends = if rotation.is_some() { address_ends(&full)? } else { Box::default() };
        Some(Self { code, cost, full, truncated, varies_by_region, rotation, address_ends })
    }

    /// Moves the proxies on by one, so it is due for every query, be it answered or not.
    pub(crate) fn write_full(&self, query: &CacheableQuery, reply: &mut Vec<u8>) {
        reply.clear();
        reply.extend_from_slice(&self.full);
        query.patch(reply, self.varies_by_region);
        let proxies = self.rotation.as_ref().and_then(Rotation::next).into_iter().flatten();
        for (proxy, &end) in proxies.zip(&self.address_ends) {
            match proxy {
                IpAddr::V4(ip) => reply[end - 4..end].copy_from_slice(&ip.octets()),
                IpAddr::V6(ip) => reply[end - 16..end].copy_from_slice(&ip.octets()),
            }
        }
    }

    pub(crate) fn write_truncated(&self, query: &CacheableQuery, reply: &mut Vec<u8>) {
        reply.clear();
        reply.extend_from_slice(&self.truncated);
        query.patch(reply, self.varies_by_region);
    }

    fn size(&self) -> usize {
        let addresses = size_of_val(&*self.address_ends);
        size_of::<Self>() + self.full.len() + self.truncated.len() + addresses
    }
}

/// Read back from the bytes, so that nothing here assumes how names were compressed.
fn address_ends(reply: &[u8]) -> Option<Box<[usize]>> {
    let mut decoder = BinDecoder::new(reply);
    let answers = Header::read(&mut decoder).ok()?.counts.answers;
    Query::read(&mut decoder).ok()?;
    let mut ends = Vec::new();
    for _ in 0..answers {
        Name::read(&mut decoder).ok()?;
        let kind = RecordType::read(&mut decoder).ok()?;
        let _class_and_ttl = decoder.read_slice(6).ok()?;
        length_prefixed(&mut decoder)?;
        if kind.is_ip_addr() {
            ends.push(decoder.index());
        }
    }
    Some(ends.into())
}
