//! A [`Member`]'s part in switching content, and in catching up with the switches that it missed.

use std::collections::{BTreeSet, VecDeque};

use super::Member;
use crate::publish::{Following, Leading, Parts};
use crate::{Change, ContentHash, Cue, Event, NodeId, Releases, Role, SiteName, SwitchId, Time};

impl Member {
    /// Switches every live server at once. One [`Event::SwitchEnded`] follows.
    pub fn switch(&mut self, now: Time, change: Change) -> SwitchId {
        let id = self.switching(now, |(leading, _), parts| leading.begin(change, parts));
        self.settle(now);
        id
    }

    /// Gives a switch up, unless its time has been announced.
    pub fn call_off(&mut self, now: Time, id: SwitchId) {
        self.switching(now, |(leading, _), parts| leading.call_off(id, parts));
        self.settle(now);
    }

    /// An error completes the sentence "node N …".
    pub fn handle_prepared(&mut self, now: Time, id: SwitchId, outcome: Result<(), String>) {
        self.switching(now, |(_, following), parts| following.handle_prepared(id, outcome, parts));
        self.settle(now);
    }

    pub fn handle_switched(&mut self, now: Time, id: SwitchId) {
        self.switching(now, |(_, following), parts| following.handle_switched(id, parts));
        self.settle(now);
    }

    /// The servers that have yet to get ready for a release of `site` that this node is publishing.
    pub fn publish_waits_for(&self, site: &SiteName) -> BTreeSet<NodeId> {
        self.leading.unready(site).cloned().collect()
    }

    pub fn releases(&self, site: &SiteName) -> Option<&Releases> {
        self.ledger.releases(site).map(|(_, releases)| releases)
    }

    /// The release that the pool serves, if this node should and does not.
    pub fn lacking(&self, site: &SiteName) -> Option<ContentHash> {
        let (record, releases) = self.ledger.releases(site)?;
        let is_behind = self.programme.last(site).is_none_or(|last| record.replaces(last));
        (is_behind && self.roster.serves(&self.me, site)).then_some(releases.current)
    }

    pub fn handle_obtained(&mut self, now: Time, site: &SiteName, release: ContentHash) {
        if self.lacking(site) == Some(release)
            && let Some((record, _)) = self.ledger.releases(site)
        {
            let age = self.ledger.age(now, &record.version);
            self.programme.add(now, record, (now, age), &mut self.out);
            self.settle(now);
        }
    }

    pub(super) fn review_releases(&mut self, site: &SiteName) {
        if self.lacking(site).is_some() {
            self.out.emit(Event::Cue(Cue::CatchUp(site.clone())));
        }
    }

    /// DNS should not have to wait for the next report.
    pub(super) fn report_releases(&mut self, now: Time) {
        self.reports.releases = self.programme.stamps().into();
        self.review_fitness(now);
        let name_servers = self.membership.peers().filter(|peer| self.roster.has(peer, Role::Dns));
        self.reports.report_to(now, name_servers, &mut self.out);
    }

    pub(super) fn switching<T>(
        &mut self,
        now: Time,
        act: impl FnOnce((&mut Leading, &mut Following), &mut Parts<'_>) -> T,
    ) -> T {
        let Self { me, roster, membership, ledger, programme, leading, following, out, .. } = self;
        let to_myself = VecDeque::new();
        let mut parts = Parts { now, me, roster, membership, ledger, programme, out, to_myself };
        let outcome = act((leading, following), &mut parts);
        while let Some(message) = parts.to_myself.pop_front() {
            message.deliver(me, (leading, following), &mut parts);
        }
        outcome
    }
}
