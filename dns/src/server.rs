//! What the UDP and TCP loops share: the catalog, cookie secrets, the rate limiter and metrics.

use std::hash::RandomState;
use std::net::IpAddr;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use arc_swap::ArcSwap;
use floodway_overlay::protocol::acme::Challenge;
use hickory_proto::op::ResponseCode;
use prometheus::{IntCounter, IntCounterVec, Opts, Registry};
use tokio::time::Instant;
use tracing::warn;

use crate::answer::acme::Challenges;
use crate::answer::packet_cache::PacketCache;
use crate::answer::query_key::CacheableQuery;
use crate::answer::rate_limit::{RateLimitAction, RateLimiter, ReplyCost};
use crate::answer::reply::{Reply, Transport};
use crate::answer::server_cookie::{CookieSecrets, ReplyCookie};
use crate::answer::{rate_limit, server_cookie};
use crate::wire::cookie::Cookie;
use crate::zone::catalog::Catalog;

/// Every response code that this server sends, with the name that `dig` shows for it.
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

/// Rate limiting logs at most one warning in this many seconds.
const WARNING_INTERVAL: u64 = 600;

/// Answers from one catalog at a time, on any number of sockets. Cheap to clone.
#[derive(Clone)]
pub struct Server(Arc<Shared>);

struct Shared {
    catalog: ArcSwap<Catalog>,
    challenges: ArcSwap<Challenges>,
    cookie_secrets: ArcSwap<CookieSecrets>,
    limiter: RateLimiter,
    started: Instant,
    /// When the next warning may be logged, in seconds from `started`.
    next_warning: AtomicU64,
    replies: [(ResponseCode, IntCounter); CODES.len()],
    truncated: IntCounter,
    dropped: IntCounter,
}

impl Server {
    pub fn new(catalog: Arc<Catalog>, registry: &Registry) -> prometheus::Result<Self> {
        let counters = |name, help, label| {
            let counters = IntCounterVec::new(Opts::new(name, help), &[label])?;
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
            limiter: RateLimiter::new(RandomState::new()),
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

    /// Replaces the ACME challenges, from the next query on.
    pub fn set_challenges(&self, challenges: &[Challenge]) {
        self.0.challenges.store(Arc::new(Challenges::new(challenges)));
    }

    /// Until this is called, the secret is random, so no other server accepts this one's cookies.
    pub fn set_cookie_secrets(&self, secrets: CookieSecrets) {
        self.0.cookie_secrets.store(Arc::new(secrets));
    }

    /// Sets how many similar UDP replies one network gets in a second. `None` is no limit.
    pub fn set_rate_limit(&self, rate: Option<NonZeroU32>) {
        self.0.limiter.set_rate(rate);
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

    /// Writes the reply into `out`, which is left empty if no reply is to be sent.
    pub(crate) fn reply_over_udp(
        &self,
        packet: &[u8],
        client: IpAddr,
        cache: &mut PacketCache,
        out: &mut Vec<u8>,
    ) {
        let (catalog, challenges) = (self.0.catalog.load(), self.0.challenges.load());
        cache.clear_if_outdated(&catalog, &challenges);
        let query = CacheableQuery::parse(packet, client, &catalog);
        let cookie;
        if let Some(query) = &query
            && let Some(cached) = cache.get(query)
        {
            cookie = self.answer_cookie(query.cookie(), client);
            cached.write_full(query, out);
            match self.count_and_limit(cached.code, cached.cost, client, cookie) {
                RateLimitAction::Send => {}
                RateLimitAction::Truncate => cached.write_truncated(query, out),
                RateLimitAction::Drop => out.clear(),
            }
        } else if let Some(mut reply) = Reply::to(packet, client, &catalog, &challenges) {
            cookie = self.check_cookie(&mut reply, client);
            // The limit comes before the encoding, so that a flood of large answers costs little.
            let bytes = match self.count_and_limit(reply.code(), reply.cost(), client, cookie) {
                RateLimitAction::Send => match query {
                    Some(query) if reply.is_cacheable() => cache.encode_and_insert(&query, reply),
                    _ => reply.encode(Transport::Udp),
                },
                RateLimitAction::Truncate => reply.truncated(),
                RateLimitAction::Drop => None,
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
        sent.and_then(|sent| {
            self.0.cookie_secrets.load().answer(sent, client, server_cookie::now())
        })
    }

    fn check_cookie(&self, reply: &mut Reply, client: IpAddr) -> Option<ReplyCookie> {
        let cookie = self.answer_cookie(reply.cookie(), client)?;
        if !cookie.is_verified {
            reply.note_unverified_cookie();
        }
        Some(cookie)
    }

    /// Counts a UDP reply, and applies the rate limit unless the client sent a valid cookie.
    fn count_and_limit(
        &self,
        code: ResponseCode,
        cost: ReplyCost,
        client: IpAddr,
        cookie: Option<ReplyCookie>,
    ) -> RateLimitAction {
        self.count(code);
        if cookie.is_some_and(|cookie| cookie.is_verified) {
            return RateLimitAction::Send;
        }
        let now = self.0.started.elapsed();
        let action = self.0.limiter.check(now, client, cost);
        match action {
            RateLimitAction::Send => {}
            RateLimitAction::Truncate => self.0.truncated.inc(),
            RateLimitAction::Drop => {
                self.0.dropped.inc();
                self.warn_of_limiting(client, now.as_secs());
            }
        }
        action
    }

    fn count(&self, code: ResponseCode) {
        if let Some((_, count)) =
            self.0.replies.iter().find(|(character_string, _)| *character_string == code)
        {
            count.inc();
        }
    }

    fn warn_of_limiting(&self, client: IpAddr, now: u64) {
        let postpone = |due| (now >= due).then_some(now + WARNING_INTERVAL);
        if self.0.next_warning.fetch_update(Ordering::Relaxed, Ordering::Relaxed, postpone).is_ok()
        {
            let network = rate_limit::network(client);
            warn!(
                %network,
                "limiting DNS replies to a flood of like queries, probably forged; \
                 if they are a real resolver's, raise `dns_rate_limit`"
            );
        }
    }
}
