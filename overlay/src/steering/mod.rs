//! What a DNS node answers for each site, and when it diverts one by itself.

mod recruiting;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

pub use self::recruiting::ByRegion;
use self::recruiting::{Recruiting, Scene};
use crate::time::Every;
use crate::{
    Event, Ledger, Membership, NodeId, Outbox, Pin, Record, Reports, Role, Roster, SiteName, Time,
};

/// A starting node gives the monitors this long to speak.
const GRACE: Duration = Duration::from_secs(5);

/// A starting node hears from the live proxies within this, while its first queries wait. Naming
/// the first that it hears, which is often itself, would send that one a whole crowd for a TTL.
const FIRST_LOOK: Duration = Duration::from_millis(500);

/// How often `direct` is asked while its monitor is down.
const PROBE_PERIOD: Duration = Duration::from_secs(2);

/// SWIM finds a dead proxy sooner than this almost always. Its reports running out makes it always.
const REPORT_LIFE: Duration = Duration::from_secs(4);

/// A report this fresh came after the monitor fell silent, since SWIM takes longer to say so.
const JUST_HEARD: Duration = Duration::from_millis(1500);

/// How long after a stopping shield's last word the proxies stand in for it. By then it is back,
/// or its site has been found silent.
const STAND_IN: Duration = Duration::from_secs(15);

/// How long the proxies that were serving at a switch have to report that they made it.
const SWITCH_GRACE: Duration = Duration::from_millis(2500);

/// How often the passing of time alone is checked for a change of answer.
const REVIEW_PERIOD: Duration = Duration::from_millis(250);

/// Where DNS sends a site's visitors.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    Direct,
    /// Never empty, and in the order of their names.
    Proxies(Vec<NodeId>),
}

const DIRECT: (Answer, ByRegion) = (Answer::Direct, ByRegion::new());

/// What this node knows of the pool.
#[derive(Clone, Copy)]
pub struct View<'a> {
    pub membership: &'a Membership,
    pub ledger: &'a Ledger,
    pub reports: &'a Reports,
}

/// A site's latest switch of releases, as this node heard of it.
struct Switch {
    stamp: u64,
    heard: Time,
    serving: Vec<NodeId>,
}

/// Emits [`Event::Answer`] and [`Event::ProbeDirect`]. Every answer starts out direct.
pub struct Steering {
    roster: Arc<Roster>,
    started: Time,
    looks_until: Time,
    answers: BTreeMap<SiteName, (Answer, ByRegion)>,
    recruiting: Recruiting,
    probed: BTreeMap<SiteName, Time>,
    switches: BTreeMap<SiteName, Switch>,
    reviews: Every,
}

impl Steering {
    pub fn new(now: Time, roster: Arc<Roster>) -> Self {
        Self {
            answers: roster.sites.keys().map(|site| (site.clone(), DIRECT)).collect(),
            recruiting: Recruiting::default(),
            roster,
            started: now,
            looks_until: now + FIRST_LOOK,
            probed: BTreeMap::new(),
            switches: BTreeMap::new(),
            reviews: Every::new(now, REVIEW_PERIOD),
        }
    }

    /// New monitors get the time to speak that they have at a start.
    pub(crate) fn set_roster(&mut self, now: Time, roster: Arc<Roster>, out: &mut Outbox) {
        for (site, _) in self.answers.extract_if(.., |site, _| !roster.sites.contains_key(site)) {
            self.probed.remove(&site);
            out.emit(Event::Answer { site, answer: Answer::Direct, by_region: ByRegion::new() });
        }
        for site in roster.sites.keys() {
            self.answers.entry(site.clone()).or_insert(DIRECT);
        }
        (self.roster, self.started) = (roster, now);
    }

    /// Brings the answers and the probes up to date with `view`.
    pub fn review(&mut self, now: Time, view: View<'_>, out: &mut Outbox) {
        self.recruiting.review(now, Scene { roster: &self.roster, view });
        for site in self.roster.sites.keys() {
            if let Some((Record { version, .. }, _)) = view.ledger.releases(site)
                && self.switches.get(site).is_none_or(|switch| switch.stamp != version.stamp)
            {
                let serving = self.proxies(now, REPORT_LIFE, site, view);
                let switch = Switch { stamp: version.stamp, heard: now, serving };
                self.switches.insert(site.clone(), switch);
            }
            let answer = self.answer(now, site, view);
            if self.answers.get(site) != Some(&answer) {
                self.answers.insert(site.clone(), answer.clone());
                let (answer, by_region) = answer;
                out.emit(Event::Answer { site: site.clone(), answer, by_region });
            }
            if self.is_unguarded(now, site, view)
                && self.probed.get(site).is_none_or(|last| now - *last >= PROBE_PERIOD)
            {
                self.probed.insert(site.clone(), now);
                out.emit(Event::ProbeDirect(site.clone()));
            }
        }
    }

    /// Whether a site that failed its probe should be diverted.
    ///
    /// A node that hears no proxy either is likely the one that is cut off, and its record would
    /// divert a healthy site on its return.
    pub fn should_divert(&self, now: Time, site: &SiteName, view: View<'_>) -> bool {
        self.is_unguarded(now, site, view) && !self.proxies(now, JUST_HEARD, site, view).is_empty()
    }

    pub fn handle_timeout(&mut self, now: Time, view: View<'_>, out: &mut Outbox) {
        if self.reviews.take_turn(now) {
            self.review(now, view, out);
        }
    }

    pub fn poll_timeout(&self) -> Time {
        self.reviews.next()
    }

    fn answer(&self, now: Time, site: &SiteName, view: View<'_>) -> (Answer, ByRegion) {
        let is_diverted = view.ledger.state_in(&self.roster, site).is_diverted();
        if !is_diverted && !self.is_losing_its_shield(now, site, view) {
            return DIRECT;
        }
        let mut proxies = self.proxies(now, REPORT_LIFE, site, view);
        if now < self.looks_until && proxies.len() < self.roster.with(Role::Proxy).count() {
            return self.answers[site].clone();
        }
        if proxies.is_empty() && self.roster.addressless.contains(site) {
            proxies = self.last_resort(now, site, view);
        }
        if proxies.is_empty() {
            return DIRECT;
        }
        let mut by_region = self.recruiting.answers(&proxies, Scene { roster: &self.roster, view });
        // Recruits add to a region's proxies. In their place they would be strained in turn.
        for (_, chosen) in by_region.iter_mut().filter(|(it, _)| !self.recruiting.has_recruits(it))
        {
            *chosen = self.spare_the_strained(std::mem::take(chosen), view);
        }
        (Answer::Proxies(self.spare_the_strained(proxies, view)), by_region)
    }

    /// Anything is better than a name that does not resolve: the proxies that serve HTTP alone, or
    /// else all of them. This node may be the one that is cut off, and a browser tries each.
    fn last_resort(&self, now: Time, site: &SiteName, view: View<'_>) -> Vec<NodeId> {
        let all = || self.roster.with(Role::Proxy).cloned();
        let serves_http = |node: &NodeId| {
            view.membership.is_up(node)
                && view.reports.uncertified(node, site) >= Some(now - REPORT_LIFE)
        };
        let plain = Vec::from_iter(all().filter(serves_http));
        if plain.is_empty() { all().collect() } else { plain }
    }

    /// This is not put on record, or each restart would divert the site for `release.after`.
    fn is_losing_its_shield(&self, now: Time, site: &SiteName, view: View<'_>) -> bool {
        let said = self.roster.shield(site).and_then(|shield| view.reports.leaving(shield, site));
        said.is_some_and(|said| now - said < STAND_IN) && view.ledger.pin(site) != Pin::Direct
    }

    /// Leaves out strained proxies if the others can be expected to carry their visitors: they are
    /// at least as many, and lack no address family.
    fn spare_the_strained(&self, proxies: Vec<NodeId>, view: View<'_>) -> Vec<NodeId> {
        let fit: Vec<_> =
            proxies.iter().filter(|&node| !view.reports.is_strained(node)).cloned().collect();
        let families = |nodes: &[NodeId]| {
            self.roster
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

    /// The live proxies that have said, no longer than `age` ago, that they serve `site` as it is.
    fn proxies(&self, now: Time, age: Duration, site: &SiteName, view: View<'_>) -> Vec<NodeId> {
        let has_kept_up = |node: &NodeId, Switch { stamp, heard, serving }: &Switch| {
            view.reports.has_release(node, site, *stamp)
                || now - *heard < SWITCH_GRACE && serving.contains(node)
        };
        let serves = |node: &&NodeId| {
            view.membership.is_up(node)
                && view.reports.serving(node, site).is_some_and(|said| said >= now - age)
                && self.switches.get(site).is_none_or(|switch| has_kept_up(node, switch))
        };
        self.roster.with(Role::Proxy).filter(serves).cloned().collect()
    }

    /// The site is direct, and its monitor is not there to divert it.
    fn is_unguarded(&self, now: Time, site: &SiteName, view: View<'_>) -> bool {
        now - self.started >= GRACE
            && self.roster.monitor(site).is_some_and(|monitor| !view.membership.is_up(monitor))
            && !view.ledger.state(site).is_diverted()
    }
}
