//! Any packets get well-formed replies of an allowed size, the same with and without the cache.

use std::sync::Arc;

use floodway_overlay::protocol::acme::Challenge;
use hickory_proto::op::{Message, MessageType, Query};
use hickory_proto::rr::rdata::opt::{EdnsCode, EdnsOption};
use prometheus::Registry;
use tokio::runtime::{Builder, Runtime};

use super::sample::{HERE, LOOPBACK, divert_by_region, over_udp, varied_catalog};
use crate::answer::acme::Challenges;
use crate::answer::packet_cache::PacketCache;
use crate::answer::query_key::CacheableQuery;
use crate::answer::reply::{Reply, Transport};
use crate::region::{RegionMap, RegionVisitors};
use crate::server::Server;
use crate::transport::tcp;
use crate::wire::HEADER_LENGTH;
use crate::wire::cookie::{self, Cookie};
use crate::wire::request::Request;
use crate::zone::catalog::Catalog;

/// Separates the packets of an input. It takes two packets to show that a cache key lacks a field.
const SEPARATOR: &[u8] = b"NEXT";

/// A server, and an equal catalog that is asked through [`Reply`] alone, for comparison.
struct Harness {
    server: Server,
    plain: Arc<Catalog>,
    challenges: Challenges,
    runtime: Runtime,
}

thread_local! {
    static HARNESS: Harness = Harness::new();
}

/// Returns whether any reply came from the packet cache.
pub fn packets(input: &[u8]) -> bool {
    let packets = split(input);
    HARNESS.with(|harness| {
        let (mut cache, mut any_cached) = (PacketCache::default(), false);
        for packet in packets.iter().chain(&packets) {
            let reply = Reply::to(packet, HERE, &harness.plain, &harness.challenges);
            let (sent, was_cached) = check_udp_reply(&harness.server, &mut cache, packet, reply);
            check_reply_is_valid(packet, sent.as_deref(), Transport::Udp);
            any_cached |= was_cached;
        }
        // The input itself comes last, so that some lengths are wrong.
        let framed = packets.iter().flat_map(|packet| framed(packet));
        harness.answer_a_stream_in_order(&framed.chain(input.iter().copied()).collect::<Vec<_>>());
        any_cached
    })
}

fn split(mut input: &[u8]) -> Vec<&[u8]> {
    let mut packets = Vec::new();
    while let Some(at) = input.windows(SEPARATOR.len()).position(|window| window == SEPARATOR) {
        packets.push(&input[..at]);
        input = &input[at + SEPARATOR.len()..];
    }
    packets.push(input);
    packets
}

fn framed(message: &[u8]) -> Vec<u8> {
    [&(message.len() as u16).to_be_bytes(), message].concat()
}

/// Asserts that `server` sends `reply` over UDP. Returns the bytes with a blank cookie, and whether
/// they came from the cache.
pub(crate) fn check_udp_reply(
    server: &Server,
    cache: &mut PacketCache,
    packet: &[u8],
    reply: Option<Reply>,
) -> (Option<Vec<u8>>, bool) {
    let query = CacheableQuery::parse(packet, HERE, &server.catalog());
    let was_cached = query.as_ref().is_some_and(|query| cache.get(query).is_some());
    let mut sent = over_udp(server, cache, packet, LOOPBACK);
    sent.iter_mut().for_each(|sent| take_cookie(packet, sent));
    let reply = reply.map(unverified);
    if let Some(query) = &query
        && let Some(cached) = cache.get(query)
    {
        let (reply, mut truncated) = (reply.as_ref().unwrap(), Vec::new());
        cached.write_truncated(query, &mut truncated);
        let kept = (cached.code, cached.cost, Some(truncated));
        assert_eq!(kept, (reply.code(), reply.cost(), reply.truncated()), "{packet:?}");
    }
    assert_eq!(sent, reply.and_then(|reply| reply.encode(Transport::Udp)), "{packet:?}");
    (sent, was_cached)
}

/// No input can hold a valid cookie, since each server's secret is random.
fn unverified(mut reply: Reply) -> Reply {
    reply.note_unverified_cookie();
    reply
}

/// Asserts that a reply has a cookie exactly if its query had a well-formed one, and that the
/// client part is the same. Then blanks the cookie, since it differs with the server and the time.
pub(crate) fn take_cookie(packet: &[u8], reply: &mut [u8]) {
    let sent = Request::read(packet).unwrap().edns.and_then(|edns| edns.cookie);
    let edns = Message::from_vec(reply).unwrap().edns;
    match (
        sent.as_ref().and_then(Cookie::client),
        edns.as_ref().and_then(|it| it.option(EdnsCode::Cookie)),
    ) {
        (None, None) => {}
        (Some(client), Some(EdnsOption::Unknown(_, given))) => {
            assert!(given.starts_with(&[&client[..], &[1, 0, 0, 0]].concat()), "{given:?}");
            assert!(given.len() == cookie::LENGTH && reply.ends_with(given), "{given:?}");
            reply.last_chunk_mut::<{ cookie::LENGTH }>().unwrap().fill(0);
        }
        cookies => panic!("{cookies:?}"),
    }
}

/// Asserts that every query, and nothing else, gets a reply that parses, matches it and fits.
pub(super) fn check_reply_is_valid(packet: &[u8], reply: Option<&[u8]>, transport: Transport) {
    assert_eq!(reply.is_some(), packet.len() >= HEADER_LENGTH && packet[2] < 0x80);
    let Some(bytes) = reply else { return };
    let (request, reply) = (Request::read(packet).unwrap(), Message::from_vec(bytes).unwrap());
    assert_eq!((&bytes[..2], reply.message_type), (&packet[..2], MessageType::Response));
    let spelt = |query: &Query| (query.name.to_ascii(), query.clone());
    assert!(reply.queries.iter().map(spelt).eq(request.question.iter().map(spelt)), "{reply}");
    assert_eq!(reply.edns.is_some(), request.edns.is_some());
    match transport {
        Transport::Udp => {
            let offered = request.edns.map_or(0, |edns| edns.payload.into());
            assert!(bytes.len() <= 512.max(offered) && bytes.len() <= 1232, "{}", bytes.len());
            assert!(!reply.truncation || reply.all_sections().next().is_none(), "{reply}");
        }
        Transport::Tcp => assert!(!reply.truncation, "{reply}"),
    }
}

fn regional() -> Arc<Catalog> {
    let regions = [("east", "0.0.0.0/1"), ("west", "192.0.0.0/9")].map(|(name, network)| {
        let visitors =
            RegionVisitors { networks: vec![network.parse().unwrap()], countries: Vec::new() };
        (name.parse().unwrap(), visitors)
    });
    let catalog =
        Arc::into_inner(varied_catalog(0)).unwrap().with_regions(RegionMap::new(&regions, None));
    let east = "p0 p1 p2 p3 p5 p6 p7 p9 p10 p11";
    divert_by_region(&catalog, "p0 p2 p4", &[("east", east), ("west", "p4")]);
    Arc::new(catalog)
}

impl Harness {
    fn new() -> Self {
        let (server, plain) = (Server::new(regional(), &Registry::new()).unwrap(), regional());
        let challenges = [Challenge { name: "www.z.test".parse().unwrap(), value: "ours".into() }];
        server.set_challenges(&challenges);
        let runtime = Builder::new_current_thread().enable_time().build().unwrap();
        Self { server, plain, challenges: Challenges::new(&challenges), runtime }
    }

    /// Checks the TCP replies up to the first frame that is incomplete or not a query. That frame
    /// ends the connection.
    fn answer_a_stream_in_order(&self, mut stream: &[u8]) {
        let (mut sent, mut expected) = (Vec::new(), Vec::<u8>::new());
        let conversation =
            tcp::serve_connection(&self.server, tokio::io::join(stream, &mut sent), HERE, || {});
        let ending = self.runtime.block_on(conversation);
        while let Some((&length, rest)) = stream.split_first_chunk()
            && let Some((packet, rest)) = rest.split_at_checked(u16::from_be_bytes(length).into())
        {
            let reply = Reply::to(packet, HERE, &self.plain, &self.challenges);
            let reply = reply.and_then(|reply| unverified(reply).encode(Transport::Tcp));
            check_reply_is_valid(packet, reply.as_deref(), Transport::Tcp);
            let Some(reply) = reply else { break };
            expected.extend(framed(&reply));
            take_cookie(packet, &mut sent[expected.len() - reply.len()..expected.len()]);
            stream = rest;
        }
        assert_eq!((sent, ending.is_ok()), (expected, stream.is_empty()));
    }
}

#[test]
fn damaged_queries_get_valid_replies_and_the_same_by_every_path() {
    floodway_mutants::survive("dns_packet", 5000, packets);
}
