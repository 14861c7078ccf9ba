//! The sites that a node serves.
//!
//! - This file has one site's settings and state.
//! - `sites` has all of them, and replaces them when the settings change.
//! - `hosts` finds a site by any of its names.
//! - `issued_cookies` remembers which cookies the origin sets.
//! - `monitor` is how a shield reports to the site's monitor.
//! - `redirect_targets` lists the nodes that a visitor can be handed over to.
//! - `room` is this node's part of the site's waiting room.
//! - `silence` notices an origin that answers nothing.
//! - `uncached` says what is to blame for a request to the origin.
//! - `upstream_quota` keeps one site's trouble from using up the others' descriptors.

mod hosts;
mod issued_cookies;
mod monitor;
mod redirect_targets;
mod room;
mod silence;
mod sites;
mod uncached;
mod upstream_quota;

use std::error::Error;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use floodway_http::log_throttle::LogThrottle;
use floodway_http::policy::clock_skew::ClockSkew;
use floodway_http::policy::freshness::ResponseTime;
use floodway_http::policy::handover;
use floodway_http::policy::sharing::{self, UrlSettings};
use floodway_http::policy::url::{Scheme, Url};
use floodway_http::tls::Certificate;
use floodway_overlay::names::{ObjectId, SiteName};
use floodway_overlay::waiting_room::{Token, TokenKeys};
use http::HeaderMap;
use jiff::Timestamp;
use parking_lot::RwLock;

pub(crate) use self::hosts::{Host, Hosts};
use self::issued_cookies::IssuedCookies;
pub use self::monitor::SiteMonitor;
use self::room::Room;
pub(crate) use self::room::wall_time;
use self::silence::Silence;
pub use self::sites::Sites;
pub(crate) use self::uncached::Uncached;
use self::upstream_quota::UpstreamQuota;
use crate::cache::Shareable;
use crate::metrics::{Metrics, SiteMetrics};
use crate::origin_limit::OriginLimiter;
use crate::settings::{Settings, SiteSettings};

/// A site as this node serves it, under one version of the settings.
pub(crate) struct Site {
    pub settings: SiteSettings,
    pub limiter: Arc<OriginLimiter>,
    pub room: Arc<Room>,
    pub token_keys: TokenKeys,
    pub upstream_quota: UpstreamQuota,
    pub metrics: Arc<SiteMetrics>,
    pub clock_skew: Arc<ClockSkew>,
    pub origin_silence: Silence,
    /// Whether the mirror's last crawl found that the origin seems to have lost the site.
    pub is_origin_doubted: AtomicBool,
    pub issued_cookies: Arc<IssuedCookies>,
    /// Set only on the site's shield.
    monitor: RwLock<Option<Arc<dyn SiteMonitor>>>,
    /// Whether any response has restricted where the site's pages may load their parts from.
    pub restricts_embedding: AtomicBool,
    /// Whether the site's certificate covers the site's own name.
    is_name_covered: bool,
    upstream_error_log: LogThrottle,
    full_queue_log: LogThrottle,
    refused_purge_log: LogThrottle,
}

impl Site {
    /// The queue, the line and the counters are shared with `before`, whose requests may still be
    /// running.
    fn new(
        settings: &SiteSettings,
        node: &Settings,
        before: Option<&Self>,
        metrics: &Metrics,
    ) -> Self {
        let (limiter, room, metrics) = match before {
            Some(before) => (before.limiter.clone(), before.room.clone(), before.metrics.clone()),
            None => {
                let metrics = SiteMetrics::new(metrics, settings.name.as_str());
                let limiter = OriginLimiter::new(metrics.origin_time_by_rank.clone());
                (limiter.into(), Room::new().into(), metrics.into())
            }
        };
        let same_shield = before.filter(|before| before.settings.shield == settings.shield);
        let same_origin = before.filter(|before| before.settings.origin == settings.origin);
        let restricts = before.is_some_and(|before| before.restricts_embedding.load(Relaxed));
        Self {
            limiter,
            room,
            token_keys: node.token_keys[&settings.name].clone(),
            upstream_quota: UpstreamQuota::new(
                node.sites.len(),
                before.map(|it| &it.upstream_quota),
            ),
            metrics,
            clock_skew: same_origin.map(|before| before.clock_skew.clone()).unwrap_or_default(),
            issued_cookies: before.map(|before| before.issued_cookies.clone()).unwrap_or_default(),
            origin_silence: Silence::default(),
            is_origin_doubted: before.is_some_and(|it| it.is_origin_doubted.load(Relaxed)).into(),
            monitor: RwLock::new(same_shield.and_then(Self::monitor)),
            restricts_embedding: AtomicBool::new(restricts),
            is_name_covered: settings
                .certificate()
                .is_some_and(|it| it.covers(settings.name.as_str())),
            upstream_error_log: LogThrottle::default(),
            full_queue_log: LogThrottle::default(),
            refused_purge_log: LogThrottle::default(),
            settings: settings.clone(),
        }
    }

    pub(crate) fn monitor(&self) -> Option<Arc<dyn SiteMonitor>> {
        self.monitor.read().clone()
    }

    /// Returns the token in `text`, if this pool signed it for this site and it has not expired.
    pub(crate) fn verify_token(&self, text: &[u8]) -> Option<Token> {
        self.token_keys.verify(text).filter(|token| match *token {
            Token::Ticket(ticket) => !self.room.with(|room, now| room.has_expired(now, ticket)),
            Token::Pass { until, .. } | Token::Staff { until } => wall_time().as_secs() < until,
        })
    }

    pub(crate) fn names(&self) -> impl Iterator<Item = &SiteName> + Clone {
        std::iter::once(&self.settings.name).chain(&self.settings.aliases)
    }

    /// Whether visitors would accept this node's certificate, or the site needs none.
    fn is_certified(&self) -> bool {
        let is_good =
            |it: &Certificate| self.is_name_covered && it.validity().contains(&Timestamp::now());
        self.settings.tls.is_none() || self.settings.certificate().is_some_and(is_good)
    }

    /// Returns the objects at a path and query, under each of the site's names and both schemes.
    pub(crate) fn objects_at(&self, target: &str) -> Vec<ObjectId> {
        self.urls_at(target).iter().map(|url| ObjectId::of(url.as_str())).collect()
    }

    pub(crate) fn urls_at(&self, target: &str) -> Vec<Url> {
        let Ok(target) = target.parse() else { return Vec::new() };
        let urls = self.names().flat_map(|name| {
            [Scheme::Http, Scheme::Https].map(|scheme| Url::new(scheme, name.as_str(), &target))
        });
        urls.map(|url| url.canonical(&self.settings.cache)).collect()
    }

    /// Judges the copies that come back from disk, as a fill would under the present settings.
    pub(crate) fn shareable(self: &Arc<Self>) -> impl Shareable + use<> {
        let site = self.clone();
        move |url: &Url, status, response: &HeaderMap| {
            site.note_embedding_rules(response);
            let (settings, now) = (&site.settings.cache, ResponseTime::now());
            let requested = UrlSettings { url, settings, rule: settings.rule(url) };
            sharing::evaluate(status, response, now, requested).is_ok()
        }
    }

    pub(crate) fn note_embedding_rules(&self, response: &HeaderMap) {
        if !self.restricts_embedding.load(Relaxed) && handover::restricts_embedding(response) {
            self.restricts_embedding.store(true, Relaxed);
        }
    }

    /// Plugins ignore the answer to a purge, so a refusal is logged if the site expects purges.
    pub(crate) fn allows_purge(&self, from: IpAddr) -> bool {
        let SiteSettings { name, purge_from, cache, .. } = &self.settings;
        let is_allowed = purge_from.iter().any(|network| network.contains(&from));
        let expects_purges = !purge_from.is_empty() || cache.preset.is_some();
        if !is_allowed && expects_purges && self.refused_purge_log.is_due() {
            tracing::warn!(
                "{name}: refused a PURGE from {from}; if that is the web server, add it to `purge_from`"
            );
        }
        is_allowed
    }

    pub(crate) fn log_full_queue(&self) {
        if self.full_queue_log.is_due() {
            tracing::warn!(
                "{}: more requests need the origin than `origin_limit` lets wait, so some are \
                 refused; the status page shows which URLs are uncached",
                self.settings.name
            );
        }
    }

    /// Logs `error` with its whole chain of causes.
    pub(crate) fn log_upstream_error(
        &self,
        what: std::fmt::Arguments<'_>,
        error: &(dyn Error + 'static),
    ) {
        if self.upstream_error_log.is_due() {
            let causes = std::iter::successors(Some(error), |&error| error.source());
            let causes: Vec<_> = causes.map(ToString::to_string).collect();
            tracing::warn!("{}: {what}: {}", self.settings.name, causes.join(": "));
        }
    }
}
