//! Who is up, what each node reports, and where visitors are sent.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::Member;
use crate::divert::{OriginStats, OrphanedRecords, push_batches};
use crate::event::Event;
use crate::ledger::Ledger;
use crate::names::{NodeId, ObjectRef, SiteName};
use crate::protocol::divert::{Pin, SiteState};
use crate::protocol::reports::{PublicPort, TrafficBySite, UnfitReason};
use crate::protocol::{Fact, Message, Record};
use crate::roster::LoadClass;
use crate::time::Time;

/// [Membership](crate::membership) and the [ledger](crate::ledger).
impl Member {
    pub fn is_up(&self, node: &NodeId) -> bool {
        self.cx.membership.is_up(node)
    }

    /// The live proxies, sorted by name. This node is among them if it is a proxy.
    pub fn proxies(&self) -> &Arc<[NodeId]> {
        &self.live_proxies
    }

    /// Asks for an [`Event::Unresponsive`] if `node` stops answering before [`Self::unwatch`].
    pub fn watch(&mut self, now: Time, node: &NodeId) {
        self.stall_detector.watch(now, node);
    }

    pub fn unwatch(&mut self, node: &NodeId) {
        self.stall_detector.unwatch(node);
    }

    /// Whether `node` is down, or has stopped answering while it was watched.
    pub fn is_unresponsive(&self, node: &NodeId) -> bool {
        !self.is_up(node) || self.stall_detector.is_stalled(node)
    }

    pub fn ledger(&self) -> &Ledger {
        &self.cx.ledger
    }

    /// A deep copy of the ledger, for [`MemberInit::records`]. [`Ledger::snapshot`] is cheaper.
    pub fn records(&self) -> Vec<Record> {
        self.cx.ledger.records().cloned().collect()
    }

    /// Takes a record that did not arrive in a message.
    pub fn handle_record(&mut self, now: Time, record: Record) {
        self.cx.ledger.handle_record(record, &mut self.cx.out);
        self.dispatch_events(now);
    }
}

/// [Reports](crate::reports): what this node says about itself, and what the others have said.
impl Member {
    /// Takes this node's own counters. A proxy or a monitor calls this about every 100 ms.
    pub fn handle_traffic(&mut self, now: Time, totals: TrafficBySite) {
        self.update_fitness(now);
        self.reports.queue = self.handover.queue_length();
        let others = self.cx.membership.live_others();
        let update = self.reports.handle_own_traffic(now, totals, others, &mut self.cx.out);
        self.apply_report_update(now, update);
        self.divert.check_sites(now, &mut self.cx);
        self.dispatch_events(now);
    }

    /// Says whether this node has been out of CPU since the last call. Call it about every 100 ms.
    pub fn handle_cpu(&mut self, now: Time, is_saturated: bool) {
        let is_busy = is_saturated || self.handover.load() == LoadClass::Heavy;
        self.reports.overloaded = self.overload.update(now, is_busy);
    }

    /// Sets the sites for which this node has no valid certificate. The reports show this after the
    /// next [`Self::handle_traffic`].
    pub fn set_uncertified(&mut self, sites: BTreeSet<SiteName>) {
        self.fitness.uncertified = sites;
    }

    /// The live proxies whose public ports this node should check.
    pub fn port_check_targets(&self) -> Vec<NodeId> {
        self.subsets.port_check_targets(&self.cx.me, |node| self.is_up(node))
    }

    /// Tells `proxy` whether this node could connect to its `port`.
    pub fn report_port_check(&mut self, proxy: &NodeId, port: PublicPort, accepted: bool) {
        self.cx.out.send(proxy, Message::PortChecked { port, accepted });
    }

    /// The requests a second that the whole pool gets for `site`.
    pub fn request_rate(&self, site: &SiteName) -> f64 {
        let nodes = self.cx.membership.live_others().chain([&self.cx.me]);
        nodes.map(|node| self.reports.rate(node, site)).sum()
    }

    /// The sites that `node` last said it cannot serve.
    pub fn unfit_sites(&self, node: &NodeId) -> impl Iterator<Item = (&SiteName, &UnfitReason)> {
        self.reports.unfit_sites(node)
    }
}

/// [Diverting](crate::divert) and [steering](crate::steering).
impl Member {
    /// Where the site's visitors should go: its pin, or else its monitor's decision.
    pub fn site_state(&self, site: &SiteName) -> SiteState {
        self.cx.ledger.effective_state(&self.cx.roster, site)
    }

    /// Overrides the site's monitor. The monitor keeps deciding, so [`Pin::Auto`] finds it up to
    /// date.
    pub fn set_pin(&mut self, now: Time, site: SiteName, pin: Pin) -> Record {
        let record = self.cx.write(now, Fact::Pin { site, pin });
        self.dispatch_events(now);
        record
    }

    /// On a diverted site's monitor: each condition for a return to direct that is not met yet.
    pub fn return_to_direct_waits_for(&self, now: Time, site: &SiteName) -> Vec<String> {
        self.divert.return_waits_for(now, site)
    }

    /// Takes what a monitor has seen of the site's origin. Call it about every 100 ms.
    pub fn handle_origin_stats(&mut self, now: Time, site: &SiteName, stats: OriginStats) {
        self.divert.handle_origin_stats(now, site, stats);
    }

    /// Takes the result of an [`Event::ProbeOrigin`]. `fault` is what went wrong, if anything.
    pub fn handle_origin_probe(&mut self, now: Time, site: &SiteName, fault: Option<String>) {
        self.divert.handle_probe(now, site, fault, &mut self.cx);
        self.dispatch_events(now);
    }

    /// The site's `direct` address did not answer an [`Event::ProbeDirect`].
    pub fn handle_failed_direct_probe(&mut self, now: Time, site: &SiteName) {
        let diversion = self.with_steering(|steering, view, _| steering.diversion(now, site, view));
        if let Some(fact) = diversion.flatten() {
            self.cx.write(now, fact);
            self.dispatch_events(now);
        }
    }

    /// Asks every live proxy, this node included, to fetch `objects`.
    pub fn push(&mut self, objects: &[ObjectRef]) {
        self.live_proxies.clone().iter().for_each(|proxy| self.push_to(proxy, objects));
    }

    /// Asks `node` to fetch `objects`, if it is a live proxy.
    pub fn push_to(&mut self, node: &NodeId, objects: &[ObjectRef]) {
        if !self.live_proxies.contains(node) {
            return;
        }
        for batch in push_batches(objects) {
            if *node == self.cx.me {
                self.events.push_back(Event::Fetch(batch));
            } else {
                self.cx.out.send(node, Message::Push(batch));
            }
        }
    }

    /// The pins and diversions of sites that have left the roster, if it is safe to drop any.
    pub fn orphaned_records(&self) -> Option<OrphanedRecords> {
        OrphanedRecords::find(&self.cx)
    }

    /// Returns the sites that lost a record.
    pub fn drop_orphaned_records(
        &mut self,
        now: Time,
        orphans: OrphanedRecords,
    ) -> BTreeSet<SiteName> {
        let sites = orphans.overwrite(now, &mut self.cx);
        self.dispatch_events(now);
        sites
    }
}
