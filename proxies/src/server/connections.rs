//! Accepts connections, up to what the process has descriptors for, and counts them.

use std::io::{Read, Write};
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use floodway_http::descriptors::{DescriptorPermit, quotas};
use floodway_http::net::tcp::Tcp;
use floodway_http::policy::url::Scheme;
use rustix::net::sockopt;
use tokio::net::{TcpListener, TcpStream};

use crate::metrics::ShortageLog;

/// After this long without traffic, TCP checks that the visitor of an event stream or a WebSocket
/// is still there.
const KEEPALIVE: Duration = Duration::from_secs(120);
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(50);

const FULL: &[u8] = b"HTTP/1.1 503 Service Unavailable\r\nRetry-After: 10\r\nConnection: close\r\n\
    Content-Type: text/plain\r\nContent-Length: 40\r\n\r\nThis server is full. Please try again.\r\n";

/// The right to have one connection open.
pub(super) type ConnectionPermit = DescriptorPermit;

pub(super) struct Connections {
    /// Connections from other nodes, except those that have a visitor's permit.
    pub from_nodes: Count,
    /// Connections from other nodes that came after draining began.
    pub late: Count,
    /// Every connection is to close once it has finished its present requests.
    pub is_draining: AtomicBool,
    pub shortage_log: Arc<ShortageLog>,
}

/// Counts the guards that are alive.
#[derive(Default)]
pub(super) struct Count(Arc<()>);

impl Count {
    pub(super) fn guard(&self) -> Arc<()> {
        self.0.clone()
    }

    fn get(&self) -> usize {
        Arc::strong_count(&self.0) - 1
    }
}

impl Connections {
    pub(super) fn new(shortage_log: Arc<ShortageLog>) -> Self {
        let (from_nodes, late, is_draining) = Default::default();
        Self { from_nodes, late, is_draining, shortage_log }
    }

    pub(super) fn count(&self) -> usize {
        quotas().visitors.used() + self.from_nodes.get()
    }

    /// Whether any connection is left from before draining began.
    pub(super) fn has_old_connections(&self) -> bool {
        self.count() > self.late.get()
    }

    pub(super) async fn accept(
        &self,
        listener: &TcpListener,
        scheme: Scheme,
    ) -> (Tcp, IpAddr, ConnectionPermit) {
        loop {
            match (listener.accept().await, quotas().visitors.take()) {
                (Ok((stream, from)), Some(permit)) => {
                    // These fail only on a connection that is gone, as reading it will show.
                    let _ = stream.set_nodelay(true);
                    let _ = sockopt::set_socket_keepalive(&stream, true);
                    let _ = sockopt::set_tcp_keepidle(&stream, KEEPALIVE);
                    return (Tcp(stream), from.ip().to_canonical(), permit);
                }
                (Ok((stream, _)), None) => {
                    let limit = quotas().visitors.limit;
                    self.shortage_log.warn(format_args!("all {limit} connections are in use"));
                    if scheme == Scheme::Http {
                        turn_away(stream);
                    }
                }
                (Err(error), _) => {
                    self.shortage_log.warn(format_args!("{error}"));
                    tokio::time::sleep(PAUSE_AFTER_ERROR).await;
                }
            }
        }
    }
}

/// Sends a 503, if that can be done without waiting.
fn turn_away(stream: TcpStream) {
    if let Ok(mut stream) = stream.into_std() {
        // Closing on an unread request would reset the connection and lose the answer.
        let _ = stream.read(&mut [0; 8 << 10]);
        let _ = stream.write(FULL);
    }
}
