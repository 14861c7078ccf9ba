//! What a node remembers of the last minutes, so that a status page has a past when it is opened.
//!
//! Each site has a [`timeline`], and the results of its [`checks`]. Keeping them costs no message.
//! A node puts its [`stats`] together only when someone is looking.

mod checks;
mod stats;
mod timeline;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, SystemTime};

use floodway_overlay::member::Member;
use floodway_overlay::names::SiteName;
use floodway_overlay::protocol::divert::SiteState;
use floodway_proxies::proxy::Proxy;
use floodway_store::local::LocalStore;
use parking_lot::Mutex;
use tokio::time::{Instant, interval};

pub(super) use self::checks::SiteChecks;
use self::timeline::Timeline;
use super::mirror::Mirrors;
use super::pool::Pool;
use crate::status::stats::{Counts, STEP};

/// Rates change once a second at each node, and at no agreed moment.
const SAMPLES_PER_STEP: u32 = 4;

pub(super) struct History {
    pool: Pool,
    proxy: Option<Arc<Proxy>>,
    store: Option<Arc<LocalStore>>,
    pub(super) mirrors: Option<Arc<Mirrors>>,
    pub(super) start_time: SystemTime,
    started: Instant,
    timelines: Mutex<BTreeMap<SiteName, Timeline>>,
    checks: Mutex<BTreeMap<SiteName, Arc<SiteChecks>>>,
    pub(super) has_refused_reload: AtomicBool,
}

impl History {
    pub(super) fn new(
        pool: Pool,
        proxy: Option<Arc<Proxy>>,
        store: Option<Arc<LocalStore>>,
        mirrors: Option<Arc<Mirrors>>,
    ) -> Self {
        Self {
            pool,
            proxy,
            store,
            mirrors,
            start_time: SystemTime::now(),
            started: Instant::now(),
            timelines: Mutex::default(),
            checks: Mutex::default(),
            has_refused_reload: AtomicBool::default(),
        }
    }

    /// Runs for ever. If the node stalls, the missed steps are made up for, since a step is dated
    /// only by its position in the timeline.
    pub(super) async fn record(self: Arc<Self>) {
        let mut samples = interval(STEP / SAMPLES_PER_STEP);
        samples.tick().await;
        loop {
            for _ in 0..SAMPLES_PER_STEP {
                samples.tick().await;
                let sites = self.pool.ask(|driver, _| states_and_rates(&driver.member)).await;
                let (now, mut timelines) = (Instant::now(), self.timelines.lock());
                for (site, state, rate) in sites {
                    timelines.entry(site).or_default().sample(now, &state, rate);
                }
            }
            self.end_step();
        }
    }

    /// Where this node's checks of the site write what they find.
    pub(super) fn checks(&self, site: &SiteName) -> Arc<SiteChecks> {
        self.checks.lock().entry(site.clone()).or_default().clone()
    }

    /// Forgets the past of the other sites, which have left the pool file.
    pub(super) fn keep_only(&self, is_kept: impl Fn(&SiteName) -> bool) {
        self.checks.lock().retain(|site, _| is_kept(site));
        let mut timelines = self.timelines.lock();
        timelines
            .iter_mut()
            .filter(|(site, _)| !is_kept(site))
            .for_each(|(_, timeline)| timeline.clear());
    }

    fn end_step(&self) {
        let served = self.proxy.iter().flat_map(|proxy| proxy.sites.outcomes());
        let mut served: BTreeMap<_, _> = served.map(|it| (it.site.clone(), it)).collect();
        for (site, timeline) in self.timelines.lock().iter_mut().filter(|(_, it)| it.is_in_a_step())
        {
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

fn states_and_rates(member: &Member) -> Vec<(SiteName, SiteState, f64)> {
    let sample =
        |site: &SiteName| (site.clone(), member.site_state(site), member.request_rate(site));
    member.roster().sites.keys().map(sample).collect()
}

/// Rounds to a tenth, which is all that is shown and keeps JSON short.
fn rounded(figure: f64) -> f64 {
    (figure * 10.0).round() / 10.0
}

fn seconds(span: Duration) -> f64 {
    rounded(span.as_secs_f64())
}
