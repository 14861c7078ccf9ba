//! Small pools and zones to ask questions of.

use std::io::ErrorKind;
use std::net::{IpAddr, Ipv4Addr};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use floodway_overlay::event::DnsAnswer;
use hickory_proto::op::{Message, MessageType, OpCode, Query};
use hickory_proto::rr::{Name, RecordType};

use crate::answer::packet_cache::PacketCache;
use crate::server::Server;
use crate::zone::catalog::{Catalog, Node, Site};
use crate::zonefile::{Diagnostic, ZoneFile};

/// A client address that the rate limit does not apply to.
pub(crate) const LOOPBACK: &str = "127.0.0.1";
pub(crate) const HERE: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);

/// Three lines that start a zone file.
pub(crate) const HEAD: &str = "$ORIGIN z.test.\n$TTL 1h\n@ SOA ns1 admin 7 2h 30m 2w 5m\n";

pub(crate) fn ips(addresses: &str) -> Vec<IpAddr> {
    addresses.split_whitespace().map(|ip| ip.parse().unwrap()).collect()
}

/// A node whose name starts with `ns` is a name server.
pub(crate) fn node(id: &str, addresses: &str) -> Node {
    Node { id: id.parse().unwrap(), addresses: ips(addresses), name_server: id.starts_with("ns") }
}

/// The first of `names` is the site's, and the rest are aliases.
pub(crate) fn site(names: &str, direct: &str) -> Site {
    let mut names = names.split_whitespace().map(|name| name.parse().unwrap());
    let name = names.next().unwrap();
    Site { name, aliases: names.collect(), direct: ips(direct), ttl: Duration::from_secs(20) }
}

pub(crate) fn nodes() -> [Node; 5] {
    [
        node("ns2", "192.0.2.54"),
        node("ns1", "192.0.2.53 2001:db8::53"),
        node("four", "192.0.2.4"),
        node("six", "2001:db8::6"),
        node("both", "192.0.2.10 2001:db8::10"),
    ]
}

/// Reads the first of `files`, which may include the others.
pub(crate) fn parse_among(files: &[(&str, &str)]) -> Result<ZoneFile, Diagnostic> {
    let mut open = |path: &Path| {
        let file = files.iter().find(|(name, _)| path == Path::new(name));
        file.map(|&(_, text)| text.to_owned()).ok_or_else(|| ErrorKind::NotFound.into())
    };
    ZoneFile::parse(Path::new(files[0].0), files[0].1, &mut open)
}

pub(crate) fn parse(text: &str) -> Result<ZoneFile, Diagnostic> {
    parse_among(&[("z.zone", text)])
}

/// `z.test`, with these lines from the fourth on.
pub(crate) fn zone(lines: &str) -> ZoneFile {
    parse(&format!("{HEAD}{lines}")).unwrap()
}

/// A pool whose proxies have one family, both, or several addresses in one. The CNAME chain from
/// `far` to the site is so long that eight IPv6 addresses do not fit in 512 bytes.
pub(crate) fn varied_catalog(version: u8) -> Arc<Catalog> {
    let proxy = |n| match n % 4 {
        0 => node(&format!("p{n}"), &format!("192.0.2.{n}")),
        1 => node(&format!("p{n}"), &format!("2001:db8::{n}")),
        2 => node(&format!("p{n}"), &format!("192.0.2.{n} 2001:db8::{n}")),
        _ => node(&format!("p{n}"), &format!("192.0.2.{n} 192.0.2.1{n} 2001:db8::{n}")),
    };
    let nodes: Vec<_> = (0..14).map(proxy).chain([node("ns1", "192.0.2.53")]).collect();
    let (long, text) = (["a", "b", "c"].map(|label| label.repeat(60)).join("."), "t".repeat(250));
    let file = zone(&format!(
        "@ MX 1 Mail\nmail A 192.0.2.{version}\nwww HTTPS 1 . alpn=h2\nlink CNAME www\n\
         far CNAME {long}.x\n{long}.x CNAME {long}.y\n{long}.y CNAME www\n\
         big TXT {text} {text} {text}\nchild NS ns.child\nns.child A 192.0.2.9\n\
         *.all CNAME link\nto DNAME z.test.\n_acme-challenge.www TXT theirs"
    ));
    let sites = [site("www.z.test", "192.0.2.1 2001:db8::1"), site("bare.test alias.test", "")];
    Arc::new(Catalog::new(&nodes, &sites, &[file]).unwrap())
}

#[cfg(test)]
pub(crate) fn divert(catalog: &Catalog, site: &str, proxies: &str) {
    let proxies = proxies.split_whitespace().map(|id| id.parse().unwrap()).collect();
    catalog.set(&site.parse().unwrap(), &DnsAnswer::Proxies(proxies));
}

pub(crate) fn divert_by_region(catalog: &Catalog, anywhere: &str, regions: &[(&str, &str)]) {
    let ids = |proxies: &str| proxies.split(' ').map(|id| id.parse().unwrap()).collect();
    let by_region = regions.iter().map(|(name, proxies)| (name.parse().unwrap(), ids(proxies)));
    let site = "www.z.test".parse().unwrap();
    catalog.set_by_region(&site, &DnsAnswer::Proxies(ids(anywhere)), &by_region.collect());
}

pub(crate) fn query(name: &str, qtype: RecordType) -> Message {
    let mut query = Message::new(7, MessageType::Query, OpCode::Query);
    query.add_query(Query::query(Name::from_ascii(format!("{name}.")).unwrap(), qtype));
    query
}

/// Returns what the server would send over UDP. No socket is used.
pub(crate) fn over_udp(
    server: &Server,
    cache: &mut PacketCache,
    packet: &[u8],
    client: &str,
) -> Option<Vec<u8>> {
    let mut reply = b"left from the last batch".to_vec();
    server.reply_over_udp(packet, ips(client)[0], cache, &mut reply);
    Some(reply).filter(|reply| !reply.is_empty())
}
