//! A DNS client that checks the whole answer. dnsperf checks only its code and length.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use hickory_proto::op::{Edns, Message, Query, ResponseCode};
use hickory_proto::rr::{Name, RecordType};
use tokio::net::UdpSocket;
use tokio::time::timeout;

use crate::environment::SITE;
use crate::server::Server;

const HEADER_BYTES: usize = 12;
const TTL: u32 = 20;

#[derive(Clone, Copy)]
pub(crate) enum Site {
    /// One address.
    Direct,
    /// Four proxies.
    Diverted,
}

impl Site {
    /// Returns the site's name in random letter case, as resolvers send it to make answers harder
    /// to forge.
    pub(crate) fn in_random_case(self) -> String {
        let name = match self {
            Self::Direct => SITE,
            Self::Diverted => "crowd.example.test",
        };
        name.chars().map(|it| if rand::random() { it.to_ascii_uppercase() } else { it }).collect()
    }

    fn records(self, server: &Server) -> Vec<(Option<IpAddr>, u32)> {
        let hosts = match self {
            Self::Direct => 1..=1,
            Self::Diverted => 2..=5,
        };
        hosts.map(|host| (Some(server.neighbour(host)), TTL)).collect()
    }
}

/// Asks for the site's addresses once, and returns the length of the right answer.
pub(crate) async fn ask(server: &Server, site: Site) -> Result<usize> {
    let name = site.in_random_case();
    let mut query = Message::query();
    query.add_query(Query::query(Name::from_ascii(&name)?, RecordType::A));
    let question = query.to_vec()?.split_off(HEADER_BYTES);
    query.set_edns(Edns::new());

    let bytes = exchange(server.dns_address(), &query).await?;
    let reply = Message::from_vec(&bytes)?;
    let head = &reply.metadata;
    let mut records: Vec<_> = reply.answers.iter().map(|it| (it.data.ip_addr(), it.ttl)).collect();
    records.sort();
    let is_right = (head.id, head.response_code) == (query.metadata.id, ResponseCode::NoError)
        && head.authoritative
        && records == site.records(server)
        && reply.authorities.is_empty()
        && reply.additionals.is_empty()
        && reply.edns.is_some();
    ensure!(is_right, "the answer for {name} is wrong:\n{reply}");
    ensure!(bytes[HEADER_BYTES..].starts_with(&question), "{name} came back in another case");
    Ok(bytes.len())
}

/// The addresses that `server` gives for any name.
pub(crate) async fn addresses(server: SocketAddr, name: &str) -> Result<Vec<IpAddr>> {
    let mut query = Message::query();
    query.add_query(Query::query(Name::from_ascii(name)?, RecordType::A));
    let answer = Message::from_vec(&exchange(server, &query).await?)?;
    Ok(answer.answers.iter().filter_map(|record| record.data.ip_addr()).collect())
}

async fn exchange(server: SocketAddr, query: &Message) -> Result<Vec<u8>> {
    let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    socket.connect(server).await?;
    socket.send(&query.to_vec()?).await?;
    let mut bytes = Vec::with_capacity(1232);
    let reply = timeout(Duration::from_secs(2), socket.recv_buf(&mut bytes)).await;
    reply.context("no answer came")??;
    Ok(bytes)
}
