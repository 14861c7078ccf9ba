//! The proxy's Prometheus metrics. Each site resolves its labels once, so a request looks up none.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use floodway_http::policy::url::Url;
use floodway_overlay::SiteName;
use http::StatusCode;
use prometheus::core::{Collector, Desc};
use prometheus::proto::MetricFamily;
use prometheus::{
    Histogram, HistogramVec, IntCounter, IntCounterVec, IntGaugeVec, Opts, Registry,
    register_histogram_vec_with_registry, register_int_counter_vec_with_registry,
};

use crate::cache::{Cache, Tier};
use crate::popular::{Favourite, Popular};
use crate::proxy::Proxy;
use crate::reply::Reply;
use crate::site::Site;

const SECONDS: [f64; 12] = [0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 30.0];

/// Where a response came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Source {
    Hit,
    Stale,
    Peer,
    Origin,
    Bypass,
    Handover,
    Error,
}

const SOURCES: [&str; 7] = ["hit", "stale", "peer", "origin", "bypass", "handover", "error"];

const TIERS: [(Tier, &str); 2] = [(Tier::Memory, "memory"), (Tier::Disk, "disk")];

pub(crate) struct Metrics {
    responses: IntCounterVec,
    failures: IntCounterVec,
    cut_short: IntCounterVec,
    seconds: HistogramVec,
    sent_bytes: IntCounterVec,
    origin_requests: IntCounterVec,
    origin_failures: IntCounterVec,
    origin_seconds: HistogramVec,
    pub copies_taken: IntCounter,
    pub copies_dropped: IntCounter,
}

pub(crate) struct SiteMetrics {
    responses: [IntCounter; SOURCES.len()],
    failures: IntCounter,
    cut_short: IntCounter,
    refusals: AtomicU64,
    unanswered: AtomicU64,
    unserved: AtomicU64,
    seconds: Histogram,
    pub sent_bytes: IntCounter,
    pub origin_requests: IntCounter,
    origin_failures: IntCounter,
    origin_seconds: Histogram,
    /// Not for Prometheus, whose labels hold nothing that a visitor chose.
    popular: Popular,
}

/// What has come of a site's requests at this node since it started.
#[derive(Clone, Debug)]
pub struct Outcomes {
    pub site: SiteName,
    /// Counted on arrival, so also those whose visitor gave up before the response.
    pub requests: u64,
    /// Those that were answered, or whose visitor gave up.
    pub ended: u64,
    /// Responses with a 5xx status, or that were cut short.
    pub failures: u64,
    /// This node's own refusals with any other status.
    pub refusals: u64,
    /// Requests that got 429, or whose visitor gave up waiting for this node.
    pub unserved: u64,
    pub bytes: u64,
    pub origin_requests: u64,
    pub origin_failures: u64,
}

impl Metrics {
    pub(crate) fn register(registry: &Registry, cache: &Arc<Cache>) -> prometheus::Result<Self> {
        let counters = |name, help, labels: &[&str]| {
            register_int_counter_vec_with_registry!(Opts::new(name, help), labels, registry)
        };
        let by_site = |name, help| counters(name, help, &["site"]);
        let times = |name: &str, help: &str| {
            register_histogram_vec_with_registry!(name, help, &["site"], SECONDS.into(), registry)
        };
        registry.register(Box::new(CacheMetrics::new(cache.clone())?))?;
        let placements = counters(
            "floodway_placements_total",
            "Copies that were fetched, or dropped, by demand replication.",
            &["decision"],
        )?;
        Ok(Self {
            copies_taken: placements.with_label_values(&["take"]),
            copies_dropped: placements.with_label_values(&["drop"]),
            responses: counters(
                "floodway_http_responses_total",
                "Responses to visitors.",
                &["site", "source"],
            )?,
            failures: by_site(
                "floodway_http_failures_total",
                "Responses to visitors with a 5xx status.",
            )?,
            cut_short: by_site(
                "floodway_http_cut_short_total",
                "Other responses to visitors whose body this node could not finish.",
            )?,
            seconds: times(
                "floodway_http_response_seconds",
                "Time from the head of a visitor's request to the head of the response.",
            )?,
            sent_bytes: by_site("floodway_http_sent_bytes_total", "Body bytes sent to visitors.")?,
            origin_requests: by_site(
                "floodway_origin_requests_total",
                "Requests that this node sent to the origin, probes apart.",
            )?,
            origin_failures: by_site(
                "floodway_origin_failures_total",
                "Requests to the origin that got a 5xx status, or no answer.",
            )?,
            origin_seconds: times(
                "floodway_origin_response_seconds",
                "Time from a request to the origin to the head of its response, or to its failure.",
            )?,
        })
    }

    pub(crate) fn of_site(&self, site: &str) -> SiteMetrics {
        SiteMetrics {
            responses: SOURCES.map(|source| self.responses.with_label_values(&[site, source])),
            failures: self.failures.with_label_values(&[site]),
            cut_short: self.cut_short.with_label_values(&[site]),
            refusals: AtomicU64::default(),
            unanswered: AtomicU64::default(),
            unserved: AtomicU64::default(),
            seconds: self.seconds.with_label_values(&[site]),
            sent_bytes: self.sent_bytes.with_label_values(&[site]),
            origin_requests: self.origin_requests.with_label_values(&[site]),
            origin_failures: self.origin_failures.with_label_values(&[site]),
            origin_seconds: self.origin_seconds.with_label_values(&[site]),
            popular: Popular::default(),
        }
    }

    /// Refusals of requests that name no site of ours. What they did name is a stranger's text.
    pub(crate) fn of_no_site(&self) -> IntCounter {
        self.responses.with_label_values(&["", SOURCES[Source::Error as usize]])
    }
}

impl SiteMetrics {
    /// Says whether the visitor is being served, as far as the head can tell.
    pub(crate) fn count_response(&self, url: &Url, reply: &Reply, after: Duration) -> bool {
        let (source, status) = (reply.story.source(), reply.response.status());
        self.responses[source as usize].inc();
        self.seconds.observe(after.as_secs_f64());
        self.popular.count(url.target(), matches!(source, Source::Bypass | Source::Error));
        if status.is_server_error() {
            self.failures.inc();
        } else if source == Source::Error {
            self.refusals.fetch_add(1, Relaxed);
        } else if status == StatusCode::TOO_MANY_REQUESTS {
            self.unserved.fetch_add(1, Relaxed);
        } else {
            return true;
        }
        false
    }

    pub(crate) fn count_cut_short(&self) {
        self.cut_short.inc();
    }

    pub(crate) fn count_gave_up(&self, has_head: bool) {
        self.unanswered.fetch_add((!has_head).into(), Relaxed);
        self.unserved.fetch_add(1, Relaxed);
    }

    /// A request that got no answer has no `status`.
    pub(crate) fn count_origin_answer(&self, status: Option<StatusCode>, after: Duration) {
        self.origin_seconds.observe(after.as_secs_f64());
        if status.is_none_or(|status| status.is_server_error()) {
            self.origin_failures.inc();
        }
    }
}

/// The same figures, for the status page.
impl Proxy {
    pub fn outcomes(&self) -> Vec<Outcomes> {
        let outcomes = |site: &Site| Outcomes {
            site: site.settings.name.clone(),
            requests: site.requests.load(Relaxed),
            ended: site.metrics.responses.iter().map(IntCounter::get).sum::<u64>()
                + site.metrics.unanswered.load(Relaxed),
            failures: site.metrics.failures.get() + site.metrics.cut_short.get(),
            unserved: site.metrics.unserved.load(Relaxed),
            refusals: site.metrics.refusals.load(Relaxed),
            bytes: site.metrics.sent_bytes.get(),
            origin_requests: site.metrics.origin_requests.get(),
            origin_failures: site.metrics.origin_failures.get(),
        };
        self.setup.load().hosts.sites().map(|site| outcomes(site)).collect()
    }

    pub fn favourites(&self, site: &SiteName, limit: usize) -> Vec<Favourite> {
        let setup = self.setup.load();
        setup.hosts.site(site).map(|site| site.metrics.popular.top(limit)).unwrap_or_default()
    }

    /// The bytes used and allowed, in memory and on disk.
    pub fn fullness(&self) -> [Option<[u64; 2]>; 2] {
        TIERS.map(|(tier, _)| Some([self.cache.bytes(tier), self.cache.limit(tier)?]))
    }
}

/// Reads the cache's own counts at each scrape.
struct CacheMetrics {
    cache: Arc<Cache>,
    bytes: IntGaugeVec,
    limits: IntGaugeVec,
    evictions: IntCounterVec,
    scraping: parking_lot::Mutex<()>,
}

impl CacheMetrics {
    fn new(cache: Arc<Cache>) -> prometheus::Result<Self> {
        let bytes = Opts::new("floodway_cache_bytes", "Bytes that copies take.");
        let limits = Opts::new("floodway_cache_limit_bytes", "Bytes that copies may take.");
        let evictions = Opts::new("floodway_cache_evictions_total", "Copies dropped to make room.");
        Ok(Self {
            cache,
            bytes: IntGaugeVec::new(bytes, &["tier"])?,
            limits: IntGaugeVec::new(limits, &["tier"])?,
            evictions: IntCounterVec::new(evictions, &["tier"])?,
            scraping: parking_lot::Mutex::default(),
        })
    }
}

impl Collector for CacheMetrics {
    fn desc(&self) -> Vec<&Desc> {
        [self.bytes.desc(), self.limits.desc(), self.evictions.desc()].concat()
    }

    fn collect(&self) -> Vec<MetricFamily> {
        let _alone = self.scraping.lock();
        for (tier, label) in TIERS {
            self.bytes.with_label_values(&[label]).set(self.cache.bytes(tier).cast_signed());
            self.limits
                .with_label_values(&[label])
                .set(self.cache.limit(tier).unwrap_or(0).cast_signed());
            let evictions = self.evictions.with_label_values(&[label]);
            evictions.inc_by(self.cache.evictions(tier) - evictions.get());
        }
        [self.bytes.collect(), self.limits.collect(), self.evictions.collect()].concat()
    }
}
