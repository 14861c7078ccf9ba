//! What a connection is for, and how soon it gives up on a silent peer.

use std::io;
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::net::TcpStream;

/// How long a control connection may go unacknowledged before it is replaced.
const CONTROL_PATIENCE: Duration = Duration::from_secs(4);

/// How long a control connection is idle before it is probed. A node has two for each peer, so
/// quick probes would outnumber all its messages in a large pool. Membership finds a dead peer, and
/// these only clear away the connections that it had dialled.
const CONTROL_IDLE: Duration = Duration::from_mins(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// Frames between nodes, from the dialler only.
    Control,
    /// HTTP/1.1 between caches.
    Http,
    /// An operator's request in one frame, answered by one or more.
    Command,
    /// The files of releases.
    Files,
    /// Requests to a store node, each answered by one frame.
    Store,
    /// The same between peers, of their messages and their chunks.
    Peer,
}

impl Purpose {
    pub(super) const ALL: [Self; 6] =
        [Self::Control, Self::Http, Self::Command, Self::Files, Self::Store, Self::Peer];

    /// The ALPN name (RFC 7301). It has a version, because pools upgrade one node at a time.
    pub(super) fn protocol(self) -> &'static [u8] {
        match self {
            Self::Control => b"floodway-control/1",
            Self::Http => b"floodway-http/1",
            Self::Command => b"floodway-command/1",
            Self::Files => b"floodway-files/1",
            Self::Store => b"floodway-store/1",
            Self::Peer => b"floodway-peer/1",
        }
    }

    pub(super) fn of(protocol: &[u8]) -> Option<Self> {
        Self::ALL.into_iter().find(|purpose| purpose.protocol() == protocol)
    }

    /// Has the kernel end the connection if its peer vanishes without a word.
    pub(super) fn watch(self, socket: &TcpStream) -> io::Result<()> {
        let socket = SockRef::from(socket);
        let (idle, probe_every) = match self {
            Self::Control => {
                // Only here: the time-out also ends a connection whose reader merely pauses.
                socket.set_tcp_user_timeout(Some(CONTROL_PATIENCE))?;
                (CONTROL_IDLE, CONTROL_PATIENCE / 2)
            }
            _ => (Duration::from_secs(10), Duration::from_secs(10)),
        };
        let probes = TcpKeepalive::new().with_time(idle).with_interval(probe_every);
        socket.set_tcp_keepalive(&probes.with_retries(3))
    }
}
