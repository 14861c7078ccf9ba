//! The counters of one site. Their labels are resolved once, so a request looks up none.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use floodway_http::policy::url::Url;
use floodway_overlay::names::SiteName;
use floodway_overlay::scheduler::Rank;
use http::StatusCode;
use prometheus::{Counter, Histogram, IntCounter};

use super::costs::Costs;
use super::popular::PopularUrls;
use super::{Metrics, SOURCES, Source};

pub(crate) struct SiteMetrics {
    /// Visitors' requests, counted on arrival.
    requests: AtomicU64,
    responses: [IntCounter; SOURCES.len()],
    failures: IntCounter,
    cut_short: IntCounter,
    refusals: AtomicU64,
    /// Requests whose visitor gave up before the head of the response.
    unanswered: AtomicU64,
    unserved: AtomicU64,
    seconds: Histogram,
    pub sent_bytes: IntCounter,
    pub origin_requests: IntCounter,
    origin_failures: IntCounter,
    origin_seconds: Histogram,
    pub origin_time_by_rank: [Counter; 5],
    pub admissions: IntCounter,
    /// These two are not exported to Prometheus, whose labels must hold nothing that a visitor chose.
    pub popular: PopularUrls,
    pub costs: Costs,
}

/// What visitors have asked of a site at this node since it started.
#[derive(Clone, Debug)]
pub struct Traffic {
    pub site: SiteName,
    pub requests: u64,
    pub bytes: u64,
}

/// How a site's requests at this node have ended, since the node started.
#[derive(Clone, Debug)]
pub struct Outcomes {
    pub site: SiteName,
    /// Counted on arrival, so it includes those whose visitor gave up before the response.
    pub requests: u64,
    /// Requests that were answered, or whose visitor gave up.
    pub ended: u64,
    /// Responses with a 5xx status other than the waiting page, or that were cut short.
    pub failures: u64,
    /// This node's own refusals with any other status, and its waiting pages.
    pub refusals: u64,
    /// Requests that got 429, or whose visitor gave up waiting for this node.
    pub unserved: u64,
    pub bytes: u64,
    pub origin_requests: u64,
    pub origin_failures: u64,
}

impl SiteMetrics {
    pub(crate) fn new(all: &Metrics, site: &str) -> Self {
        Self {
            requests: AtomicU64::default(),
            responses: SOURCES.map(|source| all.responses.with_label_values(&[site, source])),
            failures: all.failures.with_label_values(&[site]),
            cut_short: all.cut_short.with_label_values(&[site]),
            refusals: AtomicU64::default(),
            unanswered: AtomicU64::default(),
            unserved: AtomicU64::default(),
            seconds: all.seconds.with_label_values(&[site]),
            sent_bytes: all.sent_bytes.with_label_values(&[site]),
            origin_requests: all.origin_requests.with_label_values(&[site]),
            origin_failures: all.origin_failures.with_label_values(&[site]),
            origin_seconds: all.origin_seconds.with_label_values(&[site]),
            origin_time_by_rank: Rank::ALL
                .map(|rank| all.origin_time.with_label_values(&[site, rank.as_str()])),
            admissions: all.admissions.with_label_values(&[site]),
            popular: PopularUrls::default(),
            costs: Costs::default(),
        }
    }

    pub(crate) fn count_request(&self) {
        self.requests.fetch_add(1, Relaxed);
    }

    /// Returns whether the visitor is being served, as far as the response's head shows. The
    /// waiting page is a 503, but no failure.
    pub(crate) fn count_response(
        &self,
        url: &Url,
        source: Source,
        status: StatusCode,
        after: Duration,
    ) -> bool {
        self.responses[source as usize].inc();
        self.seconds.observe(after.as_secs_f64());
        if source == Source::WaitingRoom {
            self.refusals.fetch_add(1, Relaxed);
            return true;
        }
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

    pub(crate) fn traffic(&self, site: &SiteName) -> Traffic {
        let (requests, bytes) = (self.requests.load(Relaxed), self.sent_bytes.get());
        Traffic { site: site.clone(), requests, bytes }
    }

    pub(crate) fn outcomes(&self, site: &SiteName) -> Outcomes {
        Outcomes {
            site: site.clone(),
            requests: self.requests.load(Relaxed),
            ended: self.responses.iter().map(IntCounter::get).sum::<u64>()
                + self.unanswered.load(Relaxed),
            failures: self.failures.get() + self.cut_short.get(),
            unserved: self.unserved.load(Relaxed),
            refusals: self.refusals.load(Relaxed),
            bytes: self.sent_bytes.get(),
            origin_requests: self.origin_requests.get(),
            origin_failures: self.origin_failures.get(),
        }
    }
}
