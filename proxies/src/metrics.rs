//! The proxy's Prometheus metrics. Each site resolves its labels once, so a request looks up none.

use std::sync::Arc;

use prometheus::core::{Collector, Desc};
use prometheus::proto::MetricFamily;
use prometheus::{
    Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGaugeVec, Opts, Registry,
};

use crate::cache::{Cache, Tier};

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

pub(crate) struct Metrics {
    responses: IntCounterVec,
    seconds: HistogramVec,
    origin_requests: IntCounterVec,
}

pub(crate) struct SiteMetrics {
    responses: [IntCounter; SOURCES.len()],
    pub seconds: Histogram,
    pub origin_requests: IntCounter,
}

impl Metrics {
    pub(crate) fn register(registry: &Registry, cache: &Arc<Cache>) -> prometheus::Result<Self> {
        let responses = Opts::new("floodway_http_responses_total", "Responses to visitors.");
        let seconds = HistogramOpts::new(
            "floodway_http_response_seconds",
            "Time from the head of a visitor's request to the head of the response.",
        );
        let origin_requests = Opts::new(
            "floodway_origin_requests_total",
            "Requests that this node sent to the origin, probes apart.",
        );
        let metrics = Self {
            responses: IntCounterVec::new(responses, &["site", "source"])?,
            seconds: HistogramVec::new(seconds.buckets(SECONDS.into()), &["site"])?,
            origin_requests: IntCounterVec::new(origin_requests, &["site"])?,
        };
        registry.register(Box::new(metrics.responses.clone()))?;
        registry.register(Box::new(metrics.seconds.clone()))?;
        registry.register(Box::new(metrics.origin_requests.clone()))?;
        registry.register(Box::new(CacheMetrics::new(cache.clone())?))?;
        Ok(metrics)
    }

    pub(crate) fn of_site(&self, site: &str) -> SiteMetrics {
        SiteMetrics {
            responses: SOURCES.map(|source| self.responses.with_label_values(&[site, source])),
            seconds: self.seconds.with_label_values(&[site]),
            origin_requests: self.origin_requests.with_label_values(&[site]),
        }
    }

    /// Refusals of requests that name no site of ours. What they did name is a stranger's text.
    pub(crate) fn of_no_site(&self) -> IntCounter {
        self.responses.with_label_values(&["", SOURCES[Source::Error as usize]])
    }
}

impl SiteMetrics {
    pub(crate) fn responses(&self, source: Source) -> &IntCounter {
        &self.responses[source as usize]
    }
}

/// Reads the cache's own counts at each scrape.
struct CacheMetrics {
    cache: Arc<Cache>,
    bytes: IntGaugeVec,
    evictions: IntCounterVec,
    scraping: parking_lot::Mutex<()>,
}

impl CacheMetrics {
    fn new(cache: Arc<Cache>) -> prometheus::Result<Self> {
        let bytes = Opts::new("floodway_cache_bytes", "Bytes that copies take.");
        let evictions = Opts::new("floodway_cache_evictions_total", "Copies dropped to make room.");
        Ok(Self {
            cache,
            bytes: IntGaugeVec::new(bytes, &["tier"])?,
            evictions: IntCounterVec::new(evictions, &["tier"])?,
            scraping: parking_lot::Mutex::default(),
        })
    }
}

impl Collector for CacheMetrics {
    fn desc(&self) -> Vec<&Desc> {
        [self.bytes.desc(), self.evictions.desc()].concat()
    }

    fn collect(&self) -> Vec<MetricFamily> {
        let _alone = self.scraping.lock();
        for (tier, label) in [(Tier::Memory, "memory"), (Tier::Disk, "disk")] {
            self.bytes.with_label_values(&[label]).set(self.cache.bytes(tier).cast_signed());
            let evictions = self.evictions.with_label_values(&[label]);
            evictions.inc_by(self.cache.evictions(tier) - evictions.get());
        }
        [self.bytes.collect(), self.evictions.collect()].concat()
    }
}
