//! What the UDP and TCP loops share: the catalog, cookies, the rate limit and the counts.

use std::hash::RandomState;
use std::net::IpAddr;
use std::num::NonZeroU32;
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
use crate::cookie::{self, Cookie, CookieSecrets, ReplyCookie};
use crate::gist::Gist;
use crate::limit::{self, Charge, Limiter, Verdict};
use crate::memo::Memo;
use crate::respond::{Reply, Transport};
use crate::{Catalog, UdpPort, tcp, udp};

/// Every code that a reply can have, spelt as `dig` does.
const CODES: [(ResponseCode, &str); 9] = [
    (ResponseCode::NoError, "NOERROR"),
    (ResponseCode::NXDomain, "NXDOMAIN"),
    (ResponseCode::Refused, "REFUSED"),
    (ResponseCode::ServFail, "SERVFAIL"),
    (ResponseCode::FormErr, "FORMERR"),
    (ResponseCode::NotImp, "NOTIMP"),
    (ResponseCode::YXDomain, "YXDOMAIN"),
    (ResponseCode::BADVERS, "BADVERS"),
    (ResponseCode::BADCOOKIE, "BADCOOKIE"),
];

/// Limiting causes at most one warning in this many seconds.
const WARNING_INTERVAL: u64 = 600;

/// Answers from one catalog at a time, on any number of sockets. Cheap to clone.
#[derive(Clone)]
pub struct Server(Arc<Shared>);

struct Shared {
    catalog: ArcSwap<Catalog>,
    challenges: ArcSwap<Challenges>,
    cookie_secrets: ArcSwap<CookieSecrets>,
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
            cookie_secrets: ArcSwap::from_pointee(CookieSecrets::random()),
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

    /// Until this is called, its cookies hold on no other server.
    pub fn set_cookie_secrets(&self, secrets: CookieSecrets) {
        self.0.cookie_secrets.store(Arc::new(secrets));
    }

    /// Like UDP replies to one network in a second, or `None` for no limit.
    pub fn set_rate_limit(&self, rate: Option<NonZeroU32>) {
        self.0.limiter.set_rate(rate);
    }

    /// Answers until the future is dropped.
    pub async fn serve_udp(self, port: UdpPort) {
        udp::serve(self, port).await;
    }

    /// Answers until the future is dropped, which also closes its connections.
    pub async fn serve_tcp(self, listener: TcpListener) {
        tcp::serve(self, listener, tcp::MAX_CONNECTIONS).await;
    }

    pub(crate) fn reply_over_tcp(&self, packet: &[u8], client: IpAddr) -> Option<Vec<u8>> {
        let catalog = self.0.catalog.load();
        let mut reply = Reply::to(packet, client, &catalog, &self.0.challenges.load())?;
        let cookie = self.check_cookie(&mut reply, client);
        self.count(reply.code());
        let mut bytes = reply.encode(Transport::Tcp)?;
        if let Some(cookie) = cookie {
            cookie.fill_in(&mut bytes);
        }
        Some(bytes)
    }

    /// Leaves the reply in `out`, or nothing if there is to be none.
    pub(crate) fn reply_over_udp(
        &self,
        packet: &[u8],
        client: IpAddr,
        memo: &mut Memo,
        out: &mut Vec<u8>,
    ) {
        let (catalog, challenges) = (self.0.catalog.load(), self.0.challenges.load());
        memo.follow(&catalog, &challenges);
        let gist = Gist::of(packet, client, &catalog);
        let cookie;
        if let Some(gist) = &gist
            && let Some(prepared) = memo.recall(gist)
        {
            cookie = self.answer_cookie(gist.cookie(), client);
            prepared.write_whole(gist, out);
            match self.admit(prepared.code, prepared.charge, client, cookie) {
                Verdict::Send => {}
                Verdict::Truncate => prepared.write_truncated(gist, out),
                Verdict::Drop => out.clear(),
            }
        } else if let Some(mut reply) = Reply::to(packet, client, &catalog, &challenges) {
            cookie = self.check_cookie(&mut reply, client);
            // The limit comes before the encoding, so that a flood of large answers costs little.
            let bytes = match self.admit(reply.code(), reply.charge(), client, cookie) {
                Verdict::Send => match gist {
                    Some(gist) if reply.is_worth_keeping() => memo.keep(&gist, reply),
                    _ => reply.encode(Transport::Udp),
                },
                Verdict::Truncate => reply.truncated(),
                Verdict::Drop => None,
            };
            *out = bytes.unwrap_or_default();
        } else {
            return out.clear();
        }
        if let Some(cookie) = cookie {
            cookie.fill_in(out);
        }
    }

    fn answer_cookie(&self, sent: Option<&Cookie>, client: IpAddr) -> Option<ReplyCookie> {
        sent.and_then(|sent| self.0.cookie_secrets.load().answer(sent, client, cookie::now()))
    }

    fn check_cookie(&self, reply: &mut Reply, client: IpAddr) -> Option<ReplyCookie> {
        let cookie = self.answer_cookie(reply.cookie(), client)?;
        if !cookie.is_verified {
            reply.note_unverified_cookie();
        }
        Some(cookie)
    }

    /// Counts a UDP reply, and holds it to the rate limit unless its client has proved its address.
    fn admit(
        &self,
        code: ResponseCode,
        charge: Charge,
        client: IpAddr,
        cookie: Option<ReplyCookie>,
    ) -> Verdict {
        self.count(code);
        if cookie.is_some_and(|cookie| cookie.is_verified) {
            return Verdict::Send;
        }
        let now = self.0.started.elapsed();
        let verdict = self.0.limiter.judge(now, client, charge);
        match verdict {
            Verdict::Send => {}
            Verdict::Truncate => self.0.truncated.inc(),
            Verdict::Drop => {
                self.0.dropped.inc();
                self.warn_of(client, now.as_secs());
            }
        }
        verdict
    }

    fn count(&self, code: ResponseCode) {
        if let Some((_, count)) = self.0.replies.iter().find(|(counted, _)| *counted == code) {
            count.inc();
        }
    }

    fn warn_of(&self, client: IpAddr, now: u64) {
        let put_off = |due| (now >= due).then_some(now + WARNING_INTERVAL);
        if self.0.next_warning.fetch_update(Ordering::Relaxed, Ordering::Relaxed, put_off).is_ok() {
            let network = limit::network(client);
            warn!(
                %network,
                "limiting DNS replies to a flood of like queries, probably forged; \
                 if they are a real resolver's, raise `dns_rate_limit`"
            );
        }
    }
}
