//! What a node remembers of the last minutes, so that a status page has a past when it is opened.
//!
//! Keeping it costs no message. A node gives its [`NodeStats`] only when someone is looking.

mod checks;
mod report;
mod timeline;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, SystemTime};

use floodway_overlay::{SiteName, SiteState};
use floodway_proxies::Proxy;
use parking_lot::Mutex;
use tokio::time::{Instant, interval};

pub(crate) use self::checks::SiteChecks;
pub(crate) use self::report::unreadable_log;
use self::timeline::Timeline;
pub(crate) use self::timeline::{Counts, Diversion, MINUTE, RECENT, STEP};
use super::Pool;

/// Rates change once a second at each node, and at no agreed moment.
const SAMPLES_PER_STEP: u32 = 4;

pub(crate) struct History {
    pub(crate) start_time: SystemTime,
    started: Instant,
    timelines: Mutex<BTreeMap<SiteName, Timeline>>,
    checks: Mutex<BTreeMap<SiteName, Arc<SiteChecks>>>,
    pub(crate) has_refused_reload: AtomicBool,
}

/// A site as the whole pool has it at one moment.
pub(crate) struct Sample {
    pub(crate) site: SiteName,
    pub(crate) state: SiteState,
    pub(crate) rate: f64,
}

impl History {
    pub(crate) fn new() -> Self {
        Self {
            start_time: SystemTime::now(),
            started: Instant::now(),
            timelines: Mutex::default(),
            checks: Mutex::default(),
            has_refused_reload: AtomicBool::default(),
        }
    }

    /// Where this node's checks of the site write what they find.
    pub(crate) fn checks(&self, site: &SiteName) -> Arc<SiteChecks> {
        self.checks.lock().entry(site.clone()).or_default().clone()
    }

    /// Forgets the past of the other sites, which have left the pool file.
    pub(crate) fn keep_only(&self, is_kept: impl Fn(&SiteName) -> bool) {
        self.checks.lock().retain(|site, _| is_kept(site));
        let mut timelines = self.timelines.lock();
        timelines.iter_mut().filter(|(site, _)| !is_kept(site)).for_each(|(_, timeline)| timeline.clear());
    }

    fn note(&self, samples: Vec<Sample>) {
        let (now, mut timelines) = (Instant::now(), self.timelines.lock());
        for Sample { site, state, rate } in samples {
            timelines.entry(site).or_default().sample(now, &state, rate);
        }
    }

    fn end_step(&self, proxy: Option<&Proxy>) {
        let served = proxy.into_iter().flat_map(Proxy::outcomes);
        let mut served: BTreeMap<_, _> = served.map(|it| (it.site.clone(), it)).collect();
        for (site, timeline) in self.timelines.lock().iter_mut().filter(|(_, it)| it.is_in_a_step()) {
            let served = served.remove(site).map(|it| Counts {
                arrived: it.requests,
                requests: it.ended,
                failed: it.failures,
                refused: it.refusals,
                unserved: it.unserved,
                origin: it.origin_requests,
                origin_failed: it.origin_failures,
                bytes: it.bytes,
            });
            timeline.end_step(served, self.checks(site).visitors());
        }
    }
}

/// Writes the pool's chronicle, for ever. Steps that a stalled node missed are made up for, since
/// a step's place in the row is all that dates it.
pub(crate) async fn keep(pool: Pool, proxy: Option<Arc<Proxy>>) {
    let mut samples = interval(STEP / SAMPLES_PER_STEP);
    samples.tick().await;
    loop {
        for _ in 0..SAMPLES_PER_STEP {
            samples.tick().await;
            pool.history().note(pool.sample());
        }
        pool.history().end_step(proxy.as_deref());
    }
}

/// To a tenth, which is all that is shown and keeps JSON short.
fn rounded(figure: f64) -> f64 {
    (figure * 10.0).round() / 10.0
}

fn seconds(span: Duration) -> f64 {
    rounded(span.as_secs_f64())
}
