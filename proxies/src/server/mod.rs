//! Takes connections from visitors and from other nodes, and speaks HTTP on them.
//!
//! - This file runs each connection, and `exchange` each request on it.
//! - `connections` accepts and counts them, and `timeouts` closes those that are idle or too slow.
//! - `tls` and `session_tickets` are the handshake, and `multiplex` runs HTTP/2.
//! - `tunnel` takes the purges that come by `CONNECT`.
//! - `socket` notes what passes, with the help of `head` for HTTP/1 and `frames` for HTTP/2.

mod connections;
mod exchange;
mod frames;
mod head;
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
use std::time::Duration;

use floodway_http::body::min_rate::CHECK_INTERVAL;
use floodway_http::descriptors::quotas;
use floodway_http::net::Stream;
use floodway_http::net::tcp::Tcp;
use floodway_http::net::yield_before_write::YieldBeforeWrite;
use floodway_http::policy::url::Scheme;
use floodway_http::tls::H2;
use floodway_overlay::names::NodeId;
use floodway_overlay::ticket_keys::TicketKeyRing;
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use prometheus::IntCounter;
use socket2::SockRef;
use tokio::net::TcpListener;
use tokio::time::{Instant, MissedTickBehavior, interval_at, sleep, timeout};
use tokio_rustls::server::TlsStream;

use self::connections::{ConnectionPermit, Connections};
use self::exchange::Connection;
use self::multiplex::Multiplexed;
use self::session_tickets::Ticketer;
use self::socket::Socket;
use self::timeouts::{Action, Activity, HEAD_TIME, Timeouts};
use crate::egress::Egress;
use crate::metrics::ShortageLog;
use crate::metrics::access_log::AccessLogger;
use crate::pipeline::Pipeline;
use crate::site::Sites;

/// The request line and all fields. Browsers' largest, full of cookies, are a quarter of this.
const MAX_HEAD: usize = 64 << 10;
/// Room for what another node adds to the largest head that a visitor may send.
const NODE_ALLOWANCE: usize = 4 << 10;
const MAX_NODE_FIELDS: usize = 128;
const MAX_STREAMS: u32 = 128;
/// Streams that a visitor may open and reset before they are even looked at (CVE-2023-44487).
const MAX_PENDING_RESETS: usize = 128;
/// What an HTTP/2 connection may upload before it is read.
const UPLOAD_WINDOW: u32 = 256 << 10;
/// What one HTTP/2 stream may have waiting to be sent.
const SEND_BUFFER: usize = 64 << 10;

/// What a socket takes before it can send it, on a node with an uplink. Linux would take megabytes,
/// and slow visitors' turns would go into those.
const MAX_UNSENT: u32 = 16 << 10;

const DRAIN_PERIOD: Duration = Duration::from_millis(50);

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
    connections: Connections,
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
        let (connections, ticketer) = (Connections::new(shortage_log), Arc::default());
        Self {
            node,
            sites,
            pipeline,
            egress,
            access_log,
            unknown_site_refusals,
            connections,
            ticketer,
        }
    }

    /// Replaces all the keys that this node has for TLS session tickets.
    pub fn set_ticket_keys(&self, ring: &TicketKeyRing) {
        self.ticketer.set(ring);
    }

    /// Serves visitors over plain HTTP/1.1, for as long as the future lives.
    pub async fn serve_http(self: Arc<Self>, listener: TcpListener) {
        loop {
            let (stream, address, permit) = self.accept(&listener, Scheme::Http).await;
            let remote = Remote::Visitor { address, scheme: Scheme::Http };
            tokio::spawn(self.clone().serve_http1(Socket::plain(stream, permit), remote));
        }
    }

    /// Serves visitors over TLS, with HTTP/2 if they offer it.
    pub async fn serve_https(self: Arc<Self>, listener: TcpListener) {
        let acceptor = tls::Acceptor::new(&self.sites, &self.ticketer, tls::ALL_PROTOCOLS);
        loop {
            let (stream, address, permit) = self.accept(&listener, Scheme::Https).await;
            let (server, handshake) = (self.clone(), acceptor.clone().accept(stream));
            tokio::spawn(async move {
                let Ok(Ok(stream)) = timeout(HEAD_TIME, Box::pin(handshake)).await else { return };
                let remote = Remote::Visitor { address, scheme: Scheme::Https };
                if stream.get_ref().1.alpn_protocol() == Some(H2) {
                    server.serve_http2(stream, permit, remote).await;
                } else {
                    server.serve_http1(Socket::new(stream, permit), remote).await;
                }
            });
        }
    }

    /// Serves a connection from another node. Once `dismissed` resolves, it takes no new request.
    pub async fn serve_node(
        self: Arc<Self>,
        stream: impl Stream + AsRawFd,
        dismissed: impl Future,
    ) {
        let own_permit = quotas().nodes.take();
        let _counted = own_permit.is_some().then(|| self.connections.from_nodes.guard());
        let Some(permit) = own_permit.or_else(|| quotas().visitors.take()) else {
            return self
                .connections
                .shortage_log
                .warn(format_args!("there is no room for another node"));
        };
        let socket = Socket::new(stream, permit);
        let is_late = self.connections.is_draining.load(Relaxed);
        let _counted_as_late = is_late.then(|| self.connections.late.guard());
        let activity = socket.activity().clone();
        let mut serving = pin!(self.serve_http1(socket, Remote::Node));
        tokio::select! {
            () = &mut serving => return,
            _ = dismissed => activity.dismissed.store(true, Relaxed),
        }
        serving.await;
    }

    /// Lets every connection finish its requests and close. Returns when all have closed.
    ///
    /// Other nodes may connect until the present connections have ended, and then
    /// `stop_accepting_nodes` is run. A shield is the only way to its origin, so it must stay
    /// reachable while a long download keeps it from stopping.
    pub async fn drain(&self, stop_accepting_nodes: impl Future<Output = ()>) {
        self.connections.is_draining.store(true, Relaxed);
        while self.connections.has_old_connections() {
            sleep(DRAIN_PERIOD).await;
        }
        stop_accepting_nodes.await;
        while self.connections() > 0 {
            sleep(DRAIN_PERIOD).await;
        }
    }

    /// How many connections are open, from visitors and from other nodes together.
    pub fn connections(&self) -> usize {
        self.connections.count()
    }

    async fn accept(
        &self,
        listener: &TcpListener,
        scheme: Scheme,
    ) -> (Tcp, IpAddr, ConnectionPermit) {
        let (stream, address, permit) = self.connections.accept(listener, scheme).await;
        if self.egress.has_uplink() {
            let _ = SockRef::from(&stream.0).set_tcp_notsent_lowat(MAX_UNSENT);
        }
        (stream, address, permit)
    }

    async fn serve_http1(self: Arc<Self>, socket: Socket<impl Stream>, remote: Remote) {
        let activity = socket.activity().clone();
        activity.head.lock().expect_one();
        let mut builder = http1::Builder::new();
        builder.header_read_timeout(None).max_buf_size(MAX_HEAD + NODE_ALLOWANCE);
        match remote {
            Remote::Visitor { .. } => builder.max_header_size(MAX_HEAD),
            Remote::Node => builder.max_headers(MAX_NODE_FIELDS),
        };
        let handler =
            Arc::new(Connection { server: self.clone(), remote, activity: activity.clone() });
        let service = service_fn(move |request| handler.clone().exchange(request));
        let socket = TokioIo::new(YieldBeforeWrite::new(socket));
        let connection = pin!(builder.serve_connection(socket, service).with_upgrades());
        self.supervise(connection, |connection| connection.graceful_shutdown(), &activity).await;
    }

    async fn serve_http2(
        self: Arc<Self>,
        stream: TlsStream<Tcp>,
        permit: ConnectionPermit,
        remote: Remote,
    ) {
        let activity = Arc::<Activity>::default();
        let handler =
            Arc::new(Connection { server: self.clone(), remote, activity: activity.clone() });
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
        self.supervise(pin!(task), |mut task| task.connection().graceful_shutdown(), &activity)
            .await;
    }

    /// Runs a connection until it ends or times out.
    async fn supervise<C: Future>(
        &self,
        mut connection: Pin<&mut C>,
        close_gracefully: impl Fn(Pin<&mut C>),
        activity: &Activity,
    ) {
        let mut timeouts = Timeouts::default();
        let mut ticks = interval_at(Instant::now() + CHECK_INTERVAL, CHECK_INTERVAL);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                biased;
                _ = &mut connection => break,
                _ = ticks.tick() => match timeouts.tick(activity.observe(&self.connections)) {
                    Action::Keep => {}
                    Action::CloseGracefully => close_gracefully(connection.as_mut()),
                    Action::Send408 => activity.head.lock().give_up(),
                    Action::Abort => {
                        activity.abort();
                        break;
                    }
                },
            }
        }
        activity.end();
    }
}
