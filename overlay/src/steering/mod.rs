//! What a DNS node answers for each site, and when it diverts a site by itself.
//!
//! This file chooses the proxies that can serve a site. `recruiting` chooses among them for each
//! region.

mod recruiting;

use std::collections::BTreeMap;
use std::time::Duration;

use self::recruiting::Recruiting;
use crate::event::{DnsAnswer, Event, ProxiesByRegion};
use crate::ledger::Ledger;
use crate::membership::Membership;
use crate::names::{NodeId, SiteName};
use crate::outbox::Outbox;
use crate::protocol::divert::{DivertReason, Pin, SiteState};
use crate::protocol::{Fact, Record};
use crate::reports::Reports;
use crate::roster::{Role, Roster};
use crate::time::{Periodic, Time};

/// A starting node waits this long for the monitors to appear, before it acts without them.
const MONITOR_GRACE: Duration = Duration::from_secs(5);

/// A starting node hears from all live proxies within this time, while its first queries wait. If
/// it answered with the first proxy that it heard, often itself, that proxy would get the whole
/// crowd for a TTL.
const DISCOVERY_TIME: Duration = Duration::from_millis(500);

/// How often a site's `direct` address is probed while its monitor is down.
const PROBE_PERIOD: Duration = Duration::from_secs(2);

/// A proxy whose last report is older than this is left out. SWIM almost always finds a dead proxy
/// sooner, and this covers the other cases.
const REPORT_LIFETIME: Duration = Duration::from_secs(4);

/// SWIM takes longer than this to declare a monitor down. So a report this recent arrived after the
/// monitor fell silent.
const FRESH_REPORT: Duration = Duration::from_millis(1500);

/// For this long after the last report of a stopping shield, DNS answers with the proxies. By then
/// the shield is back, or the site has failed a probe and been diverted.
const SHIELD_RESTART_TIME: Duration = Duration::from_secs(15);

/// After a switch of releases, the proxies that were serving have this long to report the new
/// release.
const SWITCH_GRACE: Duration = Duration::from_millis(2500);

/// How often the answers are worked out again, since time alone can change them.
const UPDATE_PERIOD: Duration = Duration::from_millis(250);

const DIRECT: (DnsAnswer, ProxiesByRegion) = (DnsAnswer::Direct, ProxiesByRegion::new());

/// What the answers depend on.
#[derive(Clone, Copy)]
pub(crate) struct SteeringView<'a> {
    pub(crate) roster: &'a Roster,
    pub(crate) membership: &'a Membership,
    pub(crate) ledger: &'a Ledger,
    pub(crate) reports: &'a Reports,
}

/// A site's latest switch of releases, as this node saw it.
struct LatestSwitch {
    stamp: u64,
    heard: Time,
    /// The proxies that were serving the site at that time.
    serving: Vec<NodeId>,
}

/// Emits [`Event::Answer`] and [`Event::ProbeDirect`]. Every answer starts out direct.
pub(crate) struct Steering {
    started: Time,
    discovery_ends: Time,
    answers: BTreeMap<SiteName, (DnsAnswer, ProxiesByRegion)>,
    recruiting: Recruiting,
    probed: BTreeMap<SiteName, Time>,
    switches: BTreeMap<SiteName, LatestSwitch>,
    updates: Periodic,
}

impl Steering {
    pub(crate) fn new(now: Time, roster: &Roster) -> Self {
        Self {
            answers: roster.sites.keys().map(|site| (site.clone(), DIRECT)).collect(),
            recruiting: Recruiting::default(),
            started: now,
            discovery_ends: now + DISCOVERY_TIME,
            probed: BTreeMap::new(),
            switches: BTreeMap::new(),
            updates: Periodic::new(now, UPDATE_PERIOD),
        }
    }

    /// Restarts [`MONITOR_GRACE`], since the roster may have new monitors.
    pub(crate) fn handle_new_roster(&mut self, now: Time, roster: &Roster, out: &mut Outbox) {
        for (site, _) in self.answers.extract_if(.., |site, _| !roster.sites.contains_key(site)) {
            self.probed.remove(&site);
            let (answer, by_region) = DIRECT;
            out.emit(Event::Answer { site, answer, by_region });
        }
        for site in roster.sites.keys() {
            self.answers.entry(site.clone()).or_insert(DIRECT);
        }
        self.started = now;
    }

    /// Brings the answers and the probes up to date with `view`.
    pub(crate) fn update(&mut self, now: Time, view: SteeringView<'_>, out: &mut Outbox) {
        self.recruiting.update(now, view);
        view.roster.sites.keys().for_each(|site| self.update_site(now, site, view, out));
    }

    pub(crate) fn update_site(
        &mut self,
        now: Time,
        site: &SiteName,
        view: SteeringView<'_>,
        out: &mut Outbox,
    ) {
        if let Some((Record { version, .. }, _)) = view.ledger.releases_record(site)
            && self.switches.get(site).is_none_or(|switch| switch.stamp != version.stamp)
        {
            let serving = self.proxies(now, REPORT_LIFETIME, site, view);
            let switch = LatestSwitch { stamp: version.stamp, heard: now, serving };
            self.switches.insert(site.clone(), switch);
        }
        let answer = self.answer(now, site, view);
        if self.answers.get(site) != Some(&answer) {
            self.answers.insert(site.clone(), answer.clone());
            let (answer, by_region) = answer;
            out.emit(Event::Answer { site: site.clone(), answer, by_region });
        }
        if self.lacks_monitor(now, site, view)
            && self.probed.get(site).is_none_or(|last| now - *last >= PROBE_PERIOD)
        {
            self.probed.insert(site.clone(), now);
            out.emit(Event::ProbeDirect(site.clone()));
        }
    }

    /// For a site that has failed its probe: the fact that diverts it, if this node should divert
    /// it.
    ///
    /// If this node hears no proxy either, it is probably cut off itself. Its record would then
    /// divert a healthy site when it returns.
    pub(crate) fn diversion(
        &self,
        now: Time,
        site: &SiteName,
        view: SteeringView<'_>,
    ) -> Option<Fact> {
        let hears_a_proxy = !self.proxies(now, FRESH_REPORT, site, view).is_empty();
        (self.lacks_monitor(now, site, view) && hears_a_proxy).then(|| {
            let reason =
                DivertReason::SILENT.with("neither its monitor nor its address answers".into());
            Fact::State { site: site.clone(), state: SiteState::Diverted(reason) }
        })
    }

    pub(crate) fn handle_timeout(&mut self, now: Time, view: SteeringView<'_>, out: &mut Outbox) {
        if self.updates.tick(now) {
            self.update(now, view, out);
        }
    }

    pub(crate) fn poll_timeout(&self) -> Time {
        self.updates.next()
    }

    fn answer(
        &self,
        now: Time,
        site: &SiteName,
        view: SteeringView<'_>,
    ) -> (DnsAnswer, ProxiesByRegion) {
        let is_diverted = view.ledger.effective_state(view.roster, site).is_diverted();
        if !is_diverted && !self.is_shield_stopping(now, site, view) {
            return DIRECT;
        }
        let mut proxies = self.proxies(now, REPORT_LIFETIME, site, view);
        if now < self.discovery_ends && proxies.len() < view.roster.with(Role::Proxy).count() {
            return self.answers[site].clone();
        }
        if proxies.is_empty() && view.roster.addressless.contains(site) {
            proxies = self.last_resort(now, site, view);
        }
        if proxies.is_empty() {
            return DIRECT;
        }
        let mut by_region = self.recruiting.answers(&proxies, view);
        // Recruits add to a region's proxies. If they replaced those proxies, they would be
        // overloaded next.
        for (_, chosen) in by_region.iter_mut().filter(|(it, _)| !self.recruiting.has_recruits(it))
        {
            *chosen = self.without_overloaded(std::mem::take(chosen), view);
        }
        (DnsAnswer::Proxies(self.without_overloaded(proxies, view)), by_region)
    }

    /// For a site with no `direct` address and no fit proxy, since any answer is better than none.
    /// Returns the proxies that can at least serve plain HTTP, or else all proxies. This node may
    /// be cut off itself, and a browser tries each address.
    fn last_resort(&self, now: Time, site: &SiteName, view: SteeringView<'_>) -> Vec<NodeId> {
        let all = || view.roster.with(Role::Proxy).cloned();
        let serves_http = |node: &NodeId| {
            view.membership.is_up(node)
                && view.reports.uncertified(node, site) >= Some(now - REPORT_LIFETIME)
        };
        let plain = Vec::from_iter(all().filter(serves_http));
        if plain.is_empty() { all().collect() } else { plain }
    }

    /// This is not written to the ledger, or each restart of a shield would divert its site for
    /// `release.after`.
    fn is_shield_stopping(&self, now: Time, site: &SiteName, view: SteeringView<'_>) -> bool {
        let reported =
            view.roster.shield(site).and_then(|shield| view.reports.leaving(shield, site));
        reported.is_some_and(|reported| now - reported < SHIELD_RESTART_TIME)
            && view.ledger.pin(site) != Pin::Direct
    }

    /// Leaves out the overloaded proxies, if the others can be expected to take their visitors. The
    /// others must be at least as many, and have all the same address families.
    fn without_overloaded(&self, proxies: Vec<NodeId>, view: SteeringView<'_>) -> Vec<NodeId> {
        let fit: Vec<_> =
            proxies.iter().filter(|&node| !view.reports.is_overloaded(node)).cloned().collect();
        let families = |nodes: &[NodeId]| {
            view.roster
                .families
                .each_ref()
                .map(|family| nodes.iter().any(|node| family.contains(node)))
        };
        if 2 * fit.len() >= proxies.len() && families(&fit) == families(&proxies) {
            fit
        } else {
            proxies
        }
    }

    /// The live proxies that have reported, at most `age` ago, that they serve the current content
    /// of `site`.
    fn proxies(
        &self,
        now: Time,
        age: Duration,
        site: &SiteName,
        view: SteeringView<'_>,
    ) -> Vec<NodeId> {
        let has_kept_up = |node: &NodeId, LatestSwitch { stamp, heard, serving }: &LatestSwitch| {
            view.reports.has_release(node, site, *stamp)
                || now - *heard < SWITCH_GRACE && serving.contains(node)
        };
        let serves = |node: &&NodeId| {
            view.membership.is_up(node)
                && view.reports.serving(node, site).is_some_and(|reported| reported >= now - age)
                && self.switches.get(site).is_none_or(|switch| has_kept_up(node, switch))
        };
        view.roster.with(Role::Proxy).filter(serves).cloned().collect()
    }

    /// Whether the site is direct, and its monitor is down and so cannot divert it.
    fn lacks_monitor(&self, now: Time, site: &SiteName, view: SteeringView<'_>) -> bool {
        now - self.started >= MONITOR_GRACE
            && view.roster.monitor(site).is_some_and(|monitor| !view.membership.is_up(monitor))
            && !view.ledger.state(site).is_diverted()
    }
}
