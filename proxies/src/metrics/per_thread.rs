//! The counters that every request changes. Each thread has its own, and they are added to the shared
//! ones before those are read. So threads that serve one site write to no common memory.

use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use prometheus::core::{Collector, Desc};
use prometheus::local::{LocalHistogram, LocalIntCounter};
use prometheus::proto::MetricFamily;
use prometheus::{Histogram, IntCounter};
use thread_local::ThreadLocal;
use tokio::time::Instant;

use super::{SOURCES, Source};

/// The most requested URLs are found from all of a thread's first requests of each second, and from a
/// random sample of the rest.
const UNSAMPLED: u32 = 1000;
const ONE_IN: u32 = 16;

/// One site's.
pub(super) struct RequestCounters {
    /// Visitors' requests, counted on arrival.
    pub requests: IntCounter,
    pub responses: [IntCounter; SOURCES.len()],
    pub seconds: Histogram,
    pub sent_bytes: IntCounter,
    pub threads: ThreadLocal<Mutex<Local>>,
}

pub(super) struct Local {
    requests: LocalIntCounter,
    responses: [LocalIntCounter; SOURCES.len()],
    seconds: LocalHistogram,
    pub sent_bytes: LocalIntCounter,
    /// When the present second ends, and how many requests it has had.
    second: (Instant, u32),
}

impl RequestCounters {
    pub(super) fn count<T>(&self, count: impl FnOnce(&mut Local) -> T) -> T {
        let new = || Local {
            requests: self.requests.local(),
            responses: self.responses.each_ref().map(IntCounter::local),
            seconds: self.seconds.local(),
            sent_bytes: self.sent_bytes.local(),
            second: (Instant::now(), 0),
        };
        count(&mut self.threads.get_or(|| new().into()).lock())
    }

    /// Brings the shared counters up to date, and returns them.
    pub(super) fn flushed(&self) -> &Self {
        for local in self.threads.iter().map(Mutex::lock) {
            let counters = [&local.requests, &local.sent_bytes].into_iter().chain(&local.responses);
            counters.for_each(LocalIntCounter::flush);
            local.seconds.flush();
        }
        self
    }
}

impl Local {
    /// Returns how many requests this one stands for in the sample, which is 0 if it is left out.
    pub(super) fn request(&mut self, now: Instant) -> u32 {
        self.requests.inc();
        if now >= self.second.0 {
            self.second = (now + Duration::from_secs(1), 0);
        }
        self.second.1 += 1;
        match self.second.1 {
            ..=UNSAMPLED => 1,
            _ if rand::random::<u32>().is_multiple_of(ONE_IN) => ONE_IN,
            _ => 0,
        }
    }

    pub(super) fn response(&self, source: Source, after: Duration) {
        self.responses[source as usize].inc();
        self.seconds.observe(after.as_secs_f64());
    }
}

/// The families of those counters, which flushes every site's at each scrape.
#[derive(Clone)]
pub(super) struct Families {
    collectors: Arc<[Box<dyn Collector>; 3]>,
    sites: Arc<Mutex<Vec<Weak<RequestCounters>>>>,
}

impl Families {
    pub(super) fn new(collectors: [Box<dyn Collector>; 3]) -> Self {
        Self { collectors: collectors.into(), sites: Arc::default() }
    }

    pub(super) fn add(&self, site: &Arc<RequestCounters>) {
        self.sites.lock().push(Arc::downgrade(site));
    }
}

impl Collector for Families {
    fn desc(&self) -> Vec<&Desc> {
        self.collectors.iter().flat_map(|collector| collector.desc()).collect()
    }

    fn collect(&self) -> Vec<MetricFamily> {
        self.sites.lock().retain(|site| site.upgrade().inspect(|it| _ = it.flushed()).is_some());
        self.collectors.iter().flat_map(|collector| collector.collect()).collect()
    }
}

impl Drop for RequestCounters {
    fn drop(&mut self) {
        self.flushed();
    }
}

#[cfg(test)]
mod tests {
    use prometheus::HistogramOpts;

    use super::*;

    #[test]
    fn every_threads_requests_are_counted_and_the_sample_stands_for_them_all() {
        let counter = || IntCounter::new("count", "A count.").unwrap();
        let counters = RequestCounters {
            requests: counter(),
            responses: SOURCES.map(|_| counter()),
            seconds: Histogram::with_opts(HistogramOpts::new("seconds", "Seconds.")).unwrap(),
            sent_bytes: counter(),
            threads: ThreadLocal::new(),
        };
        let now = Instant::now() + Duration::from_hours(1);
        let weights = |count| (0..count).map(|_| counters.count(|it| it.request(now))).sum::<u32>();
        assert_eq!(weights(UNSAMPLED), UNSAMPLED);
        let sampled = std::thread::scope(|scope| scope.spawn(|| weights(200_000)).join().unwrap());
        // Eleven standard deviations.
        assert!((180_000..220_000).contains(&sampled), "{sampled}");
        assert_eq!(counters.flushed().requests.get(), 201_000);
    }
}
