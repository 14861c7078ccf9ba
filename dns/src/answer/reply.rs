//! Decides the reply to a query, and encodes it.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::IpAddr;

use hickory_proto::op::{Edns, Message, Metadata, OpCode, Query, ResponseCode};
use hickory_proto::rr::{DNSClass, Name, RData, Record, RecordType};

use super::acme;
use super::acme::Challenges;
use super::rate_limit::{FULL_WEIGHT, RateLimitKey, ReplyCost};
use super::server_cookie::ReplyCookie;
use crate::region::ClientRegion;
use crate::wire::client_subnet::ClientSubnet;
use crate::wire::cookie::Cookie;
use crate::wire::request::{Opt, Request};
use crate::wire::{EDNS_PAYLOAD, HEADER_LENGTH, PLAIN_PAYLOAD, rdata};
use crate::zone::catalog::Catalog;
use crate::zone::cname_chain::{ChainEnd, CnameChain};
use crate::zone::dynamic::{Family, Rotation};
use crate::zone::records::{Match, Owner, Unavailable, Zone};

#[derive(Clone, Copy)]
pub(crate) enum Transport {
    Udp,
    Tcp,
}

/// A reply that is decided, but not yet encoded.
pub(crate) struct Reply<'c> {
    message: Message,
    /// Addresses that would save the client a query. They are sent only if there is room.
    optional_additionals: Vec<&'c Record>,
    /// The name in the zone that the question matched. See [`CnameChain::matched`].
    matched: Option<&'c Name>,
    query_edns: Option<Opt>,
    /// The question's name in the client's letter case. `message` has it in lower case.
    original_qname: Option<Name>,
    /// Set if the answer is a site's addresses, which rotate and change when the site diverts.
    rotation: Option<Rotation>,
    client_region: ClientRegion,
    /// Whether a client in another region might get other addresses.
    varies_by_region: bool,
}

impl<'c> Reply<'c> {
    /// Decides the reply to `packet`. Returns `None` if the packet is not a query.
    pub(crate) fn to(
        packet: &[u8],
        from: IpAddr,
        catalog: &'c Catalog,
        challenges: &Challenges,
    ) -> Option<Self> {
        let mut request = Request::read(packet)?;
        let original_qname = request.question.as_mut().map(|question| {
            let lower = question.name.to_lowercase();
            std::mem::replace(&mut question.name, lower)
        });
        let mut reply = Self {
            message: empty_reply(&request),
            optional_additionals: Vec::new(),
            matched: None,
            query_edns: request.edns,
            original_qname,
            rotation: None,
            client_region: catalog.locate(from, request.edns),
            varies_by_region: false,
        };
        reply.message.metadata.response_code = match question(&request) {
            Ok(_) if reply.client_region.is_malformed => ResponseCode::FormErr,
            Ok(None) => ResponseCode::NoError,
            Ok(Some(Query { name, query_type, .. })) => {
                let values = challenges.at(name);
                match values.and_then(|_| catalog.zone_above(name)).zip(values) {
                    Some((zone, values)) => reply.answer_challenge(zone, name, *query_type, values),
                    None => reply.answer(catalog.follow_chain(name, *query_type), *query_type),
                }
            }
            Err(code) => code,
        };
        let echo = |(subnet, scope): (ClientSubnet, u8)| {
            subnet.echo(if reply.varies_by_region { scope } else { 0 })
        };
        let echo = reply.client_region.subnet.map(echo);
        let blank = reply.cookie().and_then(Cookie::client).map(|_| ReplyCookie::blank());
        if let Some(edns) = &mut reply.message.edns {
            echo.into_iter().chain(blank).for_each(|option| edns.options_mut().insert(option));
        }
        Some(reply)
    }

    /// The query's cookie.
    pub(crate) fn cookie(&self) -> Option<&Cookie> {
        self.query_edns.as_ref()?.cookie.as_ref()
    }

    /// A query with no question only asks whether its server cookie is valid (RFC 7873 section
    /// 5.4), so it gets BADCOOKIE. Any other is answered as if it had no server cookie (section
    /// 5.2.4).
    pub(crate) fn note_unverified_cookie(&mut self) {
        if self.message.queries.is_empty()
            && self.code() == ResponseCode::NoError
            && self.cookie().is_some_and(Cookie::has_server_cookie)
        {
            self.message.metadata.response_code = ResponseCode::BADCOOKIE;
        }
    }

    pub(crate) fn code(&self) -> ResponseCode {
        self.message.response_code
    }

    pub(crate) fn rate_limit_key(&self) -> RateLimitKey {
        let found = self.message.answers.last().map(Record::record_type);
        let mut digest = DefaultHasher::new();
        (u16::from(self.code()), self.matched, found).hash(&mut digest);
        RateLimitKey(digest.finish())
    }

    /// Returns what the rate limit charges. A resolver may ask for a site's addresses once for each
    /// client subnet, so far more often than once in a TTL. Such replies are charged only their
    /// length.
    pub(crate) fn cost(&self) -> ReplyCost {
        let is_by_subnet =
            self.rotation.is_some() && self.query_edns.is_some_and(|it| it.has_client_subnet());
        let length = is_by_subnet.then(|| self.message.to_vec().ok()?.len().try_into().ok());
        let weight = length.flatten().unwrap_or(FULL_WEIGHT).min(FULL_WEIGHT);
        ReplyCost { key: self.rate_limit_key(), weight }
    }

    /// Whether the name exists in the catalog, and the reply changes only with the catalog, the
    /// challenges and its [`rotation`](Self::rotation). A reply to ANY could use either family's
    /// rotation.
    pub(crate) fn is_cacheable(&self) -> bool {
        self.message.queries.first().is_some_and(|question| {
            self.matched == Some(&question.name) && question.query_type != RecordType::ANY
        })
    }

    pub(crate) fn varies_by_region(&self) -> bool {
        self.varies_by_region
    }

    pub(crate) fn rotation(&self) -> Option<&Rotation> {
        self.rotation.as_ref()
    }

    /// If the reply is too long, the optional additional records are left out. If it is still too
    /// long, it is truncated to no records, so that the client cannot cache part of an RRset (RFC
    /// 2181 section 9).
    pub(crate) fn encode(mut self, transport: Transport) -> Option<Vec<u8>> {
        let max_size = max_reply_size(transport, self.query_edns).into();
        let fitted = |reply: &Self| {
            reply.encode_message(&reply.message).filter(|bytes| bytes.len() <= max_size)
        };
        let needed = self.message.additionals.len();
        self.message.additionals.extend(self.optional_additionals.iter().copied().cloned());
        fitted(&self)
            .or_else(|| {
                self.message.additionals.truncate(needed);
                (!self.optional_additionals.is_empty()).then(|| fitted(&self))?
            })
            .or_else(|| self.truncated())
    }

    /// Encodes a reply with no records and the TC bit, which tells the client to use TCP. Apart
    /// from a server cookie, it is no longer than the query.
    pub(crate) fn truncated(&self) -> Option<Vec<u8>> {
        self.encode_message(&self.message.truncate())
    }

    /// Restores the letter case of the question, for resolvers that check it, and so of each name
    /// that points into the question (RFC 4343 section 4.1). This comes last because hickory
    /// compresses only names whose case agrees, and the rest of the reply must be the same in any
    /// case.
    fn encode_message(&self, message: &Message) -> Option<Vec<u8>> {
        let mut bytes = message.to_vec().ok()?;
        let mut start = HEADER_LENGTH;
        for label in self.original_qname.iter().flatten() {
            bytes.get_mut(start + 1..=start + label.len())?.copy_from_slice(label);
            start += 1 + label.len();
        }
        Some(bytes)
    }

    /// The response code is about the last name in a chain, and AA about the first (RFC 6604).
    fn answer(&mut self, chain: CnameChain<'c>, qtype: RecordType) -> ResponseCode {
        let CnameChain { links, name, end, matched } = chain;
        let is_ours =
            !links.is_empty() || !matches!(end, ChainEnd::OutsideZones | ChainEnd::Cut(..));
        self.matched = matched;
        self.message.answers = links;
        // Read this before the addresses, so that a change in between marks the reply as outdated.
        if let (ChainEnd::Found(_, owner), Some(family)) = (end, Family::of(qtype)) {
            self.rotation = owner
                .dynamic
                .as_ref()
                .map(|dynamic| dynamic.rotation(self.client_region.region_index, family));
        }
        let code = match end {
            ChainEnd::Found(zone, owner) => {
                match owner.answer(&name, qtype, self.client_region.region_index) {
                    Ok(records) if records.is_empty() => self.no_data(zone, owner, qtype),
                    Ok(records) => {
                        let dynamic = owner
                            .dynamic
                            .as_ref()
                            .filter(|_| records[0].record_type().is_ip_addr());
                        self.varies_by_region =
                            dynamic.is_some_and(|dynamic| dynamic.varies_by_region());
                        self.positive_answer(zone, records)
                    }
                    Err(Unavailable) => {
                        self.message.answers.clear();
                        return ResponseCode::ServFail;
                    }
                }
            }
            ChainEnd::NxDomain(zone) => {
                self.message.authorities.push(zone.negative_soa(None));
                ResponseCode::NXDomain
            }
            ChainEnd::Cut(zone, cut) => self.referral(zone, cut),
            ChainEnd::OutsideZones if !is_ours => ResponseCode::Refused,
            ChainEnd::OutsideZones | ChainEnd::CnameAsked | ChainEnd::Loop => ResponseCode::NoError,
            ChainEnd::NameTooLong => ResponseCode::YXDomain,
        };
        self.message.metadata.authoritative = is_ours;
        code
    }

    /// A challenge's name has only TXT records, even if a zone file has a CNAME or NS there.
    fn answer_challenge(
        &mut self,
        zone: &'c Zone,
        name: &Name,
        qtype: RecordType,
        values: &[RData],
    ) -> ResponseCode {
        if matches!(qtype, RecordType::TXT | RecordType::ANY) {
            self.message.answers = acme::records(zone, name, values);
        } else {
            self.message.authorities.push(zone.negative_soa(Some(acme::TTL)));
        }
        (self.matched, self.message.metadata.authoritative) = (Some(zone.apex()), true);
        ResponseCode::NoError
    }

    /// Adds the answers, and the addresses of their targets as optional additional records. A
    /// site's addresses are never added so, since resolvers would cache one family without the
    /// other.
    fn positive_answer(&mut self, zone: &'c Zone, records: Vec<Record>) -> ResponseCode {
        let mut targets = Vec::new();
        for record in records.iter().filter(|record| record.record_type() != RecordType::DNAME) {
            targets.extend(rdata::target(&record.data).filter(|new| !targets.contains(new)));
        }
        for target in targets.iter().filter(|target| zone.apex().zone_of(target)) {
            if let Match::Name(owner) = zone.find(target, RecordType::A)
                && owner.name == *target
            {
                self.optional_additionals.extend(owner.addresses());
            }
        }
        self.message.answers.extend(records);
        ResponseCode::NoError
    }

    /// An address family that a site lacks may appear when the site diverts or returns to direct.
    /// So that negative answer is cached no longer than an address would be.
    fn no_data(&mut self, zone: &Zone, owner: &Owner, qtype: RecordType) -> ResponseCode {
        let dynamic = owner.dynamic.as_ref().filter(|_| qtype.is_ip_addr());
        self.message.authorities.push(zone.negative_soa(dynamic.map(|dynamic| dynamic.ttl())));
        ResponseCode::NoError
    }

    /// Glue for a server inside the child zone is required, since the server cannot be found
    /// without it (RFC 9471). Other glue is optional.
    fn referral(&mut self, zone: &'c Zone, cut: &Owner) -> ResponseCode {
        for ns in cut.rrset(RecordType::NS) {
            self.message.authorities.push(ns.clone());
            match rdata::target(&ns.data).and_then(|server| zone.get(&server)) {
                Some(server) if cut.name.zone_of(&server.name) => {
                    self.message.additionals.extend(server.addresses().cloned());
                }
                Some(server) => self.optional_additionals.extend(server.addresses()),
                None => {}
            }
        }
        ResponseCode::NoError
    }
}

fn empty_reply(request: &Request) -> Message {
    let mut reply = Message::response(request.metadata.id, request.metadata.op_code);
    reply.metadata = Metadata::response_from_request(&request.metadata);
    reply.queries.extend(request.question.clone());
    reply.edns = request.edns.map(|query_edns| {
        let mut ours = Edns::new();
        ours.set_max_payload(EDNS_PAYLOAD).set_dnssec_ok(query_edns.dnssec_ok);
        ours
    });
    reply
}

/// Returns the question, or the code with which to reject it. A cookie query has no question.
fn question(request: &Request) -> Result<Option<&Query>, ResponseCode> {
    if request.edns.is_some_and(|edns| edns.version != 0) {
        return Err(ResponseCode::BADVERS);
    }
    if request.metadata.op_code != OpCode::Query {
        return Err(ResponseCode::NotImp);
    }
    let cookie = request.edns.and_then(|edns| edns.cookie);
    if !request.is_well_formed || cookie == Some(Cookie::Malformed) {
        return Err(ResponseCode::FormErr);
    }
    let Some(question) = &request.question else {
        return cookie.map(|_| None).ok_or(ResponseCode::FormErr);
    };
    match question.query_type {
        RecordType::OPT | RecordType::TSIG => Err(ResponseCode::FormErr),
        RecordType::AXFR | RecordType::IXFR => Err(ResponseCode::Refused),
        // TKEY, MAILA and the like are not data, so NODATA would be untrue (RFC 6895 section 3.1).
        RecordType::Unknown(128..=255) => Err(ResponseCode::NotImp),
        _ if question.query_class != DNSClass::IN => Err(ResponseCode::Refused),
        _ => Ok(Some(question)),
    }
}

pub(crate) fn max_reply_size(transport: Transport, edns: Option<Opt>) -> u16 {
    match (transport, edns) {
        (Transport::Tcp, _) => u16::MAX,
        (Transport::Udp, None) => PLAIN_PAYLOAD,
        (Transport::Udp, Some(edns)) => edns.payload.clamp(PLAIN_PAYLOAD, EDNS_PAYLOAD),
    }
}
