//! The counters of one site. Their labels are resolved once, so a request looks up none.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use floodway_http::policy::url::Url;
use floodway_overlay::names::SiteName;
use floodway_overlay::scheduler::Rank;
use http::StatusCode;
use prometheus::{Counter, Histogram, IntCounter};
use tokio::time::Instant;

use super::costs::Costs;
use super::per_thread::RequestCounters;
use super::popular::PopularUrls;
use super::{Metrics, SOURCES, Source};

pub(crate) struct SiteMetrics {
    per_request: Arc<RequestCounters>,
    failures: IntCounter,
    cut_short: IntCounter,
    refusals: AtomicU64,
    /// Requests whose visitor gave up before the head of the response.
    unanswered: AtomicU64,
    unserved: AtomicU64,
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
        let per_request = Arc::new(RequestCounters {
            requests: IntCounter::new("requests", "Not exported.").expect("the name is valid"),
            responses: SOURCES.map(|source| all.responses.with_label_values(&[site, source])),
            seconds: all.seconds.with_label_values(&[site]),
            sent_bytes: all.sent_bytes.with_label_values(&[site]),
            threads: Default::default(),
        });
        all.per_thread.add(&per_request);
        Self {
            per_request,
            failures: all.failures.with_label_values(&[site]),
            cut_short: all.cut_short.with_label_values(&[site]),
            refusals: AtomicU64::default(),
            unanswered: AtomicU64::default(),
            unserved: AtomicU64::default(),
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

    /// Returns the request's weight in the sample of URLs.
    pub(crate) fn count_request(&self, now: Instant) -> u32 {
        self.per_request.count(|local| local.request(now))
    }

    pub(crate) fn count_sent(&self, bytes: u64) {
        self.per_request.count(|local| local.sent_bytes.inc_by(bytes));
    }

    /// Counts a request, its response and its body, for a hit that took no time to speak of.
    pub(crate) fn count_hit(&self, url: &Url, bytes: u64, now: Instant) -> u32 {
        let weight = self.per_request.count(|local| {
            local.response(Source::Hit, Duration::ZERO);
            local.sent_bytes.inc_by(bytes);
            local.request(now)
        });
        self.popular.count(url.target(), false, weight);
        weight
    }

    /// Returns whether the visitor is being served, as far as the response's head shows. The
    /// waiting page is a 503, but no failure.
    pub(crate) fn count_response(
        &self,
        url: &Url,
        weight: u32,
        source: Source,
        status: StatusCode,
        after: Duration,
    ) -> bool {
        self.per_request.count(|local| local.response(source, after));
        if source == Source::WaitingRoom {
            self.refusals.fetch_add(1, Relaxed);
            return true;
        }
        self.popular.count(url.target(), matches!(source, Source::Bypass | Source::Error), weight);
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
        let RequestCounters { requests, sent_bytes, .. } = self.per_request.flushed();
        Traffic { site: site.clone(), requests: requests.get(), bytes: sent_bytes.get() }
    }

    pub(crate) fn outcomes(&self, site: &SiteName) -> Outcomes {
        let RequestCounters { requests, responses, sent_bytes, .. } = self.per_request.flushed();
        Outcomes {
            site: site.clone(),
            requests: requests.get(),
            ended: responses.iter().map(IntCounter::get).sum::<u64>()
                + self.unanswered.load(Relaxed),
            failures: self.failures.get() + self.cut_short.get(),
            unserved: self.unserved.load(Relaxed),
            refusals: self.refusals.load(Relaxed),
            bytes: sent_bytes.get(),
            origin_requests: self.origin_requests.get(),
            origin_failures: self.origin_failures.get(),
        }
    }
}
