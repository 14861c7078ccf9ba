//! Accepts connections, up to what the process has descriptors and memory for.

use std::io::{Read, Write};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use floodway_http::descriptors::{DescriptorPermit, quotas};
use floodway_http::net::drain::{Drain, OpenConnection};
use floodway_http::net::tcp::{MAX_UNSENT, Tcp};
use floodway_http::policy::url::Scheme;
use rustix::net::sockopt;
use socket2::SockRef;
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

/// A visitor's connection, just accepted.
pub(super) struct Arrival {
    pub stream: Tcp,
    pub address: IpAddr,
    pub permit: ConnectionPermit,
    pub open: OpenConnection,
}

/// Connections inherit these from their listener. None can fail on a TCP socket.
pub(super) fn set_options(listener: &TcpListener) {
    let _ = sockopt::set_tcp_nodelay(listener, true);
    let _ = sockopt::set_socket_keepalive(listener, true);
    let _ = sockopt::set_tcp_keepidle(listener, KEEPALIVE);
    let _ = SockRef::from(listener).set_tcp_notsent_lowat(MAX_UNSENT);
}

pub(super) async fn accept(
    listener: &TcpListener,
    drain: &Arc<Drain>,
    scheme: Scheme,
    shortage_log: &ShortageLog,
) -> Arrival {
    loop {
        match (drain.accept(listener).await, quotas().visitors.take()) {
            (Ok((stream, from, open)), Some(permit)) => {
                let (stream, address) = (Tcp(stream), from.ip().to_canonical());
                return Arrival { stream, address, permit, open };
            }
            (Ok((stream, ..)), None) => {
                let limit = quotas().visitors.limit;
                shortage_log.warn(format_args!("all {limit} connections are in use"));
                if scheme == Scheme::Http {
                    turn_away(stream);
                }
            }
            (Err(error), _) => {
                shortage_log.warn(format_args!("{error}"));
                tokio::time::sleep(PAUSE_AFTER_ERROR).await;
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
