//! Sends DNS queries to resolvers and to name servers.

use std::fs;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use hickory_proto::op::{Message, MessageType, Query, ResponseCode};
use hickory_proto::rr::{Name, RecordType};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UdpSocket};
use tokio::time::timeout;

use crate::text::list;

pub(crate) const PORT: u16 = 53;

const ATTEMPTS: usize = 3;
const RETRY_AFTER: Duration = Duration::from_millis(1500);
const TCP_TIMEOUT: Duration = Duration::from_secs(5);
/// As many as the C library uses (resolv.conf(5)).
const MAX_RESOLVERS: usize = 3;

pub(crate) struct Question(Message);

impl Question {
    /// A question without recursion, so that the server answers only from its own data.
    pub(crate) fn direct(name: Name, kind: RecordType) -> Self {
        let mut message = Message::query();
        message.add_query(Query::query(name, kind));
        Self(message)
    }

    fn recursive(name: Name, kind: RecordType) -> Self {
        let Self(mut message) = Self::direct(name, kind);
        message.metadata.recursion_desired = true;
        Self(message)
    }

    pub(crate) async fn ask(&self, server: SocketAddr) -> io::Result<Message> {
        let reply = self.over_udp(server).await?;
        if reply.metadata.truncation { self.over_tcp(server).await } else { Ok(reply) }
    }

    pub(crate) async fn over_udp(&self, server: SocketAddr) -> io::Result<Message> {
        let any: IpAddr = if server.is_ipv4() {
            Ipv4Addr::UNSPECIFIED.into()
        } else {
            Ipv6Addr::UNSPECIFIED.into()
        };
        let socket = UdpSocket::bind((any, 0)).await?;
        socket.connect(server).await?;
        let mut packet = vec![0; 4096];
        for _ in 0..ATTEMPTS {
            socket.send(&self.0.to_vec().map_err(io::Error::other)?).await?;
            if let Ok(length) = timeout(RETRY_AFTER, socket.recv(&mut packet)).await {
                return self.read_reply(&packet[..length?]);
            }
        }
        Err(ErrorKind::TimedOut.into())
    }

    pub(crate) async fn over_tcp(&self, server: SocketAddr) -> io::Result<Message> {
        let query = self.0.to_vec().map_err(io::Error::other)?;
        let exchange = async {
            let mut stream = TcpStream::connect(server).await?;
            stream.write_all(&[&(query.len() as u16).to_be_bytes(), &query[..]].concat()).await?;
            let mut packet = vec![0; stream.read_u16().await?.into()];
            stream.read_exact(&mut packet).await?;
            self.read_reply(&packet)
        };
        timeout(TCP_TIMEOUT, exchange).await?
    }

    fn read_reply(&self, packet: &[u8]) -> io::Result<Message> {
        let is_ours = |reply: &Message| {
            reply.metadata.id == self.0.metadata.id
                && reply.metadata.message_type == MessageType::Response
        };
        let reply = Message::from_vec(packet).ok().filter(is_ours);
        reply.ok_or_else(|| io::Error::other("its answer is no DNS reply"))
    }
}

/// Servers that are tried in turn.
pub(crate) struct Resolver(Vec<SocketAddr>);

impl Resolver {
    pub(crate) fn at(address: SocketAddr) -> Self {
        Self(vec![address])
    }

    pub(crate) fn system() -> Self {
        Self::listed_in(&String::from_utf8_lossy(&fs::read("/etc/resolv.conf").unwrap_or_default()))
    }

    /// With none listed, the resolver is on this machine (resolv.conf(5)).
    fn listed_in(text: &str) -> Self {
        let servers = text.lines().filter_map(|line| {
            let mut words = line.split([' ', '\t', '#', ';']).filter(|word| !word.is_empty());
            let address = words.nth(1).filter(|_| line.starts_with("nameserver"))?;
            server_address(address).ok()
        });
        let servers: Vec<_> = servers.take(MAX_RESOLVERS).collect();
        if servers.is_empty() {
            Self::at((Ipv4Addr::LOCALHOST, PORT).into())
        } else {
            Self(servers)
        }
    }

    /// Fails if no resolver replies, or none will resolve for this machine.
    pub(crate) async fn ask(&self, name: &Name, kind: RecordType) -> io::Result<Message> {
        let question = Question::recursive(name.clone(), kind);
        let mut failure = io::Error::other("it does not resolve names for this machine");
        for &server in &self.0 {
            match question.ask(server).await {
                Ok(reply) if reply.metadata.response_code == ResponseCode::Refused => {}
                Ok(reply) if reply.metadata.recursion_available => return Ok(reply),
                Ok(_) => {}
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    /// The name's IPv4 and IPv6 addresses. A query that fails adds none.
    pub(crate) async fn addresses(&self, name: &Name) -> Vec<IpAddr> {
        let (four, six) =
            tokio::join!(self.ask(name, RecordType::A), self.ask(name, RecordType::AAAA));
        let answers = [four, six].into_iter().flatten().flat_map(|reply| reply.answers);
        answers.filter_map(|record| record.data.ip_addr()).collect()
    }
}

impl std::fmt::Display for Resolver {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        let brief = |server: &SocketAddr| {
            if server.port() == PORT { server.ip().to_string() } else { server.to_string() }
        };
        f.write_str(&list(self.0.iter().map(brief)))
    }
}

pub(crate) fn server_address(text: &str) -> Result<SocketAddr, &'static str> {
    let bare = text.strip_prefix('[').and_then(|text| text.strip_suffix(']')).unwrap_or(text);
    let address = text.parse().or_else(|_| bare.parse().map(|ip| SocketAddr::new(ip, PORT)));
    address.map_err(|_| "write an IP address, as in 192.0.2.53, 127.0.0.1:5353 or [::1]:5353")
}

pub(crate) fn name(host: &str) -> io::Result<Name> {
    Name::from_ascii(format!("{}.", host.trim_end_matches('.'))).map_err(io::Error::other)
}

/// A name as operators write it: without the final dot, and in its xn-- form if it is
/// international.
pub(crate) fn display_name(name: &Name) -> String {
    name.to_lowercase().to_ascii().trim_end_matches('.').to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn resolv_conf_is_read_as_the_c_library_reads_it() {
        let text = "# nameserver 192.0.2.1\nsearch example.org\nnameserver\t192.0.2.2 # ours\r\n\
                    nameserver what\nnameserver 2001:db8::3\nnameserver 192.0.2.4;x\nnameserver ::5";
        assert_eq!(Resolver::listed_in(text).to_string(), "192.0.2.2, 2001:db8::3, 192.0.2.4");
        assert_eq!(Resolver::listed_in("options edns0").to_string(), "127.0.0.1");
    }
}
