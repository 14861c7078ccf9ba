//! A small pool to ask questions of, and the tests that do.

mod answers;
mod packets;
mod sockets;

use std::net::IpAddr;
use std::time::Duration;

use hickory_proto::op::{Message, MessageType, OpCode, Query};
use hickory_proto::rr::{Name, Record, RecordType};

use crate::respond::{Transport, respond};
use crate::{Answer, Catalog, Node, Site};

fn ips(addresses: &str) -> Vec<IpAddr> {
    addresses.split_whitespace().map(|ip| ip.parse().unwrap()).collect()
}

/// A node whose name starts with `ns` is a name server.
fn node(id: &str, addresses: &str) -> Node {
    Node { id: id.parse().unwrap(), addresses: ips(addresses), name_server: id.starts_with("ns") }
}

/// The first of `names` is the site's, and the rest are aliases.
fn site(names: &str, direct: &str) -> Site {
    let mut names = names.split_whitespace().map(|name| name.parse().unwrap());
    let name = names.next().unwrap();
    Site { name, aliases: names.collect(), direct: ips(direct), ttl: Duration::from_secs(20) }
}

fn pool() -> Catalog {
    let nodes = [
        node("ns2", "192.0.2.54"),
        node("ns1", "192.0.2.53 2001:db8::53"),
        node("four", "192.0.2.4"),
        node("six", "2001:db8::6"),
        node("both", "192.0.2.10 2001:db8::10"),
    ];
    let sites = [
        site("deep.below.site.test", "192.0.2.2"),
        site("site.test www.site.test", "192.0.2.1 2001:db8::1"),
        site("unwatched.test", ""),
    ];
    Catalog::new(&nodes, &sites).unwrap()
}

fn divert(catalog: &Catalog, site: &str, proxies: &str) {
    let proxies = proxies.split_whitespace().map(|id| id.parse().unwrap()).collect();
    catalog.set(&site.parse().unwrap(), &Answer::Proxies(proxies));
}

fn query(name: &str, asked: RecordType) -> Message {
    let mut query = Message::new(7, MessageType::Query, OpCode::Query);
    query.add_query(Query::query(Name::from_ascii(format!("{name}.")).unwrap(), asked));
    query
}

fn exchange(catalog: &Catalog, query: &Message, transport: Transport) -> Message {
    let reply = respond(catalog, &query.to_vec().unwrap(), transport).unwrap();
    Message::from_vec(&reply.packet).unwrap()
}

fn ask(catalog: &Catalog, name: &str, asked: RecordType) -> Message {
    exchange(catalog, &query(name, asked), Transport::Udp)
}

fn data(records: &[Record]) -> String {
    records.iter().map(|record| record.data.to_string()).collect::<Vec<_>>().join(" ")
}
