//! What a proxy counts and logs.
//!
//! - This file registers the Prometheus metrics. `site` has each site's counters, some of them
//!   `per_thread`, and `cache` the cache's.
//! - `popular` counts the most requested URLs, and `costs` what takes the origin's time, for the
//!   status page.
//! - `access_log` writes a line for each response.
//! - `shortage_log` warns that visitors are refused for lack of descriptors.

pub(crate) mod access_log;
mod cache;
mod costs;
mod per_thread;
mod popular;
mod shortage_log;
mod site;

use std::sync::Arc;

use prometheus::{
    CounterVec, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, Opts, Registry,
    register_counter_vec_with_registry, register_histogram_vec_with_registry,
    register_int_counter_vec_with_registry,
};

use self::cache::CacheMetrics;
pub use self::costs::Cost;
use self::per_thread::Families;
pub use self::popular::{PopularUrls, UrlCount};
pub(crate) use self::shortage_log::ShortageLog;
pub(crate) use self::site::SiteMetrics;
pub use self::site::{Outcomes, Traffic};
use crate::cache::Cache;

const SECONDS: [f64; 12] = [0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 30.0];

/// Where a response came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Source {
    Hit,
    Stale,
    /// Another node of the pool.
    Node,
    Origin,
    Bypass,
    Handover,
    Error,
    WaitingRoom,
}

/// The label of each [`Source`], in the same order.
const SOURCES: [&str; 8] =
    ["hit", "stale", "peer", "origin", "bypass", "handover", "error", "waiting-room"];

#[derive(Clone)]
pub(crate) struct Metrics {
    responses: IntCounterVec,
    failures: IntCounterVec,
    cut_short: IntCounterVec,
    seconds: HistogramVec,
    sent_bytes: IntCounterVec,
    origin_requests: IntCounterVec,
    origin_failures: IntCounterVec,
    origin_seconds: HistogramVec,
    origin_time: CounterVec,
    admissions: IntCounterVec,
    per_thread: Families,
    pub copies_taken: IntCounter,
    pub copies_dropped: IntCounter,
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
        let responses = Opts::new("floodway_http_responses_total", "Responses to visitors.");
        let responses = IntCounterVec::new(responses, &["site", "source"])?;
        let seconds = HistogramOpts::new(
            "floodway_http_response_seconds",
            "Time from the head of a visitor's request to the head of the response.",
        );
        let seconds = HistogramVec::new(seconds.buckets(SECONDS.into()), &["site"])?;
        let sent_bytes =
            Opts::new("floodway_http_sent_bytes_total", "Body bytes sent to visitors.");
        let sent_bytes = IntCounterVec::new(sent_bytes, &["site"])?;
        let per_thread = Families::new([
            Box::new(responses.clone()),
            Box::new(seconds.clone()),
            Box::new(sent_bytes.clone()),
        ]);
        registry.register(Box::new(per_thread.clone()))?;
        Ok(Self {
            copies_taken: placements.with_label_values(&["take"]),
            copies_dropped: placements.with_label_values(&["drop"]),
            responses,
            failures: by_site(
                "floodway_http_failures_total",
                "Responses to visitors with a 5xx status, other than the waiting page.",
            )?,
            cut_short: by_site(
                "floodway_http_cut_short_total",
                "Other responses to visitors whose body this node could not finish.",
            )?,
            seconds,
            sent_bytes,
            per_thread,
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
            origin_time: register_counter_vec_with_registry!(
                "floodway_origin_busy_seconds_total",
                "Time for which this node's requests held a place at the origin.",
                &["site", "rank"],
                registry
            )?,
            admissions: by_site(
                "floodway_waiting_room_admissions_total",
                "Visitors whom this node let in from the line.",
            )?,
        })
    }

    /// Counts refusals of requests that name none of our sites. The label is empty, because the
    /// name that they gave is text that a stranger chose.
    pub(crate) fn unknown_site_refusals(&self) -> IntCounter {
        self.responses.with_label_values(&["", SOURCES[Source::Error as usize]])
    }
}
