//! A [`Member`] whose pool file changes, or whose node is about to stop.

use std::sync::Arc;

use super::Member;
use crate::divert::Flip;
use crate::membership::subsets::Rings;
use crate::{Balance, Policy, Role, Roster, Time};

impl Member {
    pub fn roster(&self) -> &Arc<Roster> {
        &self.roster
    }

    /// Takes another roster, in which this node has the same roles.
    pub fn reconfigure(&mut self, now: Time, roster: Arc<Roster>) {
        let before = std::mem::replace(&mut self.roster, roster.clone());
        self.membership.set_nodes(now, roster.nodes.keys().cloned().collect(), &mut self.out);
        self.rings = Rings::new(&roster);
        self.reports.set_roster(&roster);
        self.search.scope = roster.search;
        self.flips.retain(|site, _| before.sites.get(site) == roster.sites.get(site));
        self.states.retain(|site, _| roster.sites.contains_key(site));
        self.steer(|steering, _, out| steering.set_roster(now, roster, out));
        self.take_up_roster(now);
        self.steer(|steering, view, out| steering.review(now, view, out));
        self.settle(now);
    }

    /// Has DNS send no more visitors here, and takes no more from other proxies.
    pub fn leave(&mut self, now: Time) {
        self.is_leaving = true;
        self.tune_handover(now);
        self.review_fitness(now);
        self.reports.report_to(now, self.membership.peers(), &mut self.out);
        self.steer(|steering, view, out| steering.review(now, view, out));
        self.settle(now);
    }

    pub fn is_leaving(&self) -> bool {
        self.is_leaving
    }

    /// Sets up what the roster calls for and is not there yet.
    ///
    /// A site whose rules are new has no history under them, so it is held as if just diverted.
    pub(super) fn take_up_roster(&mut self, now: Time) {
        let roster = self.roster.clone();
        for (site, monitoring) in roster.monitored_by(&self.me) {
            self.flips.entry(site.clone()).or_insert_with(|| {
                let mut flip = Flip::new(now, monitoring.trigger, monitoring.release);
                flip.follow(now, self.ledger.state(site));
                flip
            });
        }
        for site in roster.sites.keys() {
            let state = self.state(site);
            self.states.entry(site.clone()).or_insert(state);
            self.review_state(site, None);
            self.review_releases(site);
        }
        self.list_proxies();
        self.tune_handover(now);
    }

    fn tune_handover(&mut self, now: Time) {
        let Self { me, roster, .. } = self;
        // A shield has a queue too, but nobody to share it with.
        let shares = roster.has(me, Role::Proxy) && !self.is_leaving;
        let policy = if shares { roster.handover.policy } else { Policy::Off };
        let slots = roster.slots.get(me).copied().unwrap_or(usize::MAX);
        self.handover.tune(now, Balance { policy, ..roster.handover }, slots, &mut self.out);
    }
}
