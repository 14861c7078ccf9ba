//! From a query's bytes to its reply's, with no I/O.

use hickory_proto::op::{Edns, Message, Metadata, OpCode, Query, ResponseCode};
use hickory_proto::rr::{DNSClass, RecordType};

use crate::Catalog;
use crate::request::{Opt, Request};
use crate::zone::Lookup;

/// The longest UDP reply without EDNS (RFC 1035 section 4.2.1).
const PLAIN_PAYLOAD: u16 = 512;

/// The longest with it: what IPv6's smallest MTU carries without fragments.
const EDNS_PAYLOAD: u16 = 1232;

#[derive(Clone, Copy)]
pub(crate) enum Transport {
    Udp,
    Tcp,
}

pub(crate) struct Reply {
    pub(crate) code: ResponseCode,
    pub(crate) packet: Vec<u8>,
}

/// The reply to `packet`, if it deserves one.
pub(crate) fn respond(catalog: &Catalog, packet: &[u8], transport: Transport) -> Option<Reply> {
    let request = Request::read(packet)?;
    let mut reply = empty_reply(&request);
    let code = match question(&request) {
        Ok(question) => answer(catalog, question, &mut reply),
        Err(code) => code,
    };
    reply.metadata.response_code = code;
    Some(Reply { code, packet: encode(reply, room(transport, request.edns))? })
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

/// The question, if it is of a kind that this server answers.
fn question(request: &Request) -> Result<&Query, ResponseCode> {
    if request.edns.is_some_and(|edns| edns.version != 0) {
        return Err(ResponseCode::BADVERS);
    }
    if request.metadata.op_code != OpCode::Query {
        return Err(ResponseCode::NotImp);
    }
    let (Some(question), true) = (&request.question, request.intact) else {
        return Err(ResponseCode::FormErr);
    };
    match question.query_type {
        RecordType::OPT | RecordType::TSIG => Err(ResponseCode::FormErr),
        RecordType::AXFR | RecordType::IXFR => Err(ResponseCode::Refused),
        _ if question.query_class != DNSClass::IN => Err(ResponseCode::Refused),
        _ => Ok(question),
    }
}

fn answer(catalog: &Catalog, question: &Query, reply: &mut Message) -> ResponseCode {
    let Some(zone) = catalog.zone_for(&question.name, question.query_type) else {
        return ResponseCode::Refused;
    };
    let code = match zone.lookup(&question.name, question.query_type) {
        Lookup::Found(records) => {
            reply.additionals = zone.glue(&records);
            reply.answers = records;
            ResponseCode::NoError
        }
        Lookup::NoData => ResponseCode::NoError,
        Lookup::NoName => ResponseCode::NXDomain,
        Lookup::Unavailable => return ResponseCode::ServFail,
    };
    if reply.answers.is_empty() {
        reply.authorities.push(zone.denial());
    }
    reply.metadata.authoritative = true;
    code
}

fn room(transport: Transport, edns: Option<Opt>) -> u16 {
    match (transport, edns) {
        (Transport::Tcp, _) => u16::MAX,
        (Transport::Udp, None) => PLAIN_PAYLOAD,
        (Transport::Udp, Some(edns)) => edns.payload.clamp(PLAIN_PAYLOAD, EDNS_PAYLOAD),
    }
}

/// Additional records may be left out silently. Anything more sends the client to TCP, with no
/// partial set that it might keep (RFC 2181 section 9).
fn encode(mut reply: Message, room: u16) -> Option<Vec<u8>> {
    let fitted = |reply: &Message| reply.to_vec().ok().filter(|bytes| bytes.len() <= room.into());
    fitted(&reply)
        .or_else(|| {
            reply.additionals.clear();
            fitted(&reply)
        })
        .or_else(|| fitted(&reply.truncate()))
}
