//! Takes connections from visitors and from other nodes, and speaks HTTP on them.

mod admission;
mod exchange;
mod frames;
mod head;
mod multiplex;
mod patience;
pub(crate) mod session_tickets;
mod socket;
pub(crate) mod tls;

use std::net::IpAddr;
use std::os::fd::AsRawFd;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use floodway_http::body::min_rate::TICK;
use floodway_http::descriptors::shares;
use floodway_http::net::Stream;
use floodway_http::net::tcp::Tcp;
use floodway_http::net::yielding::Yielding;
use floodway_http::policy::url::Scheme;
use floodway_http::tls::H2;
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio::time::{Instant, MissedTickBehavior, interval_at, sleep, timeout};
use tokio_rustls::server::TlsStream;

pub(crate) use self::admission::Admission;
use self::admission::Seat;
use self::exchange::Connection;
use self::multiplex::Multiplexed;
use self::patience::{Activity, HEAD_TIME, Patience, Verdict};
use self::socket::Socket;
use crate::proxy::Proxy;

/// The request line and all fields. Browsers' largest, full of cookies, are a quarter of this.
const MAX_HEAD: usize = 64 << 10;
/// Room for what another node adds to the largest head that a visitor may send.
const PEER_ALLOWANCE: usize = 4 << 10;
const MAX_PEER_FIELDS: usize = 128;
const MAX_STREAMS: u32 = 128;
/// Streams that a visitor may open and reset before they are even looked at (CVE-2023-44487).
const MAX_PENDING_RESETS: usize = 128;
/// What an HTTP/2 connection may upload before it is read, and what a stream has waiting to send.
const UPLOAD_WINDOW: u32 = 256 << 10;
const SEND_BUFFER: usize = 64 << 10;

const DRAIN_PERIOD: Duration = Duration::from_millis(50);

/// Who is at the other end of a connection.
#[derive(Clone, Copy)]
enum Remote {
    Visitor { address: IpAddr, scheme: Scheme },
    Peer,
}

impl Proxy {
    /// Serves visitors over plain HTTP/1.1, for as long as the future lives.
    pub async fn serve_http(self: Arc<Self>, listener: TcpListener) {
        loop {
            let (stream, address, seat) = self.admission.accept(&listener, Scheme::Http).await;
            let remote = Remote::Visitor { address, scheme: Scheme::Http };
            tokio::spawn(self.clone().speak_http1(Socket::plain(stream, seat), remote));
        }
    }

    /// Serves visitors over TLS, with HTTP/2 if they offer it.
    pub async fn serve_https(self: Arc<Self>, listener: TcpListener) {
        let acceptor = tls::Acceptor::new(&self);
        loop {
            let (stream, address, seat) = self.admission.accept(&listener, Scheme::Https).await;
            let (proxy, handshake) = (self.clone(), acceptor.clone().accept(stream));
            tokio::spawn(async move {
                let Ok(Ok(stream)) = timeout(HEAD_TIME, Box::pin(handshake)).await else { return };
                let remote = Remote::Visitor { address, scheme: Scheme::Https };
                if stream.get_ref().1.alpn_protocol() == Some(H2) {
                    proxy.speak_http2(stream, seat, remote).await;
                } else {
                    proxy.speak_http1(Socket::new(stream, seat), remote).await;
                }
            });
        }
    }

    /// Serves a connection from a member of the pool. Once `dismissed`, it takes no new request.
    pub async fn serve_peer(
        self: Arc<Self>,
        stream: impl Stream + AsRawFd,
        dismissed: impl Future,
    ) {
        let own_seat = shares().peers.take();
        let _counted = own_seat.is_some().then(|| self.admission.peers.clone());
        let Some(seat) = own_seat.or_else(|| shares().visitors.take()) else {
            return self.admission.complain(format_args!("there is no room for another node"));
        };
        let socket = Socket::new(stream, seat);
        let is_late = self.admission.is_draining.load(Relaxed);
        let _counted_as_late = is_late.then(|| self.admission.latecomers.clone());
        let activity = socket.activity().clone();
        let mut speaking = pin!(self.speak_http1(socket, Remote::Peer));
        tokio::select! {
            () = &mut speaking => return,
            _ = dismissed => activity.dismissed.store(true, Relaxed),
        }
        speaking.await;
    }

    /// Has every connection finish what it has begun and close, and ends when all have.
    ///
    /// Other nodes may connect until the present connections have ended, and then `shut_out_peers`
    /// is run. A shield is the only way to its origin, which one long download must not close.
    pub async fn drain(&self, shut_out_peers: impl Future<Output = ()>) {
        self.admission.is_draining.store(true, Relaxed);
        while self.admission.has_old_connections() {
            sleep(DRAIN_PERIOD).await;
        }
        shut_out_peers.await;
        while self.connections() > 0 {
            sleep(DRAIN_PERIOD).await;
        }
    }

    /// Visitors' and other nodes' together.
    pub fn connections(&self) -> usize {
        self.admission.connections()
    }

    async fn speak_http1(self: Arc<Self>, socket: Socket<impl Stream>, remote: Remote) {
        let activity = socket.activity().clone();
        activity.head.lock().expect_one();
        let mut builder = http1::Builder::new();
        builder.header_read_timeout(None).max_buf_size(MAX_HEAD + PEER_ALLOWANCE);
        match remote {
            Remote::Visitor { .. } => builder.max_header_size(MAX_HEAD),
            Remote::Peer => builder.max_headers(MAX_PEER_FIELDS),
        };
        let ours = Arc::new(Connection { proxy: self.clone(), remote, activity: activity.clone() });
        let service = service_fn(move |request| ours.clone().exchange(request));
        let socket = TokioIo::new(Yielding::new(socket));
        let connection = pin!(builder.serve_connection(socket, service).with_upgrades());
        self.supervise(connection, |connection| connection.graceful_shutdown(), &activity).await;
    }

    async fn speak_http2(self: Arc<Self>, stream: TlsStream<Tcp>, seat: Seat, remote: Remote) {
        let activity = Arc::<Activity>::default();
        let ours = Arc::new(Connection { proxy: self.clone(), remote, activity: activity.clone() });
        let service = service_fn(move |request| ours.clone().exchange(request));
        let task = Multiplexed::new(stream, |stream, opener| {
            let socket = Socket::multiplexed(activity.clone(), stream, seat);
            http2::Builder::new(opener)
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

    /// Runs a connection until it ends or has used up our patience.
    async fn supervise<C: Future>(
        &self,
        mut connection: Pin<&mut C>,
        wind_down: impl Fn(Pin<&mut C>),
        activity: &Activity,
    ) {
        let mut patience = Patience::default();
        let mut ticks = interval_at(Instant::now() + TICK, TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                biased;
                _ = &mut connection => break,
                _ = ticks.tick() => match patience.tick(activity.observe(&self.admission)) {
                    Verdict::Wait => {}
                    Verdict::WindDown => wind_down(connection.as_mut()),
                    Verdict::TooSlow => activity.head.lock().give_up(),
                    Verdict::Drop => {
                        activity.cut_off();
                        break;
                    }
                },
            }
        }
        activity.end();
    }
}
