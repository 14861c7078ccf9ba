//! From a query's bytes to its reply's, with no I/O.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::IpAddr;

use hickory_proto::op::{Edns, Message, Metadata, OpCode, Query, ResponseCode};
use hickory_proto::rr::{DNSClass, Name, RData, Record, RecordType};

use crate::challenge::{self, Challenges};
use crate::cookie::{Cookie, ReplyCookie};
use crate::limit::{Charge, FULL_WEIGHT};
use crate::live::{Family, Rota};
use crate::regions::Asker;
use crate::request::{HEADER, Opt, Request};
use crate::subnet::Subnet;
use crate::trail::{End, Trail};
use crate::zone::{Match, Owner, Unavailable, Zone};
use crate::{Catalog, wire};

/// The longest UDP reply without EDNS (RFC 1035 section 4.2.1).
const PLAIN_PAYLOAD: u16 = 512;

/// The longest with it: what IPv6's smallest MTU carries without fragments.
pub(crate) const EDNS_PAYLOAD: u16 = 1232;

#[derive(Clone, Copy)]
pub(crate) enum Transport {
    Udp,
    Tcp,
}

/// A reply that is decided, but not yet encoded.
pub(crate) struct Reply<'c> {
    message: Message,
    /// Addresses that would save the asker a question, if there is room for them.
    extras: Vec<&'c Record>,
    source: Option<&'c Name>,
    their_edns: Option<Opt>,
    /// The question's name as it came. `message` has it in lower case.
    spelling: Option<Name>,
    /// Where the answer comes from, if it changes with a site's.
    rota: Option<Rota>,
    asker: Asker,
    /// Whether an asker from elsewhere might get other addresses.
    is_tailored: bool,
}

/// A digest of what replies have in common when they serve an attacker equally well. It needs no
/// key, since no asker chooses what goes into it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Subject(u64);

impl<'c> Reply<'c> {
    /// The reply to `packet`, if it deserves one.
    pub(crate) fn to(
        packet: &[u8],
        from: IpAddr,
        catalog: &'c Catalog,
        challenges: &Challenges,
    ) -> Option<Self> {
        let mut request = Request::read(packet)?;
        let spelling = request.question.as_mut().map(|question| {
            let lower = question.name.to_lowercase();
            std::mem::replace(&mut question.name, lower)
        });
        let mut reply = Self {
            message: empty_reply(&request),
            extras: Vec::new(),
            source: None,
            their_edns: request.edns,
            spelling,
            rota: None,
            asker: catalog.place(from, request.edns),
            is_tailored: false,
        };
        reply.message.metadata.response_code = match question(&request) {
            Ok(_) if reply.asker.is_malformed => ResponseCode::FormErr,
            Ok(None) => ResponseCode::NoError,
            Ok(Some(Query { name, query_type, .. })) => {
                let values = challenges.at(name);
                match values.and_then(|_| catalog.zone_above(name)).zip(values) {
                    Some((zone, values)) => reply.prove(zone, name, *query_type, values),
                    None => reply.answer(catalog.follow(name, *query_type), *query_type),
                }
            }
            Err(code) => code,
        };
        let echo =
            |(subnet, scope): (Subnet, u8)| subnet.echo(if reply.is_tailored { scope } else { 0 });
        let echo = reply.asker.subnet.map(echo);
        let blank = reply.cookie().and_then(Cookie::client).map(|_| ReplyCookie::blank());
        if let Some(edns) = &mut reply.message.edns {
            echo.into_iter().chain(blank).for_each(|option| edns.options_mut().insert(option));
        }
        Some(reply)
    }

    /// The query's cookie.
    pub(crate) fn cookie(&self) -> Option<&Cookie> {
        self.their_edns.as_ref()?.cookie.as_ref()
    }

    /// A query with no question asks only whether its server cookie is valid (RFC 7873 section
    /// 5.4). Any other is answered as if it had none (section 5.2.4).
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

    pub(crate) fn subject(&self) -> Subject {
        let found = self.message.answers.last().map(Record::record_type);
        let mut digest = DefaultHasher::new();
        (u16::from(self.code()), self.source, found).hash(&mut digest);
        Subject(digest.finish())
    }

    /// A resolver may ask for a site's addresses once for each subnet of its clients, and so far
    /// more often than once in a TTL. Such replies weigh only as much as they are long.
    pub(crate) fn charge(&self) -> Charge {
        let is_by_subnet =
            self.rota.is_some() && self.their_edns.is_some_and(|it| it.names_a_subnet());
        let length = is_by_subnet.then(|| self.message.to_vec().ok()?.len().try_into().ok());
        let weight = length.flatten().unwrap_or(FULL_WEIGHT).min(FULL_WEIGHT);
        Charge { subject: self.subject(), weight }
    }

    /// Whether the name is one of the catalog's own, and the reply changes only with the catalog,
    /// the challenges and its [`rota`](Self::rota). ANY may draw on either family's.
    pub(crate) fn is_worth_keeping(&self) -> bool {
        self.message.queries.first().is_some_and(|question| {
            self.source == Some(&question.name) && question.query_type != RecordType::ANY
        })
    }

    pub(crate) fn is_tailored(&self) -> bool {
        self.is_tailored
    }

    pub(crate) fn rota(&self) -> Option<&Rota> {
        self.rota.as_ref()
    }

    /// Extras are left out silently. Anything more sends the client to TCP, with no partial set
    /// that it might keep (RFC 2181 section 9).
    pub(crate) fn encode(mut self, transport: Transport) -> Option<Vec<u8>> {
        let room = room(transport, self.their_edns).into();
        let fitted = |reply: &Self| reply.spell(&reply.message).filter(|bytes| bytes.len() <= room);
        let needed = self.message.additionals.len();
        self.message.additionals.extend(self.extras.iter().copied().cloned());
        fitted(&self)
            .or_else(|| {
                self.message.additionals.truncate(needed);
                (!self.extras.is_empty()).then(|| fitted(&self))?
            })
            .or_else(|| self.truncated())
    }

    /// No longer than the query but for a server cookie, and asks for it again over TCP.
    pub(crate) fn truncated(&self) -> Option<Vec<u8>> {
        self.spell(&self.message.truncate())
    }

    /// The question gets its letter case back, for resolvers that check it, and so does each name
    /// that points into it (RFC 4343 section 4.1). Doing that last makes the rest of the reply the
    /// same for every spelling, though hickory compresses only names whose case agrees.
    fn spell(&self, message: &Message) -> Option<Vec<u8>> {
        let mut bytes = message.to_vec().ok()?;
        let mut start = HEADER;
        for label in self.spelling.iter().flatten() {
            bytes.get_mut(start + 1..=start + label.len())?.copy_from_slice(label);
            start += 1 + label.len();
        }
        Some(bytes)
    }

    /// The code speaks of the last name in a chain, and AA of the first (RFC 6604).
    fn answer(&mut self, trail: Trail<'c>, asked: RecordType) -> ResponseCode {
        let Trail { links, name, end, source } = trail;
        let is_ours = !links.is_empty() || !matches!(end, End::Elsewhere | End::Cut(..));
        self.source = source;
        self.message.answers = links;
        // Taken before the addresses, so that a change in between leaves it out of date.
        if let (End::Name(_, owner), Some(family)) = (end, Family::of(asked)) {
            self.rota = owner.live.as_ref().map(|live| live.rota(self.asker.area, family));
        }
        let code = match end {
            End::Name(zone, owner) => match owner.answer(&name, asked, self.asker.area) {
                Ok(records) if records.is_empty() => self.no_data(zone, owner, asked),
                Ok(records) => {
                    let live =
                        owner.live.as_ref().filter(|_| records[0].record_type().is_ip_addr());
                    self.is_tailored = live.is_some_and(|live| live.depends_on_the_asker());
                    self.found(zone, records)
                }
                Err(Unavailable) => {
                    self.message.answers.clear();
                    return ResponseCode::ServFail;
                }
            },
            End::NoName(zone) => {
                self.message.authorities.push(zone.denial(None));
                ResponseCode::NXDomain
            }
            End::Cut(zone, cut) => self.refer(zone, cut),
            End::Elsewhere if !is_ours => ResponseCode::Refused,
            End::Elsewhere | End::Link | End::Endless => ResponseCode::NoError,
            End::Overlong => ResponseCode::YXDomain,
        };
        self.message.metadata.authoritative = is_ours;
        code
    }

    /// A challenge's name has TXT records alone, even if a zone file sends it elsewhere.
    fn prove(
        &mut self,
        zone: &'c Zone,
        name: &Name,
        asked: RecordType,
        values: &[RData],
    ) -> ResponseCode {
        if matches!(asked, RecordType::TXT | RecordType::ANY) {
            self.message.answers = challenge::records(zone, name, values);
        } else {
            self.message.authorities.push(zone.denial(Some(challenge::TTL)));
        }
        (self.source, self.message.metadata.authoritative) = (Some(zone.apex()), true);
        ResponseCode::NoError
    }

    /// A site's addresses are never extras. Resolvers would keep one family without the other.
    fn found(&mut self, zone: &'c Zone, records: Vec<Record>) -> ResponseCode {
        let mut targets = Vec::new();
        for record in records.iter().filter(|record| record.record_type() != RecordType::DNAME) {
            targets.extend(wire::target(&record.data).filter(|new| !targets.contains(new)));
        }
        for target in targets.iter().filter(|target| zone.apex().zone_of(target)) {
            if let Match::Name(owner) = zone.find(target, RecordType::A)
                && owner.name == *target
            {
                self.extras.extend(owner.addresses());
            }
        }
        self.message.answers.extend(records);
        ResponseCode::NoError
    }

    /// A family that a site lacks comes back when it diverts or is released, so that denial lasts
    /// no longer than an address would.
    fn no_data(&mut self, zone: &Zone, owner: &Owner, asked: RecordType) -> ResponseCode {
        let live = owner.live.as_ref().filter(|_| asked.is_ip_addr());
        self.message.authorities.push(zone.denial(live.map(|live| live.ttl())));
        ResponseCode::NoError
    }

    /// Glue for a server inside the child is not an extra: there is no other way to it (RFC 9471).
    fn refer(&mut self, zone: &'c Zone, cut: &Owner) -> ResponseCode {
        for ns in cut.all(RecordType::NS) {
            self.message.authorities.push(ns.clone());
            match wire::target(&ns.data).and_then(|server| zone.get(&server)) {
                Some(server) if cut.name.zone_of(&server.name) => {
                    self.message.additionals.extend(server.addresses().cloned());
                }
                Some(server) => self.extras.extend(server.addresses()),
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
    reply.edns = request.edns.map(|theirs| {
        let mut ours = Edns::new();
        ours.set_max_payload(EDNS_PAYLOAD).set_dnssec_ok(theirs.dnssec_ok);
        ours
    });
    reply
}

/// The question, if it is of a kind that this server answers. A query for a cookie has none.
fn question(request: &Request) -> Result<Option<&Query>, ResponseCode> {
    if request.edns.is_some_and(|edns| edns.version != 0) {
        return Err(ResponseCode::BADVERS);
    }
    if request.metadata.op_code != OpCode::Query {
        return Err(ResponseCode::NotImp);
    }
    let cookie = request.edns.and_then(|edns| edns.cookie);
    if !request.intact || cookie == Some(Cookie::Malformed) {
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

pub(crate) fn room(transport: Transport, edns: Option<Opt>) -> u16 {
    match (transport, edns) {
        (Transport::Tcp, _) => u16::MAX,
        (Transport::Udp, None) => PLAIN_PAYLOAD,
        (Transport::Udp, Some(edns)) => edns.payload.clamp(PLAIN_PAYLOAD, EDNS_PAYLOAD),
    }
}
