//! What the counted visitors of one run got, and what they cost.

use std::collections::BTreeMap;
use std::time::Duration;

use super::site::Node;

#[derive(Debug, Default)]
pub(super) struct Tally {
    pub requests: u64,
    /// Requests that found a fresh copy at the proxy that they came to.
    pub own_hits: u64,
    /// Fills that a search found a copy for.
    pub search_hits: u64,
    /// Messages between proxies: searches, requests for objects, and the answers.
    pub messages: u64,
    /// The messages that carried an object.
    pub transfers: u64,
    pub origin_fetches: u64,
    pub asked_as_home: BTreeMap<Node, u64>,
    pub waited: Duration,
}

impl Tally {
    pub(super) fn own_hit_percent(&self) -> f64 {
        100.0 * self.per_request(self.own_hits)
    }

    /// Answered by the proxy's own copy, or by one that its search found.
    pub(super) fn hit_percent(&self) -> f64 {
        100.0 * self.per_request(self.own_hits + self.search_hits)
    }

    pub(super) fn messages_per_request(&self) -> f64 {
        self.per_request(self.messages)
    }

    pub(super) fn transfers_per_request(&self) -> f64 {
        self.per_request(self.transfers)
    }

    pub(super) fn origin_fetches_per_1000(&self) -> f64 {
        1000.0 * self.per_request(self.origin_fetches)
    }

    /// The requests from other proxies that the busiest home got.
    pub(super) fn busiest_home_per_1000(&self) -> f64 {
        1000.0 * self.per_request(self.asked_as_home.values().copied().max().unwrap_or(0))
    }

    /// The mean over the requests that had to wait.
    pub(super) fn miss_wait_ms(&self) -> f64 {
        1000.0 * self.waited.as_secs_f64() / (self.requests - self.own_hits) as f64
    }

    fn per_request(&self, count: u64) -> f64 {
        count as f64 / self.requests as f64
    }
}
