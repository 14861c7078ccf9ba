//! The cache's size and evictions, which are read from the cache at each scrape.

use std::sync::Arc;

use prometheus::core::{Collector, Desc};
use prometheus::proto::MetricFamily;
use prometheus::{IntCounterVec, IntGauge, IntGaugeVec, Opts};

use crate::cache::{Cache, Tier};

const TIERS: [(Tier, &str); 2] = [(Tier::Memory, "memory"), (Tier::Disk, "disk")];

pub(super) struct CacheMetrics {
    cache: Arc<Cache>,
    bytes: IntGaugeVec,
    limits: IntGaugeVec,
    evictions: IntCounterVec,
    stored: IntGauge,
    scraping: parking_lot::Mutex<()>,
}

impl CacheMetrics {
    pub(super) fn new(cache: Arc<Cache>) -> prometheus::Result<Self> {
        let bytes = Opts::new("floodway_cache_bytes", "Bytes that copies take.");
        let limits = Opts::new("floodway_cache_limit_bytes", "Bytes that copies may take.");
        let evictions = Opts::new("floodway_cache_evictions_total", "Copies dropped to make room.");
        Ok(Self {
            cache,
            bytes: IntGaugeVec::new(bytes, &["tier"])?,
            limits: IntGaugeVec::new(limits, &["tier"])?,
            evictions: IntCounterVec::new(evictions, &["tier"])?,
            stored: IntGauge::new(
                "floodway_cache_stored_urls",
                "URLs whose copies would outlast a restart.",
            )?,
            scraping: parking_lot::Mutex::default(),
        })
    }
}

impl Collector for CacheMetrics {
    fn desc(&self) -> Vec<&Desc> {
        [self.bytes.desc(), self.limits.desc(), self.evictions.desc(), self.stored.desc()].concat()
    }

    fn collect(&self) -> Vec<MetricFamily> {
        let _scraping = self.scraping.lock();
        for (tier, label) in TIERS {
            self.bytes.with_label_values(&[label]).set(self.cache.bytes(tier).cast_signed());
            self.limits
                .with_label_values(&[label])
                .set(self.cache.limit(tier).unwrap_or(0).cast_signed());
            let evictions = self.evictions.with_label_values(&[label]);
            evictions.inc_by(self.cache.evictions(tier) - evictions.get());
        }
        self.stored.set(self.cache.stored_objects().cast_signed());
        [
            self.bytes.collect(),
            self.limits.collect(),
            self.evictions.collect(),
            self.stored.collect(),
        ]
        .concat()
    }
}
