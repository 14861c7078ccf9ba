//! What the UDP and TCP loops share: the catalog, the rate limit, and the count of replies.

use std::hash::RandomState;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use arc_swap::ArcSwap;
use floodway_overlay::Challenge;
use hickory_proto::op::ResponseCode;
use prometheus::{IntCounter, IntCounterVec, Opts, Registry};
use tokio::net::TcpListener;
use tokio::time::Instant;
use tracing::warn;

use crate::challenge::Challenges;
use crate::limit::{self, Limiter, Verdict};
use crate::respond::{Reply, Transport};
use crate::{Catalog, UdpPort, tcp, udp};

/// Every code that a reply can have, spelt as `dig` does.
const CODES: [(ResponseCode, &str); 8] = [
    (ResponseCode::NoError, "NOERROR"),
    (ResponseCode::NXDomain, "NXDOMAIN"),
    (ResponseCode::Refused, "REFUSED"),
    (ResponseCode::ServFail, "SERVFAIL"),
    (ResponseCode::FormErr, "FORMERR"),
    (ResponseCode::NotImp, "NOTIMP"),
    (ResponseCode::YXDomain, "YXDOMAIN"),
    (ResponseCode::BADVERS, "BADVERS"),
];

/// Limiting causes at most one warning in this many seconds.
const WARNING_INTERVAL: u64 = 600;

/// Answers from one catalog at a time, on any number of sockets. Cheap to clone.
#[derive(Clone)]
pub struct Server(Arc<Shared>);

struct Shared {
    catalog: ArcSwap<Catalog>,
    challenges: ArcSwap<Challenges>,
    limiter: Limiter,
    started: Instant,
    /// In seconds from `started`.
    next_warning: AtomicU64,
    replies: [(ResponseCode, IntCounter); CODES.len()],
    truncated: IntCounter,
    dropped: IntCounter,
}

impl Server {
    pub fn new(catalog: Arc<Catalog>, registry: &Registry) -> prometheus::Result<Self> {
        let counters = |name, about, label| {
            let counters = IntCounterVec::new(Opts::new(name, about), &[label])?;
            registry.register(Box::new(counters.clone())).map(|()| counters)
        };
        let queries =
            counters("floodway_dns_queries_total", "DNS queries, by their reply's code", "rcode")?;
        let limited =
            counters("floodway_dns_limited_total", "DNS replies over the rate limit", "action")?;
        Ok(Self(Arc::new(Shared {
            catalog: catalog.into(),
            challenges: ArcSwap::default(),
            limiter: Limiter::new(RandomState::new()),
            started: Instant::now(),
            next_warning: AtomicU64::new(0),
            replies: CODES.map(|(code, label)| (code, queries.with_label_values(&[label]))),
            truncated: limited.with_label_values(&["truncated"]),
            dropped: limited.with_label_values(&["dropped"]),
        })))
    }

    pub fn catalog(&self) -> Arc<Catalog> {
        self.0.catalog.load_full()
    }

    /// Answers from `catalog` from the next query on.
    pub fn set_catalog(&self, catalog: Arc<Catalog>) {
        self.0.catalog.store(catalog);
    }

    /// Answers these, and no earlier ones, from the next query on.
    pub fn set_challenges(&self, challenges: &[Challenge]) {
        self.0.challenges.store(Arc::new(Challenges::new(challenges)));
    }

    /// Answers until the future is dropped.
    pub async fn serve_udp(self, port: UdpPort) {
        udp::serve(self, port).await;
    }

    /// Answers until the future is dropped, which also closes its connections.
    pub async fn serve_tcp(self, listener: TcpListener) {
        tcp::serve(self, listener, tcp::MAX_CONNECTIONS).await;
    }

    pub(crate) fn reply_over_tcp(&self, packet: &[u8]) -> Option<Vec<u8>> {
        self.reply_to(packet, &self.0.catalog.load())?.encode(Transport::Tcp)
    }

    /// The limit comes before the encoding, so that a flood of large answers costs little.
    pub(crate) fn reply_over_udp(&self, packet: &[u8], client: IpAddr) -> Option<Vec<u8>> {
        let catalog = self.0.catalog.load();
        let (reply, now) = (self.reply_to(packet, &catalog)?, self.0.started.elapsed());
        match self.0.limiter.judge(now, client, reply.subject()) {
            Verdict::Send => reply.encode(Transport::Udp),
            Verdict::Truncate => {
                self.0.truncated.inc();
                reply.truncated()
            }
            Verdict::Drop => {
                self.0.dropped.inc();
                self.warn_of(client, now.as_secs());
                None
            }
        }
    }

    fn reply_to<'a>(&self, packet: &[u8], catalog: &'a Catalog) -> Option<Reply<'a>> {
        let reply = Reply::to(packet, catalog, &self.0.challenges.load())?;
        if let Some((_, count)) = self.0.replies.iter().find(|(code, _)| *code == reply.code()) {
            count.inc();
        }
        Some(reply)
    }

    fn warn_of(&self, client: IpAddr, now: u64) {
        let put_off = |due| (now >= due).then_some(now + WARNING_INTERVAL);
        if self.0.next_warning.fetch_update(Ordering::Relaxed, Ordering::Relaxed, put_off).is_ok() {
            let network = limit::network(client);
            warn!(%network, "limiting DNS replies to a flood of like queries, probably forged");
        }
    }
}
