//! Accepts visitors' connections, up to what the process has descriptors for.

use std::io::{Read, Write};
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use floodway_http::descriptors::{DescriptorPermit, shares};
use floodway_http::log_throttle::LogThrottle;
use floodway_http::net::tcp::Tcp;
use floodway_http::policy::url::Scheme;
use rustix::net::sockopt;
use tokio::net::{TcpListener, TcpStream};

/// A visitor who has vanished from a quiet event stream or WebSocket is looked for after this.
const KEEPALIVE: Duration = Duration::from_secs(120);
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(50);

const FULL: &[u8] = b"HTTP/1.1 503 Service Unavailable\r\nRetry-After: 10\r\nConnection: close\r\n\
    Content-Type: text/plain\r\nContent-Length: 40\r\n\r\nThis server is full. Please try again.\r\n";

/// One connection's place among the others.
pub(super) type Seat = DescriptorPermit;

pub(crate) struct Admission {
    /// Each connection from another node holds a clone, unless it has a visitor's seat.
    pub(super) peers: Arc<()>,
    /// Each that came after the draining began holds one of this.
    pub(super) latecomers: Arc<()>,
    /// Each response that waits for a slot holds one of this.
    pub(super) queued: Arc<()>,
    /// Every connection is to end once it has finished what it began.
    pub(super) is_draining: AtomicBool,
    complaint: LogThrottle,
}

impl Admission {
    pub(crate) fn new() -> Self {
        let (peers, latecomers, queued, is_draining, complaint) = Default::default();
        Self { peers, latecomers, queued, is_draining, complaint }
    }

    pub(super) fn connections(&self) -> usize {
        shares().visitors.used() + Arc::strong_count(&self.peers) - 1
    }

    /// Whether any connection is left from before the draining began.
    pub(super) fn has_old_connections(&self) -> bool {
        self.connections() > Arc::strong_count(&self.latecomers) - 1
    }

    pub(super) fn is_out_of_slots(&self) -> bool {
        Arc::strong_count(&self.queued) > 1
    }

    pub(super) async fn accept(
        &self,
        listener: &TcpListener,
        scheme: Scheme,
    ) -> (Tcp, IpAddr, Seat) {
        loop {
            match (listener.accept().await, shares().visitors.take()) {
                (Ok((stream, from)), Some(seat)) => {
                    // These fail only on a connection that is gone, as reading it will show.
                    let _ = stream.set_nodelay(true);
                    let _ = sockopt::set_socket_keepalive(&stream, true);
                    let _ = sockopt::set_tcp_keepidle(&stream, KEEPALIVE);
                    return (Tcp(stream), from.ip().to_canonical(), seat);
                }
                (Ok((stream, _)), None) => {
                    let limit = shares().visitors.limit;
                    self.complain(format_args!("all {limit} connections are in use"));
                    if scheme == Scheme::Http {
                        turn_away(stream);
                    }
                }
                (Err(error), _) => {
                    self.complain(format_args!("{error}"));
                    tokio::time::sleep(PAUSE_AFTER_ERROR).await;
                }
            }
        }
    }

    pub(crate) fn complain(&self, cause: std::fmt::Arguments<'_>) {
        if self.complaint.is_due() {
            tracing::warn!(
                "turning visitors away: {cause}; a higher limit on open files allows more"
            );
        }
    }
}

/// Says why, as far as that can be done without waiting.
fn turn_away(stream: TcpStream) {
    if let Ok(mut stream) = stream.into_std() {
        // Closing on an unread request would reset the connection and lose the answer.
        let _ = stream.read(&mut [0; 8 << 10]);
        let _ = stream.write(FULL);
    }
}
