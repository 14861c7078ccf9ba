//! The results of this node's probes, port checks and watched log for one site.
//!
//! A reload restarts the checks, but keeps these results.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use floodway_overlay::names::SiteName;
use floodway_proxies::metrics::PopularUrls;
use parking_lot::Mutex;
use tracing::{info, warn};

use crate::status::stats::Counts;

/// One bad probe may be a web server that is restarting.
const BAD_IN_A_ROW: u32 = 2;

/// Too Many Requests, and what nginx logs for a visitor who left before the response.
const UNSERVED: [u16; 2] = [429, 499];

#[derive(Default)]
pub(crate) struct SiteChecks {
    /// Lines of a watched log: visitors' requests, and the pool's own.
    visitors: Mutex<Counts>,
    own: AtomicU64,
    pub(crate) popular: PopularUrls,
    /// Why none of that log's lines count.
    pub(crate) log_fault: Mutex<Option<&'static str>>,
    /// How many probes in a row have failed, and how the last did.
    bad_probes: Mutex<Option<(u32, String)>>,
    direct_accepts: Mutex<Option<bool>>,
}

impl SiteChecks {
    pub(crate) fn count_line(&self, is_from_pool: bool, status: u16) {
        if is_from_pool {
            self.own.fetch_add(1, Relaxed);
            return;
        }
        let (unserved, failed) = (UNSERVED.contains(&status).into(), (status >= 500).into());
        // A visitor in the web server's log is one who has reached the origin.
        let (origin, origin_failed) = (1, failed);
        *self.visitors.lock() += Counts {
            arrived: 1,
            requests: 1,
            failed,
            unserved,
            origin,
            origin_failed,
            ..Counts::default()
        };
    }

    pub(crate) fn visitors(&self) -> Counts {
        *self.visitors.lock()
    }

    pub(crate) fn own_requests(&self) -> u64 {
        self.own.load(Relaxed)
    }

    /// `accepts` is `None` while the site's own address is not being tried.
    pub(crate) fn note_direct_check(&self, site: &SiteName, accepts: Option<bool>) {
        let before = std::mem::replace(&mut *self.direct_accepts.lock(), accepts);
        if accepts == Some(false) && before != accepts {
            warn!("DNS sends {site} to its own address, which accepts no connection");
        }
    }

    pub(crate) fn direct_accepts(&self) -> Option<bool> {
        *self.direct_accepts.lock()
    }

    /// Logs only when the origin begins to fail its probes, and when it passes again.
    pub(crate) fn note_probe(&self, site: &SiteName, fault: Option<&str>) {
        let mut bad_probes = self.bad_probes.lock();
        let before = bad_probes.as_ref().map_or(0, |(count, _)| *count);
        *bad_probes = fault.map(|fault| (before.saturating_add(1), fault.into()));
        match fault {
            Some(fault) if before == BAD_IN_A_ROW - 1 => {
                warn!(event = "probe_failing", %site, "{site}: the origin fails its probe: {fault}");
            }
            None if before >= BAD_IN_A_ROW => {
                info!(event = "probe_passing", %site, "{site}: the origin passes its probe again");
            }
            _ => {}
        }
    }

    /// What is wrong with the origin, while its probes keep failing.
    pub(crate) fn probe_fault(&self) -> Option<String> {
        let bad_probes = self.bad_probes.lock().clone();
        bad_probes.filter(|(count, _)| *count >= BAD_IN_A_ROW).map(|(_, fault)| fault)
    }
}
