//! Whole visits, each on a connection of its own. No load tool makes these, or carries a session
//! ticket from one server to another.

use std::cell::{Cell, RefCell};
use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result, ensure};
use bytes::Bytes;
use futures_util::future::try_join_all;
use http::header::CONTENT_ENCODING;
use http::{Request, StatusCode};
use http_body_util::{BodyExt, Empty};
use hyper::client::conn::http2::{Builder, SendRequest};
use hyper_util::rt::{TokioExecutor, TokioIo};
use rustls::{HandshakeKind, NamedGroup};
use tokio::io::{AsyncRead, ReadBuf, join};
use tokio::net::TcpStream;
use tokio::net::tcp::OwnedReadHalf;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsConnector;

use super::{Counts, Usage};
use crate::environment::{HTTPS_PORT, SITE};
use crate::page::{File, Page};
use crate::server::{Server, TIMEOUT};
use crate::statistics::p99;
use crate::tls::{self, Tickets};
use crate::visitor::FIELDS;

const AT_ONCE: usize = 16;
/// The tickets that are collected for each millisecond of a turn, which ends early without them.
const TICKETS_PER_MS: usize = 3;
/// Chromium's HTTP/2 windows, for a stream and for the connection.
const WINDOWS: (u32, u32) = (6 << 20, 15 << 20);
/// The time that a server gets to close the last connections of a turn.
const CLOSING: Duration = Duration::from_millis(10);

#[derive(Clone, Copy)]
pub(crate) struct Visit {
    pub(crate) page: Page,
    pub(crate) key_exchange: NamedGroup,
    /// Whether the visitor comes with a ticket from the server's twin.
    pub(crate) is_returning: bool,
}

struct Browser {
    visit: Visit,
    tickets: Arc<Tickets>,
    tls: TlsConnector,
    /// The bytes that all its connections have read, those of TLS included.
    received: Arc<AtomicU64>,
}

impl Visit {
    /// Makes some visits, and compares every byte with the origin's.
    pub(super) async fn check(self, server: &Server, count: usize) -> Result<()> {
        let browser = Browser::new(self, server, count).await?;
        for _ in 0..count {
            browser.visit(server, true).await?;
        }
        Ok(())
    }

    pub(super) async fn run(self, server: &Server, turn: Duration) -> Result<(Counts, Usage)> {
        let most =
            if self.is_returning { TICKETS_PER_MS * turn.as_millis() as usize } else { usize::MAX };
        let browser = Browser::new(self, server, most).await?;
        let (before, began) = (server.processes.cpu_times(), Instant::now());
        let (begun, times) = (Cell::new(0), RefCell::new(Vec::new()));
        try_join_all((0..AT_ONCE).map(|_| async {
            while began.elapsed() < turn && begun.replace(begun.get() + 1) < most {
                let came = Instant::now();
                browser.visit(server, false).await?;
                times.borrow_mut().push(came.elapsed().as_secs_f64() * 1e3);
            }
            anyhow::Ok(())
        }))
        .await?;
        let (seconds, times) = (began.elapsed().as_secs_f64(), times.into_inner());
        sleep(CLOSING).await;
        let usage =
            Usage { server: server.processes.cpu_times().since(&before), tool: Duration::ZERO };
        let bytes = Some(browser.received.load(Relaxed));
        Ok((Counts { requests: times.len() as u64, seconds, p99_ms: p99(times), bytes }, usage))
    }
}

impl Browser {
    /// A returning visitor first collects tickets for `visits` visits.
    async fn new(visit: Visit, server: &Server, visits: usize) -> Result<Self> {
        let tickets = Arc::<Tickets>::default();
        let tls = tls::connector("h2", visit.key_exchange, tickets.clone())?;
        let browser = Self { visit, tickets, tls, received: Arc::default() };
        if visit.is_returning {
            let (twin, page) = ((server.neighbour(2), HTTPS_PORT).into(), &visit.page.files()?[0]);
            browser.tickets.is_collecting.store(true, Relaxed);
            for _ in 0..visits {
                if browser.tickets.count() < visits {
                    fetch(browser.connect(twin, HandshakeKind::Full).await?, page, false).await?;
                }
            }
            browser.tickets.is_collecting.store(false, Relaxed);
            browser.received.store(0, Relaxed);
        }
        Ok(browser)
    }

    async fn visit(&self, server: &Server, compares: bool) -> Result<()> {
        let handshake =
            if self.visit.is_returning { HandshakeKind::Resumed } else { HandshakeKind::Full };
        let (page, parts) = self.visit.page.files()?.split_first().context("no page")?;
        let visiting = async {
            let sender = self.connect((server.neighbour(1), HTTPS_PORT).into(), handshake).await?;
            fetch(sender.clone(), page, compares).await?;
            try_join_all(parts.iter().map(|part| fetch(sender.clone(), part, compares))).await
        };
        timeout(TIMEOUT, visiting).await?.map(drop)
    }

    async fn connect(
        &self,
        to: SocketAddr,
        wanted: HandshakeKind,
    ) -> Result<SendRequest<Empty<Bytes>>> {
        let stream = TcpStream::connect(to).await?;
        stream.set_nodelay(true)?;
        let (reading, writing) = stream.into_split();
        let stream = join(Counted(reading, self.received.clone()), writing);
        let stream = self.tls.connect(SITE.try_into()?, stream).await?;
        let session = stream.get_ref().1;
        let agreed =
            (session.handshake_kind(), session.negotiated_key_exchange_group().map(|it| it.name()));
        ensure!(
            agreed == (Some(wanted), Some(self.visit.key_exchange)),
            "the handshake was {agreed:?}"
        );
        let (sender, connection) = Builder::new(TokioExecutor::new())
            .initial_stream_window_size(WINDOWS.0)
            .initial_connection_window_size(WINDOWS.1)
            .handshake(TokioIo::new(stream))
            .await?;
        tokio::spawn(connection);
        Ok(sender)
    }
}

/// hyper holds a body to its stated length, even if its bytes are not compared.
async fn fetch(mut sender: SendRequest<Empty<Bytes>>, file: &File, compares: bool) -> Result<()> {
    let get = FIELDS.iter().fold(Request::builder(), |get, it| get.header(it.0, it.1));
    let get = get.uri(format!("https://{SITE}{}", file.path)).body(Empty::new())?;
    let (head, body) = sender.send_request(get).await?.into_parts();
    ensure!(head.status == StatusCode::OK, "{} has the status {}", file.path, head.status);
    let body = body.collect().await?;
    if compares {
        let coding = head.headers.get(CONTENT_ENCODING).map(|coding| coding.as_bytes());
        file.check(coding, &body.to_bytes()).context(file.path.clone())?;
    }
    Ok(())
}

struct Counted(OwnedReadHalf, Arc<AtomicU64>);

impl AsyncRead for Counted {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buf.filled().len();
        ready!(Pin::new(&mut self.0).poll_read(cx, buf))?;
        self.1.fetch_add((buf.filled().len() - before) as u64, Relaxed);
        Poll::Ready(Ok(()))
    }
}
