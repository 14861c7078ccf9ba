//! The packet cache must change nothing but the cost. No packet is sent.

use floodway_overlay::protocol::acme::Challenge;
use hickory_proto::op::Edns;
use hickory_proto::rr::RecordType::{A, AAAA, ANY, CNAME, DS, HTTPS, MX, NS, SOA, TXT, Unknown};
use hickory_proto::rr::rdata::opt::EdnsOption;
use prometheus::{Registry, TextEncoder};
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;
use crate::answer::packet_cache::CAPACITY;
use crate::checks::packets::{check_udp_reply, take_cookie};

const NAMES: &str = "www.z.test z.test p1.www.z.test mail.z.test link.z.test far.z.test \
    big.z.test child.z.test x.child.z.test *.all.z.test x.all.z.test www.to.z.test none.z.test \
    _acme-challenge.www.z.test bare.test alias.test other.test";

fn pick<T: Copy>(rng: &mut ChaCha8Rng, choices: &[T]) -> T {
    *choices.choose(rng).unwrap()
}

/// Makes a query that varies in what the cache key leaves out, and sometimes in what the key must
/// include.
fn variant(name: &str, qtype: RecordType, has_edns: bool, rng: &mut ChaCha8Rng) -> Vec<u8> {
    let spelt = name.chars().map(|c| if rng.random() { c.to_ascii_uppercase() } else { c });
    let mut query = query(&spelt.collect::<String>(), qtype);
    query.metadata.id = rng.random();
    query.metadata.recursion_desired = rng.random_ratio(1, 8);
    query.metadata.checking_disabled = rng.random_ratio(1, 8);
    if has_edns != rng.random_ratio(1, 8) {
        let edns = query.edns.insert(Edns::new());
        edns.set_max_payload(pick(rng, &[512, 700, 1232, 1232, 1400, 4096]));
        edns.set_dnssec_ok(rng.random_ratio(7, 8)).set_version(rng.random_ratio(1, 16).into());
        let subnet = EdnsOption::Unknown(8, vec![0, 1, 24, 0, 198, 51, rng.random()]);
        let cookie = EdnsOption::Unknown(10, rng.random::<[u8; 8]>().into());
        let options = [subnet, cookie].into_iter().filter(|_| rng.random());
        options.for_each(|option| edns.options_mut().insert(option));
    }
    query.to_vec().unwrap()
}

/// Damages the packet in one to four random places.
fn damage(packet: &mut Vec<u8>, rng: &mut ChaCha8Rng) {
    for _ in 0..rng.random_range(1..5) {
        let at = rng.random_range(0..packet.len());
        match rng.random_range(0..8) {
            0 => packet.truncate(at + 1),
            1 => packet.insert(at, rng.random()),
            2 => drop(packet.splice(at..=at, [0xc0, rng.random_range(0..40)])),
            _ => packet[at] ^= 1 << rng.random_range(0..8),
        }
    }
}

fn metrics(registry: &Registry) -> String {
    TextEncoder::new().encode_to_string(&registry.gather()).unwrap()
}

/// Three equal pools get the same queries: one through two caches, as with two threads, one through
/// a cache that is always empty, and one through `Reply` alone.
#[test]
fn bytes_metrics_and_rate_limit_keys_are_the_same_through_damage_and_every_kind_of_change() {
    let rng = &mut ChaCha8Rng::seed_from_u64(53);
    let names: Vec<_> = NAMES.split_whitespace().collect();
    let registries = [Registry::new(), Registry::new()];
    let servers =
        registries.each_ref().map(|registry| Server::new(varied_catalog(0), registry).unwrap());
    let (mut plain, mut challenges) = (varied_catalog(0), Challenges::default());
    let (mut caches, mut cache_hits) = ([PacketCache::default(), PacketCache::default()], 0);

    for _ in 0..250 {
        let name = if rng.random() { pick(rng, &names) } else { pick(rng, &names[..6]) };
        let rare = pick(rng, &[CNAME, DS, MX, NS, SOA, Unknown(4711)]);
        let (qtype, has_edns) =
            (pick(rng, &[A, A, AAAA, AAAA, HTTPS, TXT, ANY, rare]), rng.random());
        for _ in 0..80 {
            match rng.random_range(0..400) {
                0 => {
                    let version = rng.random();
                    servers.iter().for_each(|server| server.set_catalog(varied_catalog(version)));
                    plain = varied_catalog(version);
                }
                1..3 => {
                    let value = rng.random::<u32>().to_string();
                    let new = [Challenge { name: "www.z.test".parse().unwrap(), value }];
                    let new = &new[..rng.random_range(0..=1)];
                    servers.iter().for_each(|server| server.set_challenges(new));
                    challenges = Challenges::new(new);
                }
                3..15 => {
                    let (site, share) =
                        (pick(rng, &["www.z.test", "bare.test"]), rng.random_range(0..=4));
                    let chosen = (0..14).filter(|_| rng.random_ratio(share * share, 16));
                    let proxies: String = chosen.map(|n| format!("p{n} ")).collect();
                    servers.iter().for_each(|server| divert(&server.catalog(), site, &proxies));
                    divert(&plain, site, &proxies);
                }
                _ => {}
            }
            let mut packet = variant(name, qtype, has_edns, rng);
            if rng.random_ratio(1, 4) {
                damage(&mut packet, rng);
            }

            let reply = Reply::to(&packet, HERE, &plain, &challenges);
            let cache = &mut caches[usize::from(rng.random_ratio(1, 8))];
            let (sent, was_cached) = check_udp_reply(&servers[0], cache, &packet, reply);
            cache_hits += usize::from(was_cached);
            let mut fresh = over_udp(&servers[1], &mut PacketCache::default(), &packet, LOOPBACK);
            fresh.iter_mut().for_each(|fresh| take_cookie(&packet, fresh));
            assert_eq!(sent, fresh);
        }
    }
    assert_eq!(metrics(&registries[0]), metrics(&registries[1]));
    assert!(cache_hits > 4000, "only {cache_hits} replies came from a cache");
}

#[test]
fn each_change_shows_in_the_next_reply() {
    let (server, mut cache) =
        (Server::new(varied_catalog(1), &Registry::new()).unwrap(), PacketCache::default());
    let mut answer = |name, qtype| {
        let reply = over_udp(&server, &mut cache, &query(name, qtype).to_vec().unwrap(), LOOPBACK);
        data(&Message::from_vec(&reply.unwrap()).unwrap().answers)
    };
    assert_eq!(answer("www.z.test", A), "192.0.2.1");
    divert(&server.catalog(), "www.z.test", "p4");
    assert_eq!(answer("www.z.test", A), "192.0.2.4");

    assert_eq!(answer("_acme-challenge.www.z.test", TXT), "theirs");
    server
        .set_challenges(&[Challenge { name: "www.z.test".parse().unwrap(), value: "ours".into() }]);
    assert_eq!(answer("_acme-challenge.www.z.test", TXT), "ours theirs");

    assert_eq!(answer("mail.z.test", A), "192.0.2.1");
    server.set_catalog(varied_catalog(2));
    assert_eq!(answer("mail.z.test", A), "192.0.2.2");
}

#[tokio::test(start_paused = true)]
async fn over_the_rate_limit_the_same_replies_are_held_back_and_the_proxies_still_move_on() {
    let run = |without_cache: bool| {
        let (registry, mut cache) = (Registry::new(), PacketCache::default());
        let server = Server::new(varied_catalog(0), &registry).unwrap();
        divert(&server.catalog(), "www.z.test", "p0 p2 p3 p4 p7");
        let rng = &mut ChaCha8Rng::seed_from_u64(53);
        let replies = (0..6 * RATE).map(|_| {
            if without_cache {
                cache = PacketCache::default();
            }
            // Only one rate limit key is used, since it is random which keys share a bucket.
            let mut query = query(pick(rng, &["www.z.test", "WwW.z.TesT"]), A);
            query.metadata.id = rng.random();
            let client = pick(rng, &["198.51.100.1", LOOPBACK]);
            over_udp(&server, &mut cache, &query.to_vec().unwrap(), client)
        });
        (replies.collect::<Vec<_>>(), metrics(&registry))
    };
    let (replies, counts) = run(false);
    assert!(replies.contains(&None));
    assert_eq!((replies, counts), run(true));
}

#[test]
fn made_up_names_are_never_cached_and_made_up_types_only_up_to_the_limit() {
    let (server, mut cache) =
        (Server::new(varied_catalog(0), &Registry::new()).unwrap(), PacketCache::default());
    let mut cached_after = |name: &str, qtype| {
        over_udp(&server, &mut cache, &query(name, qtype).to_vec().unwrap(), LOOPBACK).unwrap();
        cache.len()
    };
    for parent in ["z.test", "all.z.test", "child.z.test", "to.z.test", "www.z.test", "test"] {
        assert_eq!(cached_after(&format!("made-up.{parent}"), A), 0, "{parent}");
    }
    let most = (1000..7000).map(|code| cached_after("www.z.test", Unknown(code))).max().unwrap();
    assert!((1000..CAPACITY / 128).contains(&most), "{most}");
}
