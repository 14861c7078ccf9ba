//! What a monitor has seen of one site: how its origin answers, and what visitors ask for.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use arc_swap::ArcSwap;
use floodway_overlay::divert::{HotSet, OriginStats};
use floodway_overlay::names::ObjectRef;
use floodway_overlay::roster::Monitoring;
use floodway_overlay::time::Time;
use floodway_proxies::site::SiteMonitor;
use http::StatusCode;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::push::Pushed;

/// Longer URLs are not counted, which bounds the memory of the counters.
const MAX_URL: usize = 2048;

/// In calm times nothing is hot, so what is usual is judged over this long instead.
const USUAL_SPAN: Duration = Duration::from_hours(1);

/// A URL with fewer requests may be private to one visitor.
const USUAL_TIMES: u64 = 3;

pub(super) struct Counters {
    rules: ArcSwap<Monitoring>,
    started: Instant,
    origin_stats: Mutex<OriginStats>,
    hot: Mutex<HotSet<ObjectRef>>,
    usual: Mutex<HotSet<ObjectRef>>,
    diverted: AtomicBool,
    pub(super) pushed: Mutex<Pushed>,
}

impl Counters {
    pub(super) fn new(rules: &Monitoring) -> Self {
        Self {
            rules: ArcSwap::from_pointee(rules.clone()),
            started: Instant::now(),
            origin_stats: Mutex::default(),
            hot: Mutex::new(HotSet::new(rules.trigger.window, rules.push.objects)),
            usual: Mutex::new(HotSet::new(USUAL_SPAN, rules.push.objects)),
            diverted: AtomicBool::new(false),
            pushed: Mutex::default(),
        }
    }

    /// Takes new rules. Only the counts whose window or size has changed are reset.
    pub(super) fn follow(&self, rules: &Monitoring) {
        let before = self.rules.swap(Arc::new(rules.clone()));
        let (window, objects) = (rules.trigger.window, rules.push.objects);
        if (window, objects) != (before.trigger.window, before.push.objects) {
            *self.hot.lock() = HotSet::new(window, objects);
        }
        if objects != before.push.objects {
            *self.usual.lock() = HotSet::new(USUAL_SPAN, objects);
        }
    }

    /// `may_keep` is false if the object is known to be unsuitable for pushing in calm times.
    pub(super) fn count_request(&self, object: &ObjectRef, may_keep: bool, weight: u32) {
        if object.url.len() <= MAX_URL {
            let now = self.now();
            self.hot.lock().count(now, object, weight);
            if may_keep {
                self.usual.lock().count(now, object, weight);
            }
        }
    }

    /// A request that got no answer has no `status`.
    pub(super) fn count_answer(&self, status: Option<u16>, took: Option<Duration>) {
        // 501 and 505 are about the request, which any scanner can send.
        let failed = status.is_none_or(|status| matches!(status, 500 | 502..=504 | 506..));
        let latency = self.rules.load().trigger.latency;
        let is_slow = took.zip(latency).is_some_and(|(took, limit)| took > limit);
        let mut origin_stats = self.origin_stats.lock();
        origin_stats.answers += 1;
        origin_stats.errors += u64::from(failed);
        origin_stats.timed += u64::from(took.is_some());
        origin_stats.slow += u64::from(is_slow);
    }

    pub(super) fn count_wait(&self, waited: Duration) {
        self.origin_stats.lock().waited += waited;
    }

    pub(super) fn take_origin_stats(&self) -> OriginStats {
        std::mem::take(&mut self.origin_stats.lock())
    }

    /// What a crowd is asking for, the hottest first.
    pub(super) fn hottest(&self) -> Vec<ObjectRef> {
        let hottest = self.hot.lock().hottest(self.now(), self.rules.load().push);
        hottest.into_iter().map(|(object, _)| object).collect()
    }

    /// What everyday visitors ask for, the commonest first.
    pub(super) fn usual(&self) -> Vec<ObjectRef> {
        self.usual.lock().commonest(self.now(), USUAL_TIMES).cloned().collect()
    }

    /// Returns whether the state has changed.
    pub(super) fn set_diverted(&self, diverted: bool) -> bool {
        self.diverted.swap(diverted, Relaxed) != diverted
    }

    fn now(&self) -> Time {
        Time::START + self.started.elapsed()
    }
}

impl SiteMonitor for Counters {
    fn asked(&self, url: &str, coding: u8, weight: u32) {
        self.count_request(&ObjectRef { url: url.to_owned(), coding }, true, weight);
    }

    fn origin_answered(&self, status: Option<StatusCode>, after: Duration) {
        self.count_answer(status.map(u16::from), Some(after));
    }

    fn is_diverted(&self) -> bool {
        self.diverted.load(Relaxed)
    }
}
