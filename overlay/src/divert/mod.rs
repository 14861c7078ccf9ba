//! When a site is diverted, and when it returns to direct.
//!
//! - `monitor` has a monitor's rules for one site.
//! - `crowd`, `origin_health` and `probes` are its triggers, and `meter` counts for them.
//! - `hot_set` finds the most requested objects, and `push` sends them to the proxies.
//! - `orphans` cleans up after sites that have left the pool file.
//!
//! This file applies the rules to each monitored site, and tells the driver of each change of
//! state.

mod crowd;
mod hot_set;
mod meter;
mod monitor;
mod origin_health;
mod orphans;
mod probes;
mod push;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::time::Duration;

pub use self::hot_set::HotSet;
use self::monitor::{MonitorAction, SiteMonitor};
pub use self::origin_health::OriginStats;
pub use self::orphans::OrphanedRecords;
pub(crate) use self::push::push_batches;
use crate::context::NodeContext;
use crate::event::Event;
use crate::names::{NodeId, SiteName};
use crate::protocol::Fact;
use crate::protocol::divert::SiteState;
use crate::reports::TrafficSample;
use crate::roster::Roster;
use crate::time::{Periodic, Time};

/// How often a monitor checks its sites' triggers.
const CHECK_PERIOD: Duration = Duration::from_millis(100);

/// Emits [`Event::State`] and [`Event::ProbeOrigin`].
pub(crate) struct Divert {
    /// The sites that this node monitors.
    monitors: BTreeMap<SiteName, SiteMonitor>,
    checks: Periodic,
    /// The state of each site, as the driver last heard it.
    announced: BTreeMap<SiteName, SiteState>,
}

impl Divert {
    pub(crate) fn new(now: Time, cx: &NodeContext) -> Self {
        let checks = Periodic::new(now, CHECK_PERIOD);
        let mut divert = Self { monitors: BTreeMap::new(), checks, announced: BTreeMap::new() };
        divert.add_new_sites(now, cx);
        divert
    }

    /// A site whose rules have changed has no history under the new rules. If it is diverted, its
    /// hold time starts again.
    pub(crate) fn handle_new_roster(&mut self, now: Time, before: &Roster, cx: &NodeContext) {
        self.monitors.retain(|site, _| before.sites.get(site) == cx.roster.sites.get(site));
        self.announced.retain(|site, _| cx.roster.sites.contains_key(site));
        self.add_new_sites(now, cx);
    }

    /// Counts traffic from anywhere in the pool.
    pub(crate) fn count(&mut self, now: Time, samples: &[TrafficSample]) {
        for sample in samples {
            if let Some(monitor) = self.monitors.get_mut(&sample.site) {
                monitor.count(now, sample);
            }
        }
    }

    pub(crate) fn handle_origin_stats(&mut self, now: Time, site: &SiteName, stats: OriginStats) {
        if let Some(monitor) = self.monitors.get_mut(site) {
            monitor.handle_origin_stats(now, stats);
        }
    }

    pub(crate) fn handle_probe(
        &mut self,
        now: Time,
        site: &SiteName,
        fault: Option<String>,
        cx: &mut NodeContext,
    ) {
        if let Some(monitor) = self.monitors.get_mut(site) {
            monitor.handle_probe(now, fault);
            check(now, site, monitor, cx);
        }
    }

    /// The ledger has a new state for `site`, from this node or from another.
    pub(crate) fn handle_recorded_state(&mut self, now: Time, site: &SiteName, state: &SiteState) {
        if let Some(monitor) = self.monitors.get_mut(site) {
            monitor.set_state(now, state);
        }
    }

    /// Emits [`Event::State`] if the site's state has changed. `author` wrote the record that may
    /// have changed it, and is `None` after a change of roster.
    pub(crate) fn announce_state(
        &mut self,
        site: &SiteName,
        author: Option<&NodeId>,
        cx: &mut NodeContext,
    ) {
        // The record may come from a node whose pool file has more sites.
        let Some(announced) = self.announced.get_mut(site) else { return };
        let state = cx.ledger.effective_state(&cx.roster, site);
        let before = std::mem::replace(announced, state.clone());
        if state != before {
            let changed_by =
                author.filter(|_| state.is_diverted() != before.is_diverted()).cloned();
            cx.out.emit(Event::State { site: site.clone(), state, changed_by });
        }
    }

    /// Diverts each monitored site, returns it to direct, or probes it, as its rules say.
    pub(crate) fn check_sites(&mut self, now: Time, cx: &mut NodeContext) {
        self.monitors.iter_mut().for_each(|(site, monitor)| check(now, site, monitor, cx));
    }

    pub(crate) fn return_waits_for(&self, now: Time, site: &SiteName) -> Vec<String> {
        self.monitors.get(site).map(|monitor| monitor.return_waits_for(now)).unwrap_or_default()
    }

    pub(crate) fn handle_timeout(&mut self, now: Time, cx: &mut NodeContext) {
        if self.checks.tick(now) {
            self.check_sites(now, cx);
        }
    }

    pub(crate) fn poll_timeout(&self) -> Option<Time> {
        (!self.monitors.is_empty()).then(|| self.checks.next())
    }

    fn add_new_sites(&mut self, now: Time, NodeContext { me, roster, ledger, .. }: &NodeContext) {
        for (site, monitoring) in roster.monitored_by(me) {
            self.monitors.entry(site.clone()).or_insert_with(|| {
                let mut monitor = SiteMonitor::new(now, monitoring.trigger, monitoring.release);
                monitor.set_state(now, ledger.state(site));
                monitor
            });
        }
        for site in roster.sites.keys() {
            self.announced.entry(site.clone()).or_insert(ledger.effective_state(roster, site));
        }
    }
}

fn check(now: Time, site: &SiteName, monitor: &mut SiteMonitor, cx: &mut NodeContext) {
    match monitor.check(now) {
        Some(MonitorAction::Change(state)) => {
            cx.write(now, Fact::State { site: site.clone(), state });
        }
        Some(MonitorAction::Probe) => cx.out.emit(Event::ProbeOrigin(site.clone())),
        None => {}
    }
}
