//! Encoded replies that a UDP thread keeps, to patch and send again.
//!
//! A crowd repeats the same few questions. `reply` answers the first query of each kind. Later ones
//! get the same bytes, patched with their own ID, letter case and rotation of the proxies.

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

/// The most bytes of replies and keys in one cache, which is about 2,000 replies. A full cache is
/// emptied. That needs no bookkeeping, and costs only one more full answer for each question.
pub(crate) const CAPACITY: usize = 512 << 10;

/// Each thread has its own, so that a query takes no lock.
#[derive(Default)]
pub(crate) struct PacketCache {
    replies: HashMap<Box<[u8]>, CachedReply>,
    size: usize,
    /// A buffer for the current query's key, so that a lookup does not allocate.
    key: Vec<u8>,
    /// What the replies were made from. Weak, so that an idle thread keeps no old zones in memory.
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
    /// The offset in `full` at which each address ends, for the rotation to overwrite it.
    address_ends: Box<[usize]>,
}

impl PacketCache {
    /// Empties the cache, unless its replies were made from this catalog and these challenges.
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

    /// Encodes `reply`, caches it under the key of `query`, and returns its bytes.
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

    /// Also advances the rotation. Call it for every query, even if the rate limit drops the reply.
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

/// Finds the offsets by parsing the reply, so that nothing assumes how names were compressed.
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
