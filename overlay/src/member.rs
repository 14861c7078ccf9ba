//! One node's whole part in the pool.
//!
//! [`Member`] builds the state machines, gives each its messages and time-outs, and passes events
//! between them. Its other methods only forward to one machine, and are grouped by feature.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::acme::{Acme, ChallengeSet, ConfirmError, Order, OrderOutcome, last_order_failure};
use crate::admission::{Admission, AdmissionStatus, LocalAdmission};
use crate::content::ContentHash;
use crate::context::NodeContext;
use crate::divert::{Divert, OriginStats, OrphanedRecords, push_batches};
use crate::event::{Event, PublishAction, TaskId};
use crate::handover::{Handover, SlotAllowance, Task};
use crate::ledger::Ledger;
use crate::membership::{Membership, StallDetector, Subsets};
use crate::names::{NodeId, ObjectId, ObjectRef, SiteName};
use crate::origin_limit::OriginLimit;
use crate::outbox::{Outbox, Transmit};
use crate::placement::{Coordinates, Nearness, neighbours_to_credit};
use crate::protocol::acme::{Account, CertificateSpec, Challenge};
use crate::protocol::divert::{Pin, SiteState};
use crate::protocol::publish::{ContentChange, SwitchId};
use crate::protocol::purge::{Purge, PurgeMark};
use crate::protocol::reports::{PublicPort, TrafficBySite, UnfitReason};
use crate::protocol::search::SearchId;
use crate::protocol::ticket_keys::TicketKey;
use crate::protocol::{Fact, Message, Record};
use crate::publish::Publish;
use crate::purge::{Invalidations, PurgeWork, Purges};
use crate::reports::{Fitness, OverloadDetector, ReportUpdate, Reports};
use crate::roster::{LoadClass, Role, Roster};
use crate::routing::Search;
use crate::steering::{Steering, SteeringView};
use crate::ticket_keys::{TicketKeyRing, TicketKeys, tls_servers};
use crate::time::Time;

/// What a [`Member`] starts from.
pub struct MemberInit {
    pub me: NodeId,
    pub roster: Arc<Roster>,
    /// The time since 1970. The ledger reads no wall clock after this, and it may be wrong.
    pub wall: Duration,
    /// Must differ between nodes, and between starts of one node.
    pub seed: u64,
    /// The ledger's records from before the node last stopped.
    pub records: Vec<Record>,
}

/// After each call that takes `&mut self`, empty [`Self::poll_transmit`] and [`Self::poll_event`].
/// Call [`Self::handle_timeout`] at the time that [`Self::poll_timeout`] returns.
pub struct Member {
    cx: NodeContext,
    /// Events move here from the outbox, once the other machines have seen them.
    events: VecDeque<Event>,

    subsets: Subsets,
    live_proxies: Arc<[NodeId]>,
    nearness: Arc<Nearness>,
    stall_detector: StallDetector,

    reports: Reports,
    fitness: Fitness,
    overload: OverloadDetector,
    divert: Divert,
    /// On DNS nodes only.
    steering: Option<Steering>,

    search: Search,
    handover: Handover,
    origin_limit: OriginLimit,
    admission: Admission,
    purges: Purges,
    invalidations: Invalidations,
    publish: Publish,
    acme: Acme,
    ticket_keys: TicketKeys,
}

/// Driving a member.
impl Member {
    pub fn new(now: Time, MemberInit { me, roster, wall, seed, records }: MemberInit) -> Self {
        // The results of seeded runs depend on the order of the calls of `rng`.
        let mut seeds = ChaCha8Rng::seed_from_u64(seed);
        let mut rng = || ChaCha8Rng::from_rng(&mut seeds);
        let mut out = Outbox::default();
        let (run, nodes) = (wall.as_millis() as u64, roster.nodes.keys().cloned().collect());
        let ledger = Ledger::new(now, me.clone(), wall, records, rng());
        let membership = Membership::new(now, me.clone(), run, nodes, rng(), &mut out);
        let cx = NodeContext { me: me.clone(), roster: roster.clone(), membership, ledger, out };
        let mut member = Self {
            events: VecDeque::new(),
            subsets: Subsets::new(&roster),
            live_proxies: Arc::default(),
            nearness: Arc::default(),
            stall_detector: StallDetector::default(),
            reports: Reports::new(now, me.clone(), rng().random(), &roster),
            fitness: Fitness::default(),
            overload: OverloadDetector::new(now),
            divert: Divert::new(now, &cx),
            steering: roster.has(&me, Role::Dns).then(|| Steering::new(now, &roster)),
            search: Search::new(me.clone(), roster.search, rng()),
            handover: Handover::new(now, roster.handover, usize::MAX, rng()),
            origin_limit: OriginLimit::new(now, me.clone(), rng().random()),
            admission: Admission::new(now, wall),
            purges: Purges::new(now, me.clone()),
            invalidations: Invalidations::default(),
            publish: Publish::new(rng().random()),
            acme: Acme::new(now),
            ticket_keys: TicketKeys::new(now, me),
            cx,
        };
        member.apply_roster(now);
        member
    }

    /// `has_fresh_copy` is called if the message is a search for an object.
    pub fn handle_message(
        &mut self,
        now: Time,
        from: &NodeId,
        message: Message,
        has_fresh_copy: impl FnOnce(ObjectId) -> bool,
    ) {
        if *from == self.cx.me || !self.cx.roster.nodes.contains_key(from) {
            return;
        }
        self.stall_detector.handle_message(now, from);
        let cx = &mut self.cx;
        let out = &mut cx.out;
        match message {
            Message::Swim(packet) => cx.membership.handle_packet(now, &packet, out),
            Message::Probe(packet, estimate) => {
                cx.membership.handle_probe(now, from, &packet, estimate, out);
                self.update_nearness();
            }
            Message::Ping => out.send(from, Message::Pong),
            Message::Pong => {}
            Message::Record(record) => {
                self.purges.handle_record(now, from, &record, cx);
                cx.ledger.handle_record(record, &mut cx.out);
            }
            Message::Digest(digest) => cx.ledger.handle_digest(from, &digest, out),
            Message::Report(report) => {
                let update = self.reports.handle_report(now, from, report);
                self.apply_report_update(now, update);
            }
            Message::PortChecked { port, accepted } => {
                self.fitness.port_checks.handle_result(now, port, accepted);
            }
            Message::Search(message) => {
                let proxies = &self.live_proxies;
                self.search.handle_message(now, from, message, proxies, has_fresh_copy, out);
            }
            Message::Push(objects) => out.emit(Event::Fetch(objects)),
            Message::Credit(object, weight) => out.emit(Event::Credit(object, weight)),
            Message::Load { queue } => self.handover.handle_load(now, from, queue, out),
            Message::Handover(message) => self.handover.handle_message(now, from, message, out),
            Message::AskClaims(query) => self.origin_limit.handle_query(from, query, out),
            Message::Claims(id, claims) => self.origin_limit.handle_claims(now, from, id, claims),
            Message::Purged { stamp } => self.purges.handle_ack(from, stamp, out),
            Message::Invalidate(objects) => out.emit(Event::Invalidated(objects)),
            Message::Switch(message) => self.publish.handle_message(now, from, message, cx),
            Message::AcmeSync(versions) => self.acme.handle_sync(from, versions, cx),
            Message::AcmeSynced(versions) => self.acme.handle_synced(from, &versions),
            Message::TicketKeys(keys) => self.ticket_keys.handle_keys(now, from, &keys, out),
            Message::Reading(site, reading) => {
                self.admission.handle_reading(now, from, &site, *reading);
            }
            Message::Decision(site, decision) => {
                self.admission.handle_decision(now, from, &site, *decision, cx);
            }
            Message::AskPurgeMark => self.purges.handle_ask(now, from, cx),
            Message::PurgeMark { mark, is_caught_up } => {
                self.purges.handle_mark(now, from, (mark, is_caught_up), cx);
            }
        }
        self.dispatch_events(now);
    }

    pub fn handle_timeout(&mut self, now: Time) {
        let NodeContext { roster, membership, ledger, out, .. } = &mut self.cx;
        membership.handle_timeout(now, out);
        ledger.handle_timeout(now, membership.live_others(), out);
        self.reports.handle_timeout(now, membership.live_others(), out);
        self.search.handle_timeout(now, out);
        self.stall_detector.handle_timeout(now, out);
        self.invalidations.handle_timeout(now, membership.live_others(), out);
        self.handover.handle_timeout(now, out);
        self.admission.handle_timeout(now);
        self.ticket_keys.handle_timeout(now, tls_servers(roster, membership.live_others()), out);
        self.purges.handle_timeout(now, &mut self.cx);
        self.publish.handle_timeout(now, &mut self.cx);
        self.divert.handle_timeout(now, &mut self.cx);
        self.with_steering(|steering, view, out| steering.handle_timeout(now, view, out));
        self.dispatch_events(now);
    }

    pub fn poll_timeout(&self) -> Time {
        let others = [
            Some(self.cx.ledger.poll_timeout()),
            Some(self.reports.poll_timeout()),
            self.search.poll_timeout(),
            self.stall_detector.poll_timeout(),
            self.invalidations.poll_timeout(),
            self.handover.poll_timeout(),
            self.purges.poll_timeout(),
            self.ticket_keys.poll_timeout(),
            self.publish.poll_timeout(),
            self.divert.poll_timeout(),
            self.steering.as_ref().map(Steering::poll_timeout),
        ];
        others.into_iter().flatten().fold(self.cx.membership.poll_timeout(), Time::min)
    }

    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        self.cx.out.poll_transmit()
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    pub fn roster(&self) -> &Arc<Roster> {
        &self.cx.roster
    }

    /// Changes to a new roster. This node must have the same roles in it.
    pub fn reconfigure(&mut self, now: Time, roster: Arc<Roster>) {
        let before = std::mem::replace(&mut self.cx.roster, roster.clone());
        self.cx.membership.set_nodes(now, roster.nodes.keys().cloned().collect(), &mut self.cx.out);
        self.subsets = Subsets::new(&roster);
        self.reports.set_roster(&roster);
        self.search.scope = roster.search;
        self.divert.handle_new_roster(now, &before, &self.cx);
        self.with_steering(|steering, _, out| steering.handle_new_roster(now, &roster, out));
        self.apply_roster(now);
        self.update_steering(now);
        self.dispatch_events(now);
    }

    /// Prepares this node to stop: DNS sends it no more visitors, and it accepts no more
    /// hand-overs.
    pub fn leave(&mut self, now: Time) {
        self.fitness.is_leaving = true;
        self.configure_handover(now);
        self.update_fitness(now);
        self.reports.report_to(now, self.cx.membership.live_others(), &mut self.cx.out);
        self.update_steering(now);
        self.dispatch_events(now);
    }

    pub fn is_leaving(&self) -> bool {
        self.fitness.is_leaving
    }
}

/// How the machines affect each other.
impl Member {
    /// Shows each new event to the machines that depend on it, and then queues it for the driver.
    fn dispatch_events(&mut self, now: Time) {
        while let Some(event) = self.cx.out.poll_event() {
            match &event {
                Event::Up(node) => {
                    self.update_live_proxies();
                    let NodeContext { roster, ledger, out, .. } = &mut self.cx;
                    ledger.catch_up(node, out);
                    self.purges.handle_up(node, out);
                    self.reports.report_to(now, [node], out);
                    self.ticket_keys.announce(now, tls_servers(roster, [node]), out);
                    self.update_steering(now);
                }
                Event::Down(node) => {
                    self.update_live_proxies();
                    self.stall_detector.handle_down(node, &mut self.cx.out);
                    self.purges.handle_down(node, &mut self.cx.out);
                    self.update_steering(now);
                }
                Event::StateHeard { site, state, author } => {
                    self.divert.handle_recorded_state(now, site, state);
                    self.divert.announce_state(site, Some(author), &mut self.cx);
                }
                Event::PinHeard { site, author, .. } => {
                    self.divert.announce_state(site, Some(author), &mut self.cx);
                }
                Event::State { .. } => self.update_steering(now),
                Event::PurgeHeard { purge, missed } => {
                    self.purges.enqueue(purge.clone(), missed.clone(), &mut self.cx.out);
                    self.publish.handle_purge(now, purge, &mut self.cx);
                }
                Event::PurgeMisnumbered(purge) => {
                    self.cx.write_purge(now, purge.clone());
                }
                Event::ReleasesHeard(site) => {
                    self.publish.catch_up(site, &mut self.cx);
                    self.update_steering(now);
                }
                Event::Publish(PublishAction::Schedule { .. } | PublishAction::CatchUp(_)) => {
                    self.report_releases(now);
                }
                _ => {}
            }
            self.events.push_back(event);
        }
    }

    /// The steps that the first roster and a new roster have in common.
    fn apply_roster(&mut self, now: Time) {
        for site in self.cx.roster.clone().sites.keys() {
            self.divert.announce_state(site, None, &mut self.cx);
            self.publish.catch_up(site, &mut self.cx);
        }
        self.update_live_proxies();
        self.configure_handover(now);
    }

    fn apply_report_update(&mut self, now: Time, update: ReportUpdate) {
        self.divert.count(now, &update.samples);
        if update.sites_changed {
            self.update_steering(now);
        }
    }

    /// Tells the DNS nodes at once which releases this node serves, ahead of its next report.
    fn report_releases(&mut self, now: Time) {
        self.reports.releases = self.publish.release_stamps().into();
        self.update_fitness(now);
        let NodeContext { roster, membership, out, .. } = &mut self.cx;
        let dns_nodes = membership.live_others().filter(|node| roster.has(node, Role::Dns));
        self.reports.report_to(now, dns_nodes, out);
    }

    fn configure_handover(&mut self, now: Time) {
        let NodeContext { me, roster, out, .. } = &mut self.cx;
        self.handover.configure(now, me, roster, self.fitness.is_leaving, out);
    }

    fn update_live_proxies(&mut self) {
        let NodeContext { me, roster, membership, .. } = &self.cx;
        let is_up = |node: &NodeId| membership.is_up(node);
        self.live_proxies = roster.with(Role::Proxy).filter(|node| is_up(node)).cloned().collect();
        self.handover.set_partners(self.subsets.partners(me, is_up));
    }

    fn update_nearness(&mut self) {
        if let Some(nearness) = self.coordinates().nearness(&self.live_proxies) {
            self.nearness = Arc::new(nearness);
            self.search.nearness = self.nearness.clone();
            self.handover.nearness = self.nearness.clone();
        }
    }

    fn update_fitness(&mut self, now: Time) {
        let NodeContext { me, roster, .. } = &self.cx;
        let rate = self.reports.total_rate(me, roster);
        let is_behind = |site: &SiteName| self.missing_release(site).is_some();
        let unfit = self.fitness.unfit_sites(now, me, roster, rate, is_behind);
        self.reports.set_unfit(unfit, &mut self.cx.out);
    }

    fn update_steering(&mut self, now: Time) {
        self.with_steering(|steering, view, out| steering.update(now, view, out));
    }

    /// Calls `action` if this is a DNS node.
    fn with_steering<T>(
        &mut self,
        action: impl FnOnce(&mut Steering, SteeringView<'_>, &mut Outbox) -> T,
    ) -> Option<T> {
        let NodeContext { roster, membership, ledger, out, .. } = &mut self.cx;
        let view = SteeringView { roster, membership, ledger, reports: &self.reports };
        Some(action(self.steering.as_mut()?, view, out))
    }
}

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

/// [Routing](crate::routing), [placement](crate::placement), the
/// [origin's limit](crate::origin_limit) and [admission](crate::admission).
impl Member {
    /// Looks for a fresh copy at other proxies. One [`Event::Searched`] follows.
    pub fn search(&mut self, now: Time, object: ObjectId) -> SearchId {
        let id = self.search.begin(now, object, &self.live_proxies, &mut self.cx.out);
        self.dispatch_events(now);
        id
    }

    /// A clone of the `Arc` is a snapshot: later measurements do not change it.
    pub fn coordinates(&self) -> &Arc<Coordinates> {
        self.cx.membership.coordinates()
    }

    /// Tells a few neighbours of demand that went past them to `next`. Each gets an
    /// [`Event::Credit`].
    pub fn credit(&mut self, object: &ObjectRef, weight: u32, next: &NodeId) {
        for node in neighbours_to_credit(&self.cx.me, next, &self.live_proxies, &self.nearness) {
            self.cx.out.send(node, Message::Credit(object.clone(), weight));
        }
    }

    /// Calls `set_permits` for each site, with the number of requests that this node may have at
    /// the origin for the next [`PERMIT_LIFETIME`](crate::origin_limit::PERMIT_LIFETIME).
    /// `set_permits` returns the number that are there now. Call this about every 100 ms.
    pub fn grant_origin_permits(
        &mut self,
        now: Time,
        set_permits: impl FnMut(&SiteName, usize) -> usize,
    ) {
        let NodeContext { roster, out, .. } = &mut self.cx;
        self.origin_limit.grant(now, roster, &self.live_proxies, set_permits, out);
    }

    /// Takes readings from the node's schedulers and waiting rooms, and gives them instructions.
    /// Call this about every 100 ms.
    pub fn run_admission(&mut self, now: Time, local: &mut impl LocalAdmission) {
        self.admission.run(now, local, &mut self.cx);
        self.dispatch_events(now);
    }

    pub fn admission_status(&self, site: &SiteName) -> AdmissionStatus {
        self.admission.status(site)
    }
}

/// [Hand-over](crate::handover).
impl Member {
    /// Queues a large response. One [`Event::Task`] follows.
    pub fn queue_task(&mut self, now: Time, task: Task) -> TaskId {
        let id = self.handover.queue_task(now, task, &mut self.cx.out);
        self.dispatch_events(now);
        id
    }

    /// The task's last byte has been sent, or its visitor has left.
    pub fn finish_task(&mut self, now: Time, task: TaskId) {
        self.handover.finish_task(now, task, &mut self.cx.out);
        self.dispatch_events(now);
    }

    /// See [`Handover::set_sending`].
    pub fn set_sending(&mut self, count: usize) {
        self.handover.set_sending(count);
    }

    /// See [`Handover::spare_slots`].
    pub fn spare_slots(&self) -> SlotAllowance {
        self.handover.spare_slots()
    }

    /// See [`Handover::set_spare_slots_used`].
    pub fn set_spare_slots_used(&mut self, count: usize) {
        self.handover.set_spare_slots_used(count);
    }

    /// Acts on the counts that were last set: a waiting task may begin, or the load may be news.
    pub fn handle_slots_changed(&mut self, now: Time) {
        self.handover.advance(now, &mut self.cx.out);
        self.dispatch_events(now);
    }

    /// This node's own queue length, or the last that was heard from another node.
    pub fn queue_length(&self, node: &NodeId) -> usize {
        if *node == self.cx.me {
            return self.handover.queue_length();
        }
        self.handover.queue_of(node).unwrap_or_else(|| self.reports.queue_of(node))
    }
}

/// [Purging](crate::purge).
impl Member {
    /// Purges the whole pool. One [`Event::PurgeEnded`] with the returned stamp follows.
    pub fn purge(&mut self, now: Time, purge: Purge) -> u64 {
        let stamp = self.purges.begin(now, purge, &mut self.cx);
        self.dispatch_events(now);
        stamp
    }

    /// A node that has stored copies calls this at its start, with the purges that they have seen.
    /// It uses none of them until some work [`is_caught_up`](PurgeWork::is_caught_up).
    pub fn resume_purges(&mut self, now: Time, applied: &PurgeMark) {
        self.purges.resume(now, applied, &mut self.cx);
        self.dispatch_events(now);
    }

    /// Every node calls this at its start and after an [`Event::PurgeDue`], one batch at a time.
    pub fn take_purge_work(&mut self) -> PurgeWork {
        if self.publish.is_refresh_pending() {
            return self.purges.no_work();
        }
        self.purges.take_work(self.cx.ledger.purge_mark())
    }

    /// The cache has dropped everything that `work` names.
    pub fn handle_purged(&mut self, now: Time, work: PurgeWork) {
        self.purges.handle_done(work, &mut self.cx.out);
        self.dispatch_events(now);
    }

    /// Tells the other nodes, soon, that a request has changed `object` at its origin.
    pub fn invalidate(&mut self, object: ObjectId) {
        self.invalidations.add(object);
    }
}

/// [Publishing](crate::publish).
impl Member {
    /// Switches every live server at the same instant. One [`Event::SwitchEnded`] follows.
    pub fn begin_switch(&mut self, now: Time, change: ContentChange) -> SwitchId {
        let id = self.publish.begin(now, change, &mut self.cx);
        self.dispatch_events(now);
        id
    }

    /// Cancels a switch, unless its time has been announced.
    pub fn cancel_switch(&mut self, now: Time, id: SwitchId) {
        self.publish.cancel(now, id, &mut self.cx);
        self.dispatch_events(now);
    }

    /// Completes a [`PublishAction::Prepare`]. An error's text must continue the sentence "node N
    /// …".
    pub fn handle_prepared(&mut self, now: Time, id: SwitchId, result: Result<(), String>) {
        self.publish.handle_prepared(now, id, result, &mut self.cx);
        self.dispatch_events(now);
    }

    /// Completes a [`PublishAction::Switch`].
    pub fn handle_switched(&mut self, now: Time, id: SwitchId) {
        self.publish.handle_switched(now, id, &mut self.cx);
        self.dispatch_events(now);
    }

    /// The servers that are not ready yet for a release of `site` that this node is publishing.
    pub fn publish_waits_for(&self, site: &SiteName) -> BTreeSet<NodeId> {
        self.publish.waits_for(site)
    }

    /// The site's current release, if this node should serve it and does not have it yet.
    pub fn missing_release(&self, site: &SiteName) -> Option<ContentHash> {
        self.publish.missing_release(site, &self.cx)
    }

    /// Completes a [`PublishAction::CatchUp`].
    pub fn handle_release_fetched(&mut self, now: Time, site: &SiteName, release: ContentHash) {
        self.publish.handle_release_fetched(now, site, release, &mut self.cx);
        self.dispatch_events(now);
    }
}

/// [Certificates](crate::acme) and [ticket keys](crate::ticket_keys). `wall` is the time since
/// 1970, as this node's clock has it now.
impl Member {
    /// Returns an order when this node should place one. A DNS node calls this a few times a
    /// second, except between getting an order and [`Self::end_order`].
    pub fn poll_order(&mut self, now: Time, wall: Duration) -> Option<Order> {
        let order = self.acme.poll_order(now, wall.as_secs(), &mut self.cx);
        self.dispatch_events(now);
        order
    }

    /// Makes all later orders with the same directory and email address use `account`.
    pub fn save_account(&mut self, now: Time, spec: &CertificateSpec, account: Account) {
        let (directory, email) = (spec.directory.clone(), spec.email.clone());
        self.cx.write(now, Fact::Account { directory, email, account });
        self.dispatch_events(now);
    }

    /// Makes the DNS nodes answer `challenges` until the order ends. They replace any that were
    /// posted for this order before.
    pub fn post_challenges(&mut self, now: Time, challenges: Vec<Challenge>) {
        self.acme.post_challenges(now, challenges, &mut self.cx);
        self.dispatch_events(now);
    }

    /// Ready once every live DNS node answers the posted challenges. Each call asks the nodes that
    /// have not confirmed yet.
    pub fn poll_posted(&mut self, now: Time) -> Poll<Result<(), ConfirmError>> {
        let confirmed = self.acme.poll_posted(now, &mut self.cx);
        self.dispatch_events(now);
        confirmed
    }

    pub fn end_order(&mut self, now: Time, wall: Duration, order: Order, outcome: OrderOutcome) {
        self.acme.end_order(now, wall.as_secs(), order, outcome, &mut self.cx);
        self.dispatch_events(now);
    }

    /// Why the site's last order failed, for as long as the site needs another order.
    pub fn order_failure(&self, site: &SiteName, wall: Duration) -> Option<&str> {
        last_order_failure(site, wall.as_secs(), &self.cx)
    }

    /// The challenges to answer. A DNS node calls this a few times a second.
    pub fn due_challenges(&mut self, now: Time) -> ChallengeSet {
        self.acme.responder.due(now, &self.cx.roster, &self.cx.ledger)
    }

    /// This node's name server now answers `challenges`.
    pub fn handle_challenges_served(&mut self, challenges: ChallengeSet) {
        self.acme.responder.handle_served(challenges);
    }

    /// Issues tickets under `key` from now on. It must come from a secure random source, and not
    /// from this crate's seeds.
    pub fn rotate_ticket_key(&mut self, now: Time, key: TicketKey) {
        let NodeContext { roster, membership, out, .. } = &mut self.cx;
        self.ticket_keys.rotate(now, key, tls_servers(roster, membership.live_others()), out);
        self.dispatch_events(now);
    }

    pub fn ticket_keys(&self) -> TicketKeyRing {
        self.ticket_keys.ring()
    }
}
