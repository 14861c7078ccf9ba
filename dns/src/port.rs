//! A UDP socket that replies from the address that was asked (RFC 2181 section 4.1).
//!
//! Bound to a wildcard, a socket sends from whichever address the route prefers, and a resolver
//! that asked another throws the reply away.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::SocketAddr;
use std::os::fd::AsRawFd;

use nix::libc::{in_pktinfo, in6_pktinfo};
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt,
    sockopt,
};
use tokio::io::Interest;
use tokio::net::UdpSocket;

#[derive(Debug)]
pub struct UdpPort(UdpSocket);

/// Who sent a packet, and to which of our addresses.
pub(crate) struct Ends {
    pub(crate) client: SocketAddr,
    /// Known only on a wildcard, where it is needed.
    asked: Option<Asked>,
}

enum Asked {
    V4(in_pktinfo),
    V6(in6_pktinfo),
}

/// Room for either kind of packet information, aligned as control messages are.
#[repr(align(8))]
struct Control([u8; 64]);

impl UdpPort {
    pub fn new(socket: UdpSocket) -> io::Result<Self> {
        match socket.local_addr()? {
            address if !address.ip().is_unspecified() => {}
            SocketAddr::V4(_) => setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?,
            SocketAddr::V6(_) => setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?,
        }
        Ok(Self(socket))
    }

    pub(crate) async fn receive(&self, packet: &mut [u8]) -> io::Result<(usize, Ends)> {
        let receive = || {
            let (mut parts, mut control) = ([IoSliceMut::new(packet)], Control([0; 64]));
            let (socket, control) = (self.0.as_raw_fd(), Some(&mut control.0[..]));
            let message = recvmsg(socket, &mut parts, control, MsgFlags::empty())?;
            let client = message.address.and_then(internet).ok_or(io::ErrorKind::InvalidData)?;
            Ok((message.bytes, Ends { client, asked: message.cmsgs()?.find_map(Asked::of) }))
        };
        self.0.async_io(Interest::READABLE, receive).await
    }

    pub(crate) async fn send(&self, packet: &[u8], ends: &Ends) -> io::Result<()> {
        let send = || {
            let source = ends.asked.as_ref().map(|asked| match asked {
                Asked::V4(info) => ControlMessage::Ipv4PacketInfo(info),
                Asked::V6(info) => ControlMessage::Ipv6PacketInfo(info),
            });
            let (parts, client) = ([IoSlice::new(packet)], SockaddrStorage::from(ends.client));
            let socket = self.0.as_raw_fd();
            sendmsg(socket, &parts, source.as_slice(), MsgFlags::empty(), Some(&client))?;
            Ok(())
        };
        self.0.async_io(Interest::WRITABLE, send).await
    }
}

impl Asked {
    /// The interface is left to the route, since a reply need not leave the way its query came.
    /// The kernel sends nothing from a broadcast address, so a query to one gets no reply.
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

fn internet(address: SockaddrStorage) -> Option<SocketAddr> {
    let v4 = address.as_sockaddr_in().map(|&v4| v4.into());
    v4.or_else(|| address.as_sockaddr_in6().map(|&v6| v6.into()))
}
