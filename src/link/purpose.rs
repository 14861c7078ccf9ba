//! What a connection is for, and how soon it is closed when the other end is silent.

use std::io;
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::net::TcpStream;

/// How long a control connection may go unacknowledged before it is replaced.
const CONTROL_TIMEOUT: Duration = Duration::from_secs(4);

/// How long a control connection is idle before TCP probes it. A node has two connections with each
/// other node, so frequent probes would outnumber all its messages in a large pool. Membership
/// detects a dead node. The probes only close the connections that the dead node had dialled.
const CONTROL_IDLE: Duration = Duration::from_mins(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// Control messages between nodes. Only the end that dialled sends.
    Control,
    /// HTTP/1.1 between caches.
    Http,
    /// An operator's request in one frame, answered by one or more.
    Command,
    /// The blobs of published releases.
    Files,
    /// Requests to a store node, each answered by one frame.
    Store,
    /// Requests between visitors' peers, for messages and for chunks. Each is answered by one
    /// frame.
    Peer,
}

impl Purpose {
    pub(super) const ALL: [Self; 6] =
        [Self::Control, Self::Http, Self::Command, Self::Files, Self::Store, Self::Peer];

    /// The ALPN name (RFC 7301). It has a version, because pools upgrade one node at a time.
    pub(super) fn alpn(self) -> &'static [u8] {
        match self {
            Self::Control => b"floodway-control/1",
            Self::Http => b"floodway-http/1",
            Self::Command => b"floodway-command/1",
            Self::Files => b"floodway-files/1",
            Self::Store => b"floodway-store/1",
            Self::Peer => b"floodway-peer/1",
        }
    }

    pub(super) fn from_alpn(alpn: &[u8]) -> Option<Self> {
        Self::ALL.into_iter().find(|purpose| purpose.alpn() == alpn)
    }

    /// Makes the kernel close the connection if the other end disappears without closing it.
    pub(super) fn set_keepalive(self, socket: &TcpStream) -> io::Result<()> {
        let socket = SockRef::from(socket);
        let (idle, probe_every) = match self {
            Self::Control => {
                // Only for control connections: this time-out also closes a connection whose reader
                // merely pauses.
                socket.set_tcp_user_timeout(Some(CONTROL_TIMEOUT))?;
                (CONTROL_IDLE, CONTROL_TIMEOUT / 2)
            }
            _ => (Duration::from_secs(10), Duration::from_secs(10)),
        };
        let probes = TcpKeepalive::new().with_time(idle).with_interval(probe_every);
        socket.set_tcp_keepalive(&probes.with_retries(3))
    }
}
