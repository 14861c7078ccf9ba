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

use crate::Catalog;
use crate::challenge::Challenges;
use crate::gist::Gist;
use crate::limit::Charge;
use crate::live::Rota;
use crate::request::length_prefixed;
use crate::respond::{Reply, Transport};

/// The bytes of replies and keys in one memo: room for about 2,000. A full memo is emptied, which
/// costs each question of a crowd one more trip through `respond`, and needs no bookkeeping.
pub(crate) const CAPACITY: usize = 512 << 10;

/// Each thread has its own, so that a query takes no lock.
#[derive(Default)]
pub(crate) struct Memo {
    replies: HashMap<Box<[u8]>, Prepared>,
    size: usize,
    /// Room to write a key in.
    key: Vec<u8>,
    /// What the replies came from. Weak, so that an idle thread keeps no old zones in memory.
    catalog: Weak<Catalog>,
    challenges: Weak<Challenges>,
}

pub(crate) struct Prepared {
    pub(crate) code: ResponseCode,
    pub(crate) charge: Charge,
    whole: Box<[u8]>,
    truncated: Box<[u8]>,
    is_tailored: bool,
    rota: Option<Rota>,
    /// Where each of the rota's addresses ends in `whole`.
    address_ends: Box<[usize]>,
}

impl Memo {
    /// Forgets every reply, unless they came from just these.
    pub(crate) fn follow(&mut self, catalog: &Arc<Catalog>, challenges: &Arc<Challenges>) {
        if !ptr::eq(self.catalog.as_ptr(), &**catalog)
            || !ptr::eq(self.challenges.as_ptr(), &**challenges)
        {
            self.clear();
            (self.catalog, self.challenges) = (Arc::downgrade(catalog), Arc::downgrade(challenges));
        }
    }

    pub(crate) fn recall(&mut self, query: &Gist) -> Option<&Prepared> {
        query.write_key(&mut self.key);
        let prepared = self.replies.get(&*self.key)?;
        prepared.rota.as_ref().is_none_or(Rota::is_current).then_some(prepared)
    }

    /// Encodes `reply`, and keeps it for queries like this one.
    pub(crate) fn keep(&mut self, query: &Gist, reply: Reply) -> Option<Vec<u8>> {
        let prepared = Prepared::new(reply)?;
        let bytes = prepared.whole.to_vec();
        query.write_key(&mut self.key);
        let size = self.key.len() + prepared.size();
        if self.size + size > CAPACITY {
            self.clear();
        }
        self.size += size;
        self.replies.insert(self.key.as_slice().into(), prepared);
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

impl Prepared {
    fn new(reply: Reply) -> Option<Self> {
        let (code, charge, rota) = (reply.code(), reply.charge(), reply.rota().cloned());
        let (is_tailored, truncated) = (reply.is_tailored(), reply.truncated()?.into());
        let whole: Box<[u8]> = reply.encode(Transport::Udp)?.into();
        let address_ends = if rota.is_some() { address_ends(&whole)? } else { Box::default() };
        Some(Self { code, charge, whole, truncated, is_tailored, rota, address_ends })
    }

    /// Moves the proxies on by one, so it is due for every query, be it answered or not.
    pub(crate) fn write_whole(&self, query: &Gist, reply: &mut Vec<u8>) {
        reply.clear();
        reply.extend_from_slice(&self.whole);
        query.stamp(reply, self.is_tailored);
        let proxies = self.rota.as_ref().and_then(Rota::next).into_iter().flatten();
        for (proxy, &end) in proxies.zip(&self.address_ends) {
            match proxy {
                IpAddr::V4(ip) => reply[end - 4..end].copy_from_slice(&ip.octets()),
                IpAddr::V6(ip) => reply[end - 16..end].copy_from_slice(&ip.octets()),
            }
        }
    }

    pub(crate) fn write_truncated(&self, query: &Gist, reply: &mut Vec<u8>) {
        reply.clear();
        reply.extend_from_slice(&self.truncated);
        query.stamp(reply, self.is_tailored);
    }

    fn size(&self) -> usize {
        let addresses = size_of_val(&*self.address_ends);
        size_of::<Self>() + self.whole.len() + self.truncated.len() + addresses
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
