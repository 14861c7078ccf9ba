//! What a store node shows on its admin port.

use prometheus::core::Collector;
use prometheus::{Gauge, IntCounter, IntGauge, Registry};

pub(crate) struct Metrics {
    pub shards: IntGauge,
    pub bytes: IntGauge,
    pub lacking: IntGauge,
    pub room: Gauge,
    pub disk_full: IntGauge,
    pub disk_failing: IntGauge,
    pub damaged: IntCounter,
    pub rebuilt: IntCounter,
}

impl Metrics {
    pub(super) fn new() -> Self {
        let gauge = |name, help| IntGauge::new(name, help).expect("the name is valid");
        let counter = |name, help| IntCounter::new(name, help).expect("the name is valid");
        Self {
            shards: gauge("floodway_store_shards", "Shards that this node holds"),
            bytes: gauge("floodway_store_bytes", "The size of the shards that this node holds"),
            lacking: gauge(
                "floodway_store_lacking_shards",
                "Shards that this node should hold, and has yet to rebuild",
            ),
            room: Gauge::new(
                "floodway_store_room_bytes",
                "The size of the shards that would still fit",
            )
            .expect("the name is valid"),
            disk_full: gauge("floodway_store_disk_full", "1 while the disk has no room for shards"),
            disk_failing: gauge("floodway_store_disk_failing", "1 while the disk cannot be used"),
            damaged: counter("floodway_store_damaged_total", "Shards that were found rotten"),
            rebuilt: counter("floodway_store_rebuilt_total", "Shards that the scrub has made"),
        }
    }

    pub(super) fn register(&self, registry: &Registry) -> prometheus::Result<()> {
        let Self { shards, bytes, lacking, room, disk_full, disk_failing, damaged, rebuilt } = self;
        registry.register(Box::new(room.clone()))?;
        let gauges = [shards, bytes, lacking, disk_full, disk_failing]
            .map(|it| Box::new(it.clone()) as Box<dyn Collector>);
        let counters = [damaged, rebuilt].map(|it| Box::new(it.clone()) as Box<dyn Collector>);
        gauges.into_iter().chain(counters).try_for_each(|metric| registry.register(metric))
    }
}
