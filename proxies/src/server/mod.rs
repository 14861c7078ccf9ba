//! Takes connections from visitors and from other nodes, and speaks HTTP on them.
//!
//! - This file runs each connection, and `exchange` each request on it.
//! - `connections` accepts them, and `timeouts` closes those that are idle or too slow.
//! - `tls` and `session_tickets` are the handshake. `http1` runs HTTP/1, and `multiplex` HTTP/2.
//! - `tunnel` takes the purges that come by `CONNECT`.
//! - `socket` notes what passes, with the help of `frames` for HTTP/2.

mod connections;
mod exchange;
mod frames;
pub(crate) mod http1;
mod multiplex;
mod session_tickets;
mod socket;
mod timeouts;
mod tls;
mod tunnel;

use std::net::IpAddr;
use std::os::fd::AsRawFd;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use floodway_http::body::min_rate::CHECK_INTERVAL;
use floodway_http::descriptors::quotas;
use floodway_http::net::Stream;
use floodway_http::net::drain::{Drain, OpenConnection};
use floodway_http::net::tcp::Tcp;
use floodway_http::policy::url::Scheme;
use floodway_http::tls::H2;
use floodway_overlay::names::NodeId;
use floodway_overlay::ticket_keys::TicketKeyRing;
use hyper::server::conn::http2;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use prometheus::IntCounter;
use socket2::SockRef;
use tokio::net::TcpListener;
use tokio::time::{Instant, MissedTickBehavior, interval_at, timeout};
use tokio_rustls::server::TlsStream;

use self::connections::{Arrival, ConnectionPermit};
use self::exchange::Connection;
use self::multiplex::Multiplexed;
use self::session_tickets::Ticketer;
use self::socket::Socket;
pub use self::timeouts::BROWSER_DNS_CACHE;
use self::timeouts::{Action, Activity, HEAD_TIME, Timeouts};
use crate::egress::Egress;
use crate::metrics::ShortageLog;
use crate::metrics::access_log::AccessLogger;
use crate::pipeline::Pipeline;
use crate::site::Sites;

/// The request line and all fields. Browsers' largest, full of cookies, are a quarter of this.
const MAX_HEAD: usize = 64 << 10;
const MAX_STREAMS: u32 = 128;
/// Streams that a visitor may open and reset before they are even looked at (CVE-2023-44487).
const MAX_PENDING_RESETS: usize = 128;
/// What an HTTP/2 connection may upload before it is read.
const UPLOAD_WINDOW: u32 = 256 << 10;
/// What one HTTP/2 stream may have waiting to be sent.
const SEND_BUFFER: usize = 64 << 10;

/// What a socket takes before it can send it, on a node with an uplink, where slow visitors' turns would go into buffers.
const MAX_UNSENT_WHEN_PACED: u32 = 16 << 10;

/// Who is at the other end of a connection.
#[derive(Clone, Copy)]
enum Remote {
    Visitor { address: IpAddr, scheme: Scheme },
    Node,
}

/// Serves the connections of visitors and of other nodes.
pub struct Server {
    /// This node, as `Cache-Status` names it.
    node: NodeId,
    sites: Arc<Sites>,
    pipeline: Pipeline,
    egress: Arc<Egress>,
    access_log: Arc<AccessLogger>,
    unknown_site_refusals: IntCounter,
    shortage_log: Arc<ShortageLog>,
    ticketer: Arc<Ticketer>,
}

impl Server {
    pub(crate) fn new(
        node: NodeId,
        sites: Arc<Sites>,
        pipeline: Pipeline,
        egress: Arc<Egress>,
        access_log: Arc<AccessLogger>,
        shortage_log: Arc<ShortageLog>,
        unknown_site_refusals: IntCounter,
    ) -> Self {
        Self {
            node,
            sites,
            pipeline,
            egress,
            access_log,
            unknown_site_refusals,
            shortage_log,
            ticketer: Arc::default(),
        }
    }

    /// Replaces all the keys that this node has for TLS session tickets.
    pub fn set_ticket_keys(&self, ring: &TicketKeyRing) {
        self.ticketer.set(ring);
    }

    /// Serves visitors over plain HTTP/1.1, for as long as the future lives.
    pub async fn serve_http(self: Arc<Self>, listener: TcpListener, drain: Arc<Drain>) {
        connections::set_options(&listener);
        loop {
            let Arrival { stream, address, permit, open } =
                self.accept(&listener, &drain, Scheme::Http).await;
            let remote = Remote::Visitor { address, scheme: Scheme::Http };
            tokio::spawn(self.clone().serve_http1(Socket::plain(stream, permit), remote, open));
        }
    }

    /// Serves visitors over TLS, with HTTP/2 if they offer it.
    pub async fn serve_https(self: Arc<Self>, listener: TcpListener, drain: Arc<Drain>) {
        connections::set_options(&listener);
        let acceptor = tls::Acceptor::new(&self.sites, &self.ticketer, tls::ALL_PROTOCOLS);
        loop {
            let Arrival { stream, address, permit, open } =
                self.accept(&listener, &drain, Scheme::Https).await;
            let (server, handshake) = (self.clone(), acceptor.clone().accept(stream));
            tokio::spawn(async move {
                let Ok(Ok(stream)) = timeout(HEAD_TIME, Box::pin(handshake)).await else { return };
                let remote = Remote::Visitor { address, scheme: Scheme::Https };
                if stream.get_ref().1.alpn_protocol() == Some(H2) {
                    server.serve_http2(stream, permit, remote, open).await;
                } else {
                    server.serve_http1(Socket::new(stream, permit), remote, open).await;
                }
            });
        }
    }

    /// Serves a connection from another node. Once `dismissed` resolves, it takes no new request.
    pub async fn serve_node(
        self: Arc<Self>,
        stream: impl Stream + AsRawFd,
        open: OpenConnection,
        dismissed: impl Future,
    ) {
        let Some(permit) = quotas().nodes.take().or_else(|| quotas().visitors.take()) else {
            return self.shortage_log.warn(format_args!("there is no room for another node"));
        };
        let socket = Socket::new(stream, permit);
        let activity = socket.activity().clone();
        let mut serving = pin!(self.serve_http1(socket, Remote::Node, open));
        tokio::select! {
            () = &mut serving => return,
            _ = dismissed => activity.dismissed.store(true, Relaxed),
        }
        serving.await;
    }

    async fn accept(&self, listener: &TcpListener, drain: &Arc<Drain>, scheme: Scheme) -> Arrival {
        let arrival = connections::accept(listener, drain, scheme, &self.shortage_log).await;
        if self.egress.has_uplink() {
            let _ = SockRef::from(&arrival.stream.0).set_tcp_notsent_lowat(MAX_UNSENT_WHEN_PACED);
        }
        arrival
    }

    async fn serve_http1(
        self: Arc<Self>,
        socket: Socket<impl Stream>,
        remote: Remote,
        open: OpenConnection,
    ) {
        let activity = socket.activity().clone();
        let drain = open.drain().clone();
        let handler =
            Arc::new(Connection { server: self, remote, activity: activity.clone(), drain });
        let (connection, timeouts) = (pin!(http1::serve(socket, handler)), Timeouts::default());
        supervise(connection, |_| activity.is_shut.store(true, Relaxed), timeouts, &activity, open)
            .await;
    }

    async fn serve_http2(
        self: Arc<Self>,
        stream: TlsStream<Tcp>,
        permit: ConnectionPermit,
        remote: Remote,
        open: OpenConnection,
    ) {
        let activity = Arc::<Activity>::default();
        let drain = open.drain().clone();
        let handler =
            Arc::new(Connection { server: self, remote, activity: activity.clone(), drain });
        let service = service_fn(move |request| handler.clone().exchange(request));
        let task = Multiplexed::new(stream, |stream, executor| {
            let socket = Socket::multiplexed(activity.clone(), stream, permit);
            http2::Builder::new(executor)
                .max_header_list_size(MAX_HEAD as u32)
                .max_concurrent_streams(MAX_STREAMS)
                .max_pending_accept_reset_streams(MAX_PENDING_RESETS)
                .initial_connection_window_size(UPLOAD_WINDOW)
                .initial_stream_window_size(UPLOAD_WINDOW)
                .max_send_buf_size(SEND_BUFFER)
                .serve_connection(TokioIo::new(socket), service)
        });
        let timeouts = Timeouts::multiplexed();
        supervise(
            pin!(task),
            |mut task| task.connection().graceful_shutdown(),
            timeouts,
            &activity,
            open,
        )
        .await;
    }
}

/// Runs a connection until it ends or times out.
async fn supervise<C: Future>(
    mut connection: Pin<&mut C>,
    close_gracefully: impl Fn(Pin<&mut C>),
    mut timeouts: Timeouts,
    activity: &Activity,
    open: OpenConnection,
) {
    let mut ticks = interval_at(Instant::now() + CHECK_INTERVAL, CHECK_INTERVAL);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        tokio::select! {
            biased;
            _ = &mut connection => break,
            _ = ticks.tick() => {}
        }
        let is_draining = open.drain().has_begun();
        if is_draining && activity.has_only_endless_responses() {
            open.exempt();
        }
        match timeouts.tick(activity.observe(is_draining)) {
            Action::Keep => {}
            Action::CloseAfterNextResponse => activity.is_closing.store(true, Relaxed),
            Action::CloseGracefully => close_gracefully(connection.as_mut()),
            Action::Send408 => activity.is_head_given_up.store(true, Relaxed),
            Action::Abort => {
                activity.abort();
                break;
            }
        }
    }
    activity.end();
}
