//! What a monitor has found out about one site. It outlasts the monitor, which a reload replaces.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use floodway_overlay::SiteName;
use floodway_proxies::Popular;
use parking_lot::Mutex;
use tracing::{info, warn};

/// One bad probe may be a web server that is restarting.
const BAD_IN_A_ROW: u32 = 2;

#[derive(Default)]
pub(crate) struct Findings {
    /// Lines of a watched log: visitors' requests, and the pool's own.
    visitors: AtomicU64,
    own: AtomicU64,
    pub(crate) popular: Popular,
    /// How many probes in a row have failed, and how the last did.
    bad_probes: Mutex<Option<(u32, String)>>,
}

impl Findings {
    pub(crate) fn count_line(&self, is_from_pool: bool) {
        if is_from_pool { &self.own } else { &self.visitors }.fetch_add(1, Relaxed);
    }

    pub(crate) fn visitors(&self) -> u64 {
        self.visitors.load(Relaxed)
    }

    pub(crate) fn own_requests(&self) -> u64 {
        self.own.load(Relaxed)
    }

    /// Logs when the origin begins to fail and when it is well again, not each probe.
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
