//! `/metrics`: what the node's parts have counted, and what is read afresh for each scrape.

mod admission;
mod mirror;
mod process;
mod readiness;

use prometheus::proto::{Counter, Gauge, LabelPair, Metric, MetricFamily, MetricType};
use prometheus::{Registry, TextEncoder};

use crate::config::Config;
use crate::node::history::History;
use crate::status::Status;

/// This blocks, since it counts the open descriptors, and in a crowd there are many.
pub(super) fn scrape(
    registry: &Registry,
    status: &Status,
    config: &Config,
    history: &History,
) -> prometheus::Result<String> {
    let mut readings = Readings(registry.gather());
    readiness::read(status, config, history, &mut readings);
    admission::read(status, &mut readings);
    mirror::read(config, history, &mut readings);
    process::read(history.start_time, &mut readings);
    readings.0.retain(|family| !family.get_metric().is_empty());
    TextEncoder::new().encode_to_string(&readings.0)
}

/// Nothing is kept between scrapes, so a site or a node that has left the pool file leaves no series.
struct Readings(Vec<MetricFamily>);

/// One metric, to which series can be added.
struct Family<'a>(&'a mut MetricFamily);

impl Readings {
    fn gauge(&mut self, name: &str, help: &str) -> Family<'_> {
        self.family(name, help, MetricType::GAUGE)
    }

    fn counter(&mut self, name: &str, help: &str) -> Family<'_> {
        self.family(name, help, MetricType::COUNTER)
    }

    fn family(&mut self, name: &str, help: &str, kind: MetricType) -> Family<'_> {
        let mut family = MetricFamily::default();
        family.set_name(name.into());
        family.set_help(help.into());
        family.set_field_type(kind);
        Family(self.0.push_mut(family))
    }
}

impl Family<'_> {
    fn set(&mut self, labels: &[(&str, &str)], value: impl Into<f64>) {
        let pair = |&(name, value): &(&str, &str)| {
            let mut pair = LabelPair::default();
            pair.set_name(name.into());
            pair.set_value(value.into());
            pair
        };
        let mut metric = Metric::from_label(labels.iter().map(pair).collect());
        if self.0.get_field_type() == MetricType::COUNTER {
            let mut counter = Counter::default();
            counter.set_value(value.into());
            metric.set_counter(counter);
        } else {
            let mut gauge = Gauge::default();
            gauge.set_value(value.into());
            metric.set_gauge(gauge);
        }
        self.0.mut_metric().push(metric);
    }
}
