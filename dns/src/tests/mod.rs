//! Questions to the sample pools, and their answers.

pub(crate) mod acme;
mod answers;
mod cookies;
pub(crate) mod diagnostics;
mod exports;
pub(crate) mod packet_cache;
mod packets;
pub(crate) mod rate_limit;
mod regions;
pub(crate) mod sites_in_zones;
mod sockets;
mod syntax;
mod zones;

use std::time::Duration;

use floodway_overlay::event::DnsAnswer;
use hickory_proto::op::{Message, MessageType};
use hickory_proto::rr::rdata::opt::EdnsOption;
use hickory_proto::rr::{Record, RecordType};

use crate::answer::acme::Challenges;
use crate::answer::packet_cache::PacketCache;
use crate::answer::reply::{Reply, Transport};
use crate::checks::sample::*;
use crate::server::Server;
use crate::zone::catalog::Catalog;
use crate::zonefile::{Diagnostic, ZoneFile};

const RATE: usize = crate::answer::rate_limit::DEFAULT_RATE_LIMIT.get() as usize;

fn pool() -> Catalog {
    let sites = [
        site("deep.below.site.test", "192.0.2.2"),
        site("site.test www.site.test", "192.0.2.1 2001:db8::1"),
        site("unwatched.test", ""),
    ];
    Catalog::new(&nodes(), &sites, &[]).unwrap()
}

/// A catalog of these files and the site `www.z.test`.
fn catalog_with(files: &[ZoneFile]) -> Catalog {
    Catalog::new(&nodes(), &[site("www.z.test", "192.0.2.1 2001:db8::1")], files).unwrap()
}

/// The packet of `query` with these EDNS options, each by its code.
fn with_options(mut query: Message, options: &[(u16, &[u8])]) -> Vec<u8> {
    let ours = query.edns.get_or_insert_default().options_mut();
    options.iter().for_each(|&(code, data)| ours.insert(EdnsOption::Unknown(code, data.into())));
    query.to_vec().unwrap()
}

fn exchange(catalog: &Catalog, query: &Message, transport: Transport) -> Message {
    let reply = Reply::to(&query.to_vec().unwrap(), HERE, catalog, &Challenges::default()).unwrap();
    Message::from_vec(&reply.encode(transport).unwrap()).unwrap()
}

fn ask(catalog: &Catalog, name: &str, qtype: RecordType) -> Message {
    exchange(catalog, &query(name, qtype), Transport::Udp)
}

fn data(records: &[Record]) -> String {
    records.iter().map(|record| record.data.to_string()).collect::<Vec<_>>().join(" ")
}

/// A reply on one line: its code, `aa`, and then its three sections, with `.z.test.` left off.
fn summary(catalog: &Catalog, name: &str, qtype: RecordType) -> String {
    let reply = ask(catalog, format!("{name}.z.test").trim_start_matches("@."), qtype);
    let record = |record: &Record| match record.record_type() {
        RecordType::SOA => format!("SOA {}", record.ttl),
        kind @ (RecordType::DNAME | RecordType::DS) => format!("{} {kind}", record.name),
        kind => format!("{} {kind} {}", record.name, record.data),
    };
    let sections = [&reply.answers, &reply.authorities, &reply.additionals]
        .map(|section| section.iter().map(record).collect::<Vec<_>>().join(", "));
    let aa = if reply.authoritative { " aa" } else { "" };
    let line = format!("{:?}{aa}: {}", reply.response_code, sections.join(" | "));
    line.trim_end_matches([' ', '|']).replace(".z.test.", "").replace("  ", " ")
}
