//! What a monitor, a DNS node and an operator ask of a [`Member`]: where visitors should go.

use std::collections::BTreeSet;

use super::Member;
use crate::divert::Verdict;
use crate::{
    Door, Event, Fact, Message, NodeId, Pin, Reason, Record, Role, SiteName, SiteState, Time,
    Unfit, View, Vitals,
};

impl Member {
    /// Where the site's visitors should go, its pin included.
    pub fn state(&self, site: &SiteName) -> SiteState {
        self.ledger.state_in(&self.roster, site)
    }

    pub fn pin_of(&self, site: &SiteName) -> Pin {
        self.ledger.pin(site)
    }

    /// On a diverted site's monitor: each condition of its release that does not hold yet.
    pub fn release_waits_for(&self, now: Time, site: &SiteName) -> Vec<String> {
        self.flips.get(site).map(|flip| flip.release_waits_for(now)).unwrap_or_default()
    }

    /// Overrides the site's monitor, which goes on judging so that [`Pin::Auto`] finds it ready.
    pub fn pin(&mut self, now: Time, site: SiteName, pin: Pin) -> Record {
        let record = self.write(now, Fact::Pin { site, pin });
        self.settle(now);
        record
    }

    /// Takes a record that came by another way than a message.
    pub fn handle_record(&mut self, now: Time, record: Record) {
        self.ledger.handle_record(record, &mut self.out);
        self.settle(now);
    }

    /// Takes what a monitor has seen of its origin. It calls this about every 100 ms.
    pub fn handle_vitals(&mut self, now: Time, site: &SiteName, vitals: Vitals) {
        if let Some(flip) = self.flips.get_mut(site) {
            flip.handle_vitals(now, vitals);
        }
    }

    /// `fault` is what was wrong with the answer to an [`Event::ProbeOrigin`], if anything.
    pub fn handle_origin_probe(&mut self, now: Time, site: &SiteName, fault: Option<String>) {
        if let Some(flip) = self.flips.get_mut(site) {
            flip.handle_probe(now, fault);
            self.judge(now);
            self.settle(now);
        }
    }

    /// The site's `direct` address gave no answer to an [`Event::ProbeDirect`].
    pub fn handle_failed_probe(&mut self, now: Time, site: &SiteName) {
        let view =
            View { membership: &self.membership, ledger: &self.ledger, reports: &self.reports };
        if self.steering.as_ref().is_some_and(|steering| steering.should_divert(now, site, view)) {
            let reason = Reason::SILENT.with("neither its monitor nor its address answers".into());
            self.write(now, Fact::State { site: site.clone(), state: SiteState::Diverted(reason) });
            self.settle(now);
        }
    }

    /// The live proxies whose public ports this node should try.
    pub fn to_knock_at(&self) -> Vec<NodeId> {
        self.rings.to_knock_at(&self.me, |node| self.is_up(node))
    }

    /// Tells a proxy whether this node could connect to one of its public ports.
    pub fn knocked(&mut self, proxy: &NodeId, door: Door, accepted: bool) {
        self.out.send(proxy, Message::Knocked { door, accepted });
    }

    /// Names the sites for which this node's certificate is no good. It goes out with the counters.
    pub fn set_uncertified(&mut self, sites: BTreeSet<SiteName>) {
        self.uncertified = sites;
    }

    /// The sites that a proxy last said it cannot serve.
    pub fn unfit(&self, proxy: &NodeId) -> impl Iterator<Item = (&SiteName, &Unfit)> {
        self.reports.unfit(proxy)
    }

    pub(super) fn judge(&mut self, now: Time) {
        for (site, flip) in &mut self.flips {
            match flip.judge(now) {
                Some(Verdict::Change(state)) => {
                    let fact = Fact::State { site: site.clone(), state };
                    self.ledger.write(now, fact, self.membership.peers(), &mut self.out);
                }
                Some(Verdict::Probe) => self.out.emit(Event::ProbeOrigin(site.clone())),
                None => {}
            }
        }
    }

    /// Says so if a record by `author`, or else the roster, has changed where visitors should go.
    pub(super) fn review_state(&mut self, site: &SiteName, author: Option<&NodeId>) {
        let state = self.state(site);
        // The record may be from another pool file, which has more sites.
        let Some(announced) = self.states.get_mut(site) else { return };
        let before = std::mem::replace(announced, state.clone());
        if state != before {
            let flipped_by =
                author.filter(|_| state.is_diverted() != before.is_diverted()).cloned();
            self.out.emit(Event::State { site: site.clone(), state, flipped_by });
        }
    }

    /// Works out which sites this node cannot serve, for its reports.
    pub(super) fn review_fitness(&mut self, now: Time) {
        let rate = self.roster.sites.keys().map(|site| self.reports.rate(&self.me, site)).sum();
        let is_shut = |door| self.doors.is_shut(now, door, rate);
        let is_proxy = self.roster.has(&self.me, Role::Proxy);
        let unfit = self.roster.sites.keys().filter_map(|site| {
            let is_shield = self.roster.shield(site) == Some(&self.me);
            let why = if self.is_leaving && (is_proxy || is_shield) {
                Unfit::Leaving
            } else if !is_proxy {
                return None;
            } else if self.lacking(site).is_some() {
                Unfit::Behind
            } else if self.uncertified.contains(site) {
                Unfit::Certificate
            } else if is_shut(Door::Http) {
                Unfit::Shut(Door::Http)
            } else if self.roster.secure.contains(site) && is_shut(Door::Https) {
                Unfit::Shut(Door::Https)
            } else {
                return None;
            };
            Some((site.clone(), why))
        });
        self.reports.set_unfit(unfit.collect(), &mut self.out);
    }

    pub(super) fn write(&mut self, now: Time, fact: Fact) -> Record {
        self.ledger.write(now, fact, self.membership.peers(), &mut self.out)
    }
}
