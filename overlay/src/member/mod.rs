//! One node's whole part in the pool.
//!
//! [`Member`] builds the state machines, gives each its messages and time-outs, and passes events
//! between them. Its other methods only forward to one machine:
//!
//! - `health` is about who is up, what each node reports, and where visitors are sent.
//! - `requests` is about fills, the origin's limit and hand-over.
//! - `changes` is about purges, releases, certificates and keys.

mod changes;
mod health;
mod requests;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::acme::Acme;
use crate::admission::Admission;
use crate::context::NodeContext;
use crate::divert::Divert;
use crate::event::{Event, PublishAction};
use crate::handover::Handover;
use crate::ledger::Ledger;
use crate::membership::{Membership, StallDetector, Subsets};
use crate::names::{NodeId, ObjectId, SiteName};
use crate::origin_limit::OriginLimit;
use crate::outbox::{Outbox, Transmit};
use crate::placement::Nearness;
use crate::protocol::{Message, Record};
use crate::publish::Publish;
use crate::purge::{Invalidations, Purges};
use crate::reports::{Fitness, OverloadDetector, ReportUpdate, Reports};
use crate::roster::{Role, Roster};
use crate::routing::Search;
use crate::steering::{Steering, SteeringView};
use crate::ticket_keys::{TicketKeys, tls_servers};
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
                Event::State { site, .. } => {
                    self.with_steering(|steering, view, out| {
                        steering.update_site(now, site, view, out)
                    });
                }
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
