//! What a node remembers of the last minutes, so that a status page has a past when it is opened.
//!
//! Keeping it costs no message. A node gives its [`Account`] only when someone is looking.

mod findings;
mod report;
mod story;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, SystemTime};

use floodway_overlay::{SiteName, SiteState};
use floodway_proxies::Proxy;
use parking_lot::Mutex;
use tokio::time::{Instant, interval};

pub(crate) use self::findings::Findings;
pub(crate) use self::report::unreadable_log;
use self::story::Story;
pub(crate) use self::story::{Counts, Diversion, MINUTE, RECENT, STEP};
use super::Pool;

/// Rates change once a second at each node, and at no agreed moment.
const GLANCES_PER_STEP: u32 = 4;

pub(crate) struct Chronicle {
    pub(crate) born: SystemTime,
    started: Instant,
    stories: Mutex<BTreeMap<SiteName, Story>>,
    findings: Mutex<BTreeMap<SiteName, Arc<Findings>>>,
    pub(crate) has_refused_reload: AtomicBool,
}

/// A site as the whole pool has it at one moment.
pub(crate) struct Glance {
    pub(crate) site: SiteName,
    pub(crate) state: SiteState,
    pub(crate) rate: f64,
}

impl Chronicle {
    pub(crate) fn new() -> Self {
        Self {
            born: SystemTime::now(),
            started: Instant::now(),
            stories: Mutex::default(),
            findings: Mutex::default(),
            has_refused_reload: AtomicBool::default(),
        }
    }

    /// Where this node's checks of the site write what they find.
    pub(crate) fn findings(&self, site: &SiteName) -> Arc<Findings> {
        self.findings.lock().entry(site.clone()).or_default().clone()
    }

    /// Forgets the past of the other sites, which have left the pool file.
    pub(crate) fn keep_only(&self, is_kept: impl Fn(&SiteName) -> bool) {
        self.findings.lock().retain(|site, _| is_kept(site));
        let mut stories = self.stories.lock();
        stories.iter_mut().filter(|(site, _)| !is_kept(site)).for_each(|(_, story)| story.clear());
    }

    fn note(&self, glances: Vec<Glance>) {
        let (now, mut stories) = (Instant::now(), self.stories.lock());
        for Glance { site, state, rate } in glances {
            stories.entry(site).or_default().glance(now, &state, rate);
        }
    }

    fn end_step(&self, proxy: Option<&Proxy>) {
        let served = proxy.into_iter().flat_map(Proxy::outcomes);
        let mut served: BTreeMap<_, _> = served.map(|it| (it.site.clone(), it)).collect();
        for (site, story) in self.stories.lock().iter_mut().filter(|(_, it)| it.is_in_a_step()) {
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
            story.end_step(served, self.findings(site).visitors());
        }
    }
}

/// Writes the pool's chronicle, for ever. Steps that a stalled node missed are made up for, since
/// a step's place in the row is all that dates it.
pub(crate) async fn keep(pool: Pool, proxy: Option<Arc<Proxy>>) {
    let mut glances = interval(STEP / GLANCES_PER_STEP);
    glances.tick().await;
    loop {
        for _ in 0..GLANCES_PER_STEP {
            glances.tick().await;
            pool.chronicle().note(pool.glance());
        }
        pool.chronicle().end_step(proxy.as_deref());
    }
}

/// To a tenth, which is all that is shown and keeps JSON short.
fn rounded(figure: f64) -> f64 {
    (figure * 10.0).round() / 10.0
}

fn seconds(span: Duration) -> f64 {
    rounded(span.as_secs_f64())
}
