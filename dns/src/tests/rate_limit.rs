//! Response rate limiting, on virtual time. No packet is sent.

use std::hash::{BuildHasherDefault, DefaultHasher};
use std::net::Ipv4Addr;
use std::sync::Arc;

use hickory_proto::rr::RecordType::{A, AAAA, TXT, Unknown};
use prometheus::{Registry, TextEncoder};

use super::*;
use crate::answer::rate_limit::{FULL_WEIGHT, RateLimitAction, RateLimiter, ReplyCost};
use crate::wire::client_subnet;

const BURST: usize = RATE;

/// With a fixed key, so that the same allowances share a bucket in every run.
type Fixed = RateLimiter<BuildHasherDefault<DefaultHasher>>;

fn limiter() -> Fixed {
    RateLimiter::new(BuildHasherDefault::new())
}

fn sample_cost() -> ReplyCost {
    let packet = query("site.test", A).to_vec().unwrap();
    Reply::to(&packet, HERE, &pool(), &Challenges::default()).unwrap().cost()
}

/// Returns how many of a thousand similar replies, all at one moment, are sent in full.
fn sent(limiter: &Fixed, millisecond: u64, client: &str) -> usize {
    let sample_cost = sample_cost();
    let check = || limiter.check(Duration::from_millis(millisecond), ips(client)[0], sample_cost);
    (0..1000).filter(|_| check() == RateLimitAction::Send).count()
}

#[test]
fn an_allowance_comes_back_at_the_rate_and_cannot_be_saved_up() {
    let limiter = limiter();
    let sent = [0, 5, 250, 1250, 3_600_000].map(|at| sent(&limiter, at, "192.0.2.1"));
    assert_eq!(sent, [BURST, 0, BURST / 4, BURST, BURST]);
}

#[test]
fn the_rate_can_be_changed_and_turned_off_in_a_flood() {
    let limiter = limiter();
    let steps = [(0, 7), (1000, 300), (1000, 0), (2000, 1), (3000, 1_000_000)];
    let sent = steps.map(|(at, rate)| {
        limiter.set_rate(std::num::NonZero::new(rate));
        sent(&limiter, at, "192.0.2.1")
    });
    assert_eq!(sent, [7, 300, 1000, 1, 1000]);
}

#[test]
fn a_network_shares_one_allowance_and_loopback_needs_none() {
    let limiter = limiter();
    for (client, expected) in [
        ("192.0.2.1", BURST),
        ("192.0.2.254", 0),
        ("::ffff:192.0.2.7", 0),
        ("192.0.3.1", BURST),
        ("2001:db8:0:100::1", BURST),
        ("2001:db8:0:1ff::2", 0),
        ("2001:db8:0:200::1", BURST),
        ("127.8.8.8", 1000),
        ("::1", 1000),
        ("::ffff:127.0.0.1", 1000),
    ] {
        assert_eq!(sent(&limiter, 0, client), expected, "{client}");
    }
}

#[test]
fn forging_many_sources_neither_frees_a_victim_nor_shuts_out_the_rest() {
    let limiter = limiter();
    assert_eq!(sent(&limiter, 0, "192.0.2.1"), BURST);
    let sample_cost = sample_cost();
    let check =
        |n: u32| limiter.check(Duration::ZERO, Ipv4Addr::from_bits(n << 8).into(), sample_cost);
    let held_back = (0..200_000).filter(|&n| check(n) != RateLimitAction::Send).count();
    assert!(held_back < 20, "{held_back}");
    assert_eq!(sent(&limiter, 0, "192.0.2.1"), 0);
}

#[test]
fn names_and_types_that_a_client_makes_up_all_count_as_one() {
    let catalog = catalog_with(&[zone("*.all A 192.0.2.9\nto DNAME all\nchild NS ns.other.test.")]);
    let key = |name: &str, qtype| {
        Reply::to(&query(name, qtype).to_vec().unwrap(), HERE, &catalog, &Challenges::default())
            .unwrap()
            .rate_limit_key()
    };
    let keys = [
        [("www.z.test", A), ("WwW.z.TeSt", A)],
        [("www.z.test", AAAA), ("www.Z.test", AAAA)],
        [("www.z.test", TXT), ("www.z.test", Unknown(4711))],
        [("a.z.test", A), ("b.c.z.test", TXT)],
        [("a.all.z.test", A), ("b.all.z.test", A)],
        [("a.to.z.test", A), ("b.to.z.test", A)],
        [("a.child.z.test", A), ("b.child.z.test", TXT)],
        [("a.test", A), ("b.test", TXT)],
    ];
    let keys = keys.map(|pair| pair.map(|(name, qtype)| key(name, qtype)));
    for (index, [one, other]) in keys.iter().enumerate() {
        assert_eq!(one, other);
        assert!(keys[..index].iter().all(|[earlier, _]| earlier != one), "{one:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_flood_is_half_dropped_and_half_sent_to_tcp_where_it_is_answered() {
    let registry = Registry::new();
    let server = Server::new(Arc::new(pool()), &registry).unwrap();
    let packet = query("site.test", RecordType::NS).to_vec().unwrap();
    let mut cache = PacketCache::default();
    let mut ask = || over_udp(&server, &mut cache, &packet, "198.51.100.1");
    let answers =
        |reply: Option<Vec<u8>>| Message::from_vec(&reply.unwrap()).unwrap().answers.len();

    (0..BURST).for_each(|_| assert_eq!(answers(ask()), 2));
    for _ in 0..500 {
        let (dropped, slipped) = (ask(), ask().unwrap());
        assert_eq!((dropped, slipped.len()), (None, packet.len()));
        assert!(Message::from_vec(&slipped).unwrap().truncation);
    }
    assert_eq!(answers(server.reply_over_tcp(&packet, HERE)), 2);
    tokio::time::advance(Duration::from_millis(10)).await;
    assert_eq!(answers(ask()), 2);

    let metrics = TextEncoder::new().encode_to_string(&registry.gather()).unwrap();
    for action in ["dropped", "truncated"] {
        let line = format!("floodway_dns_limited_total{{action=\"{action}\"}} 500\n");
        assert!(metrics.contains(&line), "{metrics}");
    }
}

/// Eight addresses in each family, which is the most that a reply has.
fn diverted() -> Server {
    let server = Server::new(varied_catalog(0), &Registry::new()).unwrap();
    divert(&server.catalog(), "www.z.test", "p0 p1 p2 p3 p4 p5 p6 p7 p8 p9 p10 p11");
    server
}

/// Returns the length of the reply to a query for the `n`th /24, if it is sent in full.
fn for_subnet(
    server: &Server,
    cache: &mut PacketCache,
    question: Message,
    n: u16,
) -> Option<usize> {
    let option = [&[0, 1, 24, 0, 11], &n.to_be_bytes()[..]].concat();
    let packet = with_options(question, &[(client_subnet::CODE, &option)]);
    let reply = over_udp(server, cache, &packet, "198.51.100.1")?;
    (!Message::from_vec(&reply).unwrap().truncation).then_some(reply.len())
}

#[tokio::test(start_paused = true)]
async fn a_resolver_may_ask_for_a_site_for_300_subnets_a_second() {
    for qtype in [A, AAAA] {
        let (server, mut cache) = (diverted(), PacketCache::default());
        for n in 0..3000 {
            assert!(
                for_subnet(&server, &mut cache, query("www.z.test", qtype), n).is_some(),
                "{n}"
            );
            tokio::time::advance(Duration::from_secs(1) / 300).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn forged_subnets_bring_no_more_bytes_than_the_longest_replies_would() {
    let flood = |name, qtype| -> Vec<usize> {
        let (server, mut cache) = (diverted(), PacketCache::default());
        let sent = (0..1500).filter_map(|n| for_subnet(&server, &mut cache, query(name, qtype), n));
        let sent = sent.collect();
        // Leaving the subnet out finds no second allowance.
        let plain = query(name, qtype).to_vec().unwrap();
        let reply = over_udp(&server, &mut cache, &plain, "198.51.100.2");
        assert!(reply.is_none_or(|reply| reply.len() == plain.len()), "{name}");
        sent
    };
    let most = RATE * usize::from(FULL_WEIGHT);
    for (name, qtype) in [("www.z.test", A), ("www.z.test", AAAA), ("x.all.z.test", AAAA)] {
        let bytes = flood(name, qtype).iter().sum::<usize>();
        assert!((most - 512..=most).contains(&bytes), "{name} {qtype}: {bytes}");
    }
    for (name, qtype) in [("www.z.test", TXT), ("mail.z.test", A), ("none.z.test", A)] {
        assert_eq!(flood(name, qtype).len(), BURST, "{name} {qtype}");
    }
}
