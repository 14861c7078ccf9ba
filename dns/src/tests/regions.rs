//! Answers by region, and the client subnet.

use std::net::IpAddr;
use std::sync::Arc;

use hickory_proto::op::{Edns, ResponseCode};
use hickory_proto::rr::rdata::opt::EdnsOption;
use prometheus::Registry;

use super::*;
use crate::region::{CountryDatabase, RegionMap, RegionVisitors};

/// It has 203.0.113.0/25 and 2001:db8:81::/48 in JP, and 203.0.113.128/25 in PT. MaxMind's format
/// was written by the `mmdb_writer` package.
const COUNTRIES: &[u8] = include_bytes!("countries.mmdb");

/// `p0` is east, `p2` and `p3` are west, and `p4` is neither. The first has no IPv6 address.
fn server() -> Server {
    let visitors = |networks: &str, country: &str| RegionVisitors {
        networks: networks.split(' ').map(|network| network.parse().unwrap()).collect(),
        countries: vec![country.into()],
    };
    let regions = [
        ("east".parse().unwrap(), visitors("198.51.0.0/16 127.1.0.0/16", "JP")),
        ("west".parse().unwrap(), visitors("198.51.100.0/24 203.0.113.0/28", "US")),
    ];
    let regions = RegionMap::new(&regions, Some(CountryDatabase::new(COUNTRIES.into()).unwrap()));
    let catalog = Arc::new(Arc::into_inner(varied_catalog(0)).unwrap().with_regions(regions));
    divert_by_region(&catalog, "p0 p2 p3 p4", &[("east", "p0"), ("west", "p2 p3")]);
    Server::new(catalog, &Registry::new()).unwrap()
}

/// The option's data for a network as `dig` takes it.
fn option(network: &str) -> Vec<u8> {
    let network: ipnet::IpNet = network.parse().unwrap();
    let (family, octets) = match network.addr() {
        IpAddr::V4(address) => (1, address.octets().to_vec()),
        IpAddr::V6(address) => (2, address.octets().to_vec()),
    };
    [&[0, family, network.prefix_len(), 0], &octets[..network.prefix_len().div_ceil(8).into()]]
        .concat()
}

fn packet(name: &str, qtype: RecordType, options: &[Vec<u8>]) -> Vec<u8> {
    let (mut query, mut edns) = (query(name, qtype), Edns::new());
    options.iter().for_each(|data| edns.options_mut().insert(EdnsOption::Unknown(8, data.clone())));
    query.edns = Some(edns);
    query.to_vec().unwrap()
}

/// Returns the last part of each address, and any scope. Asserts that the rest of the option is
/// echoed.
fn summarize(reply: &[u8], sent: Option<&Vec<u8>>) -> String {
    let answers = Message::from_vec(reply).unwrap().answers;
    let last = |record: &Record| {
        Some(record.data.ip_addr()?.to_string().rsplit(['.', ':']).next()?.replace("13", "3"))
    };
    let mut hosts = Vec::from_iter(answers.iter().filter_map(last));
    hosts.sort();
    if let Some(sent) = sent {
        let echo = &reply[reply.len() - sent.len()..];
        assert_eq!((&echo[..3], &echo[4..]), (&sent[..3], &sent[4..]));
        hosts.push(format!("/{}", echo[3]));
    }
    hosts.join(" ")
}

#[test]
fn a_client_gets_its_region_with_a_scope_that_overlaps_no_other() {
    let (server, mut cache) = (server(), PacketCache::default());
    let cases = [
        ("127.1.0.9", "", "0"),
        ("::ffff:127.1.0.9", "", "0"),
        ("127.2.0.9", "", "0 2 3 4"),
        ("127.1.0.9", "198.51.100.0/24", "2 3 /24"),
        ("127.2.0.9", "198.51.101.0/24", "0 /24"),
        ("127.2.0.9", "198.51.7.0/24", "0 /18"),
        ("127.2.0.9", "198.51.200.0/24", "0 /17"),
        // The subnet spans two regions, so the scope is longer than its prefix.
        ("127.2.0.9", "198.51.0.0/16", "0 /18"),
        ("127.2.0.9", "203.0.113.64/26", "0 /26"),
        ("127.2.0.9", "203.0.113.3/32", "2 3 /28"),
        ("127.1.0.9", "203.0.113.128/25", "0 2 3 4 /25"),
        ("127.2.0.9", "2001:db8:81:100::/56", "0 /48"),
        ("127.1.0.9", "0.0.0.0/0", "0 /0"),
        ("127.1.0.9", "10.1.2.0/24", "0 /8"),
        ("127.1.0.9", "11.1.2.0/24", "0 2 3 4 /8"),
    ];
    // In the second pass, every answer comes from the cache.
    for (resolver, network, wanted) in cases.iter().chain(&cases) {
        let sent = Vec::from_iter((!network.is_empty()).then(|| option(network)));
        let packet = packet("www.z.test", RecordType::A, &sent);
        let over_udp = over_udp(&server, &mut cache, &packet, resolver).unwrap();
        let over_tcp = server.reply_over_tcp(&packet, ips(resolver)[0]).unwrap();
        assert_eq!(
            [over_udp, over_tcp].map(|it| summarize(&it, sent.first())),
            [*wanted; 2],
            "{network}"
        );
    }
}

#[test]
fn the_scope_is_zero_for_what_is_the_same_everywhere() {
    let (server, sent) = (server(), [option("198.51.7.0/24")]);
    let ask = |name, qtype| {
        let reply =
            over_udp(&server, &mut PacketCache::default(), &packet(name, qtype, &sent), LOOPBACK);
        summarize(&reply.unwrap(), sent.first())
    };
    assert_eq!(ask("link.z.test", RecordType::A), "0 /18");
    assert_eq!(ask("www.z.test", RecordType::ANY), "0 /18");
    // A visitor with IPv6 alone must get an address, even if the region has none.
    assert_eq!(ask("www.z.test", RecordType::AAAA), "2 3 /18");
    assert_eq!(
        [ask("mail.z.test", RecordType::A), ask("none.z.test", RecordType::A)],
        ["0 /0", "/0"]
    );
    server.catalog().set(&"www.z.test".parse().unwrap(), &DnsAnswer::Direct);
    assert_eq!(ask("www.z.test", RecordType::A), "1 /0");
}

#[test]
fn a_malformed_subnet_is_refused_by_a_pool_with_regions_and_ignored_by_one_without() {
    let plain = Server::new(varied_catalog(0), &Registry::new()).unwrap();
    for options in [
        vec![vec![0, 3, 8, 0, 10]],
        vec![vec![0, 1, 24, 0, 198, 51]],
        vec![vec![0, 1, 16, 0, 198, 51, 0]],
        vec![vec![0, 1, 23, 0, 198, 51, 101]],
        vec![vec![0, 1, 33, 0, 1, 2, 3, 4, 0]],
        vec![vec![0, 1]],
        vec![option("10.0.0.0/8"), option("11.0.0.0/8")],
    ] {
        let packet = packet("www.z.test", RecordType::A, &options);
        let mut cache = PacketCache::default();
        for (server, wanted) in
            [(&server(), ResponseCode::FormErr), (&plain, ResponseCode::NoError)]
        {
            over_udp(server, &mut cache, &self::packet("www.z.test", RecordType::A, &[]), LOOPBACK);
            let reply =
                Message::from_vec(&over_udp(server, &mut cache, &packet, LOOPBACK).unwrap())
                    .unwrap();
            assert_eq!(reply.response_code, wanted, "{options:?}");
            assert!(reply.edns.unwrap().options().as_ref().is_empty());
        }
    }
}

#[test]
fn a_file_that_is_no_database_is_refused() {
    assert!(CountryDatabase::new(b"network,country\n".into()).is_err());
    assert!(CountryDatabase::new(COUNTRIES[..COUNTRIES.len() / 2].into()).is_err());
}
