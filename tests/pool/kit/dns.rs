//! Asks a DNS node one question, as a resolver would.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpStream, UdpSocket};

use hickory_proto::op::{Message, Query};
use hickory_proto::rr::{Name, RecordType};

use super::network::DNS_PORT;
use super::node::Node;
use crate::common::wait::DEADLINE;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Transport {
    Udp,
    Tcp,
}

#[track_caller]
pub(super) fn ask(server: SocketAddr, name: &str, kind: RecordType, over: Transport) -> Message {
    let mut query = Message::query();
    query.add_query(Query::query(Name::from_ascii(format!("{name}.")).unwrap(), kind));
    let reply = Message::from_vec(&exchange(server, &query.to_vec().unwrap(), over)).unwrap();
    assert_eq!((reply.metadata.id, &reply.queries), (query.metadata.id, &query.queries));
    reply
}

impl Node {
    /// Sends a packet to the node's DNS port, and returns the reply.
    #[track_caller]
    pub(crate) fn exchange(&self, query: &[u8], over: Transport) -> Vec<u8> {
        exchange((self.ip, DNS_PORT).into(), query, over)
    }
}

#[track_caller]
fn exchange(server: SocketAddr, query: &[u8], over: Transport) -> Vec<u8> {
    let reply = match over {
        Transport::Udp => over_udp(server, query),
        Transport::Tcp => over_tcp(server, query),
    };
    reply.expect("the DNS node did not answer")
}

fn over_udp(server: SocketAddr, query: &[u8]) -> io::Result<Vec<u8>> {
    let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?;
    socket.connect(server)?;
    socket.set_read_timeout(Some(DEADLINE))?;
    socket.send(query)?;
    let mut reply = [0; 4096];
    let length = socket.recv(&mut reply)?;
    Ok(reply[..length].into())
}

/// Each message follows its length (RFC 1035 §4.2.2).
fn over_tcp(server: SocketAddr, query: &[u8]) -> io::Result<Vec<u8>> {
    let mut stream = TcpStream::connect_timeout(&server, DEADLINE)?;
    stream.set_read_timeout(Some(DEADLINE))?;
    let mut length = u16::try_from(query.len()).unwrap().to_be_bytes();
    stream.write_all(&[&length, query].concat())?;
    stream.read_exact(&mut length)?;
    let mut reply = vec![0; u16::from_be_bytes(length).into()];
    stream.read_exact(&mut reply)?;
    Ok(reply)
}
