//! A UDP socket that carries packets in batches, and replies from the address that was asked.
//!
//! A socket that is bound to a wildcard address sends from the address that the route prefers. A
//! resolver that asked another address would discard the reply (RFC 2181 section 4.1).

use std::io::{self, ErrorKind, IoSlice, IoSliceMut};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use nix::cmsg_space;
use nix::errno::Errno;
use nix::libc::{in_pktinfo, in6_pktinfo};
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, MultiHeaders, SockaddrStorage, recvmmsg,
    sendmmsg, setsockopt, sockopt,
};
use tracing::debug;

/// The most queries that one system call receives.
pub(crate) const BATCH: usize = 64;

/// Far longer than any real query. A longer packet is cut off, and then reads as malformed.
const MAX_QUERY: usize = 4096;

/// Bytes of queries that may wait in the kernel, if `net.core.rmem_max` allows so many.
const RECEIVE_BUFFER: usize = 1 << 20;

/// How soon a thread that waits for a query sees that the port is closed. Shutting the socket down
/// would wake it at once, but would also ruin the socket for the process that inherits it.
const RECEIVE_TIMEOUT: Duration = Duration::from_millis(100);

#[derive(Debug)]
pub struct UdpPort {
    socket: UdpSocket,
    is_wildcard: bool,
    is_closed: AtomicBool,
}

/// Queries that were received together, and their replies. The buffers are reused.
pub(crate) struct Batch {
    queries: Vec<u8>,
    received: Vec<QueryMeta>,
    replies: [Vec<u8>; BATCH],
    /// The replies are sent with the headers that received the queries. Those have exactly the room
    /// for a source address, and their address fields are initialised, which nix assumes even when
    /// it sends.
    headers: MultiHeaders<SockaddrStorage>,
}

struct QueryMeta {
    len: usize,
    client: SocketAddr,
    /// Set only on a wildcard socket. No other socket needs it.
    destination: Option<Destination>,
}

/// The local address that a query was sent to.
#[derive(PartialEq)]
enum Destination {
    V4(in_pktinfo),
    V6(in6_pktinfo),
}

impl Batch {
    pub(crate) fn new() -> Self {
        Self {
            queries: vec![0; BATCH * MAX_QUERY],
            received: Vec::new(),
            replies: [const { Vec::new() }; BATCH],
            headers: MultiHeaders::preallocate(0, None),
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.received.len()
    }

    pub(crate) fn is_full(&self) -> bool {
        self.len() == BATCH
    }

    /// Returns each query with its sender and the buffer for its reply. An empty reply is not sent.
    pub(crate) fn exchanges(&mut self) -> impl Iterator<Item = (&[u8], IpAddr, &mut Vec<u8>)> {
        let all = self.received.iter().zip(self.queries.chunks(MAX_QUERY)).zip(&mut self.replies);
        all.map(|((meta, query), reply)| (&query[..meta.len], meta.client.ip(), reply))
    }
}

impl UdpPort {
    pub fn new(socket: UdpSocket) -> io::Result<Self> {
        let address = socket.local_addr()?;
        let is_wildcard = address.ip().is_unspecified();
        match address {
            _ if !is_wildcard => {}
            SocketAddr::V4(_) => setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?,
            SocketAddr::V6(_) => setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?,
        }
        setsockopt(&socket, sockopt::RcvBuf, &RECEIVE_BUFFER)?;
        socket.set_nonblocking(false)?;
        socket.set_read_timeout(Some(RECEIVE_TIMEOUT))?;
        Ok(Self { socket, is_wildcard, is_closed: AtomicBool::new(false) })
    }

    /// Waits for one query, and also takes those queued behind it. After a short wait, the batch
    /// may be empty.
    pub(crate) fn receive(&self, batch: &mut Batch) -> io::Result<()> {
        batch.received.clear();
        // The headers are made anew, since the kernel shortens the lengths in them and nix does not
        // restore those.
        let control = self.is_wildcard.then(|| cmsg_space!(in6_pktinfo));
        batch.headers = MultiHeaders::preallocate(BATCH, control);
        let buffers = batch.queries.chunks_mut(MAX_QUERY);
        let mut slices: Vec<_> = buffers.map(|buffer| [IoSliceMut::new(buffer)]).collect();
        let (socket, flags) = (self.socket.as_raw_fd(), MsgFlags::MSG_WAITFORONE);
        let messages = match recvmmsg(socket, &mut batch.headers, &mut slices, flags, None) {
            Err(Errno::EAGAIN | Errno::EINTR) => return Ok(()),
            messages => messages?,
        };
        for message in messages {
            let client = message.address.and_then(to_socket_addr).ok_or(ErrorKind::InvalidData)?;
            let destination = message.cmsgs()?.find_map(Destination::of);
            if destination.is_some() != self.is_wildcard {
                return Err(ErrorKind::InvalidData.into());
            }
            batch.received.push(QueryMeta { len: message.bytes, client, destination });
        }
        Ok(())
    }

    /// Sends the replies. If the kernel refuses one (with no route, say), the others are still
    /// sent.
    pub(crate) fn send(&self, batch: &mut Batch) {
        let mut replies = Vec::with_capacity(batch.len());
        let all = batch.received.iter().zip(batch.replies.iter().map(Vec::as_slice));
        replies.extend(all.filter(|(_, reply)| !reply.is_empty()));
        // nix gives all the packets of one call the same source.
        for mut unsent in
            replies.chunk_by(|(one, _), (next, _)| one.destination == next.destination)
        {
            while let Some((QueryMeta { client, destination, .. }, _)) = unsent.first() {
                match self.send_from(destination.as_ref(), unsent, &mut batch.headers) {
                    Ok(count) => unsent = &unsent[count..],
                    Err(Errno::EINTR) => {}
                    Err(error) => {
                        debug!(%client, %error, "cannot send a DNS reply");
                        unsent = &unsent[1..];
                    }
                }
            }
        }
    }

    /// Returns how many replies were sent before the first failure, or an error if none was sent.
    fn send_from(
        &self,
        destination: Option<&Destination>,
        replies: &[(&QueryMeta, &[u8])],
        headers: &mut MultiHeaders<SockaddrStorage>,
    ) -> nix::Result<usize> {
        let source = destination.map(|destination| match destination {
            Destination::V4(info) => ControlMessage::Ipv4PacketInfo(info),
            Destination::V6(info) => ControlMessage::Ipv6PacketInfo(info),
        });
        let slices: Vec<_> = replies.iter().map(|(_, reply)| [IoSlice::new(reply)]).collect();
        let clients: Vec<_> = replies.iter().map(|(from, _)| Some(from.client.into())).collect();
        let socket = self.socket.as_raw_fd();
        Ok(sendmmsg(socket, headers, &slices, clients, source.as_slice(), MsgFlags::empty())?
            .count())
    }

    pub(crate) fn close(&self) {
        self.is_closed.store(true, Ordering::Release);
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.is_closed.load(Ordering::Acquire)
    }
}

impl Destination {
    /// The route chooses the interface, since a reply need not leave where its query came in. The
    /// kernel sends nothing from a broadcast address, so a broadcast query gets no reply.
    fn of(message: ControlMessageOwned) -> Option<Self> {
        match message {
            ControlMessageOwned::Ipv4PacketInfo(info) => {
                Some(Self::V4(in_pktinfo { ipi_ifindex: 0, ipi_spec_dst: info.ipi_addr, ..info }))
            }
            ControlMessageOwned::Ipv6PacketInfo(info) => {
                Some(Self::V6(in6_pktinfo { ipi6_ifindex: 0, ..info }))
            }
            _ => None,
        }
    }
}

fn to_socket_addr(address: SockaddrStorage) -> Option<SocketAddr> {
    let v4 = address.as_sockaddr_in().map(|&v4| v4.into());
    v4.or_else(|| address.as_sockaddr_in6().map(|&v6| v6.into()))
}
