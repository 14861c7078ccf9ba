//! One node's whole part in the pool: the machines of this crate, joined.

mod certifying;
mod changing;
mod diverting;
mod leftovers;
mod placing;
mod publishing;
mod purging;
mod serving;
mod ticket_keys;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

pub use self::leftovers::Leftovers;
use self::ticket_keys::may_serve;
use crate::acme::Orders;
use crate::divert::Flip;
use crate::membership::subsets::Rings;
use crate::origin_limit::Places;
use crate::placement::Nearness;
use crate::publish::{Following, Leading, Programme};
use crate::purge::Purging;
use crate::purge::invalidation::Outdated;
use crate::reports::overload::Strain;
use crate::reports::port_check::Doors;
use crate::ticket_keys::TicketKeys;
use crate::time::Every;
use crate::{
    Cue, Event, Handover, Ledger, Membership, Message, News, NodeId, ObjectId, Outbox, Record,
    Reports, Role, Roster, Search, Served, SiteName, SiteState, Steering, Time, Transmit, View,
    Vigil,
};

/// How often a monitor weighs its sites' traffic.
const JUDGE_PERIOD: Duration = Duration::from_millis(100);

/// What a node starts from.
pub struct Start {
    pub me: NodeId,
    pub roster: Arc<Roster>,
    /// The time since 1970. This is the only reading of a wall clock, and it may be wrong.
    pub wall: Duration,
    /// Must differ between nodes, and between starts of one node.
    pub seed: u64,
    /// What [`Member::records`] gave before the node last stopped.
    pub records: Vec<Record>,
}

/// After each call that takes `now`, empty [`Self::poll_transmit`] and [`Self::poll_event`], and
/// call [`Self::handle_timeout`] when [`Self::poll_timeout`] says.
pub struct Member {
    me: NodeId,
    roster: Arc<Roster>,
    rings: Rings,
    membership: Membership,
    ledger: Ledger,
    reports: Reports,
    search: Search,
    vigil: Vigil,
    outdated: Outdated,
    handover: Handover,
    strain: Strain,
    purging: Purging,
    places: Places,
    leading: Leading,
    following: Following,
    programme: Programme,
    orders: Orders,
    doors: Doors,
    ticket_keys: TicketKeys,
    uncertified: BTreeSet<SiteName>,
    is_leaving: bool,
    /// Each site's state as the driver last heard it.
    states: BTreeMap<SiteName, SiteState>,
    /// One for each site that this node monitors.
    flips: BTreeMap<SiteName, Flip>,
    judgements: Every,
    /// On DNS nodes only.
    steering: Option<Steering>,
    proxies: Arc<[NodeId]>,
    nearness: Arc<Nearness>,
    /// Events pass from here to `events` once the other machines have heard of them.
    out: Outbox,
    events: VecDeque<Event>,
}

impl Member {
    pub fn new(now: Time, Start { me, roster, wall, seed, records }: Start) -> Self {
        let mut seeds = ChaCha8Rng::seed_from_u64(seed);
        let mut rng = || ChaCha8Rng::from_rng(&mut seeds);
        let mut out = Outbox::default();
        let (run, nodes) = (wall.as_millis() as u64, roster.nodes.keys().cloned().collect());
        let ledger = Ledger::new(now, me.clone(), wall, records, rng());
        let mut member = Self {
            rings: Rings::new(&roster),
            membership: Membership::new(now, me.clone(), run, nodes, rng(), &mut out),
            reports: Reports::new(now, me.clone(), rng().random(), &roster),
            search: Search::new(me.clone(), roster.search, rng()),
            vigil: Vigil::default(),
            outdated: Outdated::default(),
            handover: Handover::new(now, roster.handover, usize::MAX, rng()),
            strain: Strain::new(now),
            purging: Purging::new(now, me.clone()),
            places: Places::new(now, me.clone(), rng().random()),
            leading: Leading::new(rng().random()),
            following: Following::default(),
            programme: Programme::default(),
            orders: Orders::new(now, me.clone()),
            doors: Doors::default(),
            ticket_keys: TicketKeys::new(now, me.clone()),
            uncertified: BTreeSet::new(),
            is_leaving: false,
            states: BTreeMap::new(),
            flips: BTreeMap::new(),
            judgements: Every::new(now, JUDGE_PERIOD),
            steering: roster.has(&me, Role::Dns).then(|| Steering::new(now, roster.clone())),
            proxies: Arc::default(),
            nearness: Arc::default(),
            events: VecDeque::new(),
            ledger,
            me,
            roster,
            out,
        };
        member.take_up_roster(now);
        member
    }

    /// `holds` says whether this node has a fresh copy of an object, should the message ask.
    pub fn handle_message(
        &mut self,
        now: Time,
        from: &NodeId,
        message: Message,
        holds: impl FnOnce(ObjectId) -> bool,
    ) {
        if *from == self.me || !self.roster.nodes.contains_key(from) {
            return;
        }
        self.vigil.heard(now, from);
        let out = &mut self.out;
        match message {
            Message::Swim(packet) => self.membership.handle_packet(now, &packet, out),
            Message::Probe(packet, fix) => {
                self.membership.handle_probe(now, from, (&packet, fix), out);
                self.review_nearness();
            }
            Message::Credit(wanted, weight) => out.emit(Event::Credit(wanted, weight)),
            Message::Record(record) => self.receive_record(now, from, record),
            Message::Digest(digest) => self.ledger.handle_digest(from, &digest, out),
            Message::Report(report) => {
                let news = self.reports.handle_report(now, from, report);
                self.take_news(now, news);
            }
            Message::Search(message) => {
                self.search.handle_message(now, from, message, &self.proxies, holds, out);
            }
            Message::Ping => out.send(from, Message::Pong),
            Message::Pong => {}
            Message::Push(objects) => out.emit(Event::Fetch(objects)),
            Message::Outdated(objects) => out.emit(Event::Outdated(objects)),
            Message::Load { queue } => self.handover.handle_load(now, from, queue, out),
            Message::Handover(message) => self.handover.handle_message(now, from, message, out),
            Message::Purged { stamp } => self.purging.handle_receipt(from, stamp, out),
            Message::Knocked { door, accepted } => self.doors.handle_knock(now, door, accepted),
            Message::Agree(standing) => {
                self.ordering(now, |orders, parts| orders.handle_question(from, standing, parts));
            }
            Message::Agreed(standing) => self.orders.handle_agreement(from, &standing),
            Message::AskClaims(question) => self.places.handle_question(from, question, out),
            Message::Claims(to, claims) => self.places.handle_claims(now, from, to, claims),
            Message::TicketKeys(keys) => self.ticket_keys.learn(now, from, &keys, out),
            Message::Switch(message) => {
                self.switching(now, |sides, parts| message.deliver(from, sides, parts));
            }
        }
        self.settle(now);
    }

    /// Takes this node's own counters. A proxy or a monitor calls it about every 100 ms.
    pub fn handle_served(&mut self, now: Time, served: Served) {
        self.review_fitness(now);
        self.reports.queue = self.handover.queue_length();
        let news = self.reports.handle_served(now, served, self.membership.peers(), &mut self.out);
        self.take_news(now, news);
        self.judge(now);
        self.settle(now);
    }

    pub fn handle_timeout(&mut self, now: Time) {
        self.membership.handle_timeout(now, &mut self.out);
        self.ledger.handle_timeout(now, self.membership.peers(), &mut self.out);
        self.reports.handle_timeout(now, self.membership.peers(), &mut self.out);
        self.search.handle_timeout(now, &mut self.out);
        self.vigil.handle_timeout(now, &mut self.out);
        self.outdated.handle_timeout(now, self.membership.peers(), &mut self.out);
        self.handover.handle_timeout(now, &mut self.out);
        self.purging.handle_timeout(now, &mut self.out);
        let servers = may_serve(&self.roster, self.membership.peers());
        self.ticket_keys.handle_timeout(now, servers, &mut self.out);
        self.switching(now, |(leading, following), parts| {
            following.handle_timeout(parts);
            leading.review(parts);
        });
        if self.judgements.take_turn(now) {
            self.judge(now);
        }
        self.steer(|steering, view, out| steering.handle_timeout(now, view, out));
        self.settle(now);
    }

    pub fn poll_timeout(&self) -> Time {
        let others = [
            Some(self.ledger.poll_timeout()),
            Some(self.reports.poll_timeout()),
            self.search.poll_timeout(),
            self.vigil.poll_timeout(),
            self.outdated.poll_timeout(),
            self.handover.poll_timeout(),
            self.purging.poll_timeout(),
            self.ticket_keys.poll_timeout(),
            self.leading.poll_timeout(),
            self.following.poll_timeout(),
            (!self.flips.is_empty()).then(|| self.judgements.next()),
            self.steering.as_ref().map(Steering::poll_timeout),
        ];
        others.into_iter().flatten().fold(self.membership.poll_timeout(), Time::min)
    }

    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        self.out.poll_transmit()
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    pub fn is_up(&self, node: &NodeId) -> bool {
        self.membership.is_up(node)
    }

    /// The live proxies in the order of their names, this node included if it is one.
    pub fn proxies(&self) -> &Arc<[NodeId]> {
        &self.proxies
    }

    /// The requests a second that the whole pool gets for `site`.
    pub fn rate(&self, site: &SiteName) -> f64 {
        self.membership.peers().chain([&self.me]).map(|node| self.reports.rate(node, site)).sum()
    }

    /// What to store after an [`Event::LedgerChanged`].
    pub fn records(&self) -> Vec<Record> {
        self.ledger.records().cloned().collect()
    }

    fn take_news(&mut self, now: Time, news: News) {
        for sample in &news.samples {
            if let Some(flip) = self.flips.get_mut(&sample.site) {
                flip.count(now, sample);
            }
        }
        if news.sites_changed {
            self.steer(|steering, view, out| steering.review(now, view, out));
        }
    }

    /// Tells each machine what the others have just learnt, and then tells the driver.
    fn settle(&mut self, now: Time) {
        while let Some(event) = self.out.poll_event() {
            match &event {
                Event::Up(node) => {
                    self.list_proxies();
                    self.purging.handle_up(node);
                    self.ledger.catch_up(node, &mut self.out);
                    self.reports.report_to(now, [node], &mut self.out);
                    self.ticket_keys.announce(now, may_serve(&self.roster, [node]), &mut self.out);
                }
                Event::Down(node) => {
                    self.list_proxies();
                    self.vigil.handle_down(node, &mut self.out);
                    self.purging.handle_down(node, &mut self.out);
                }
                Event::PurgeHeard { purge, after_a_gap } => {
                    self.purging.learn(purge.clone(), *after_a_gap, &mut self.out);
                    self.switching(now, |(_, following), parts| {
                        following.handle_purge(purge, parts)
                    });
                }
                Event::ReleasesHeard(site) => self.review_releases(site),
                Event::Cue(Cue::Show { .. } | Cue::CatchUp(_)) => self.report_releases(now),
                Event::PurgeMisnumbered(purge) => drop(self.record_purge(now, purge.clone())),
                Event::StateHeard { site, state, author } => {
                    if let Some(flip) = self.flips.get_mut(site) {
                        flip.follow(now, state);
                    }
                    self.review_state(site, Some(author));
                }
                Event::PinHeard { site, author, .. } => self.review_state(site, Some(author)),
                _ => {}
            }
            if matches!(
                event,
                Event::Up(_) | Event::Down(_) | Event::State { .. } | Event::ReleasesHeard(_)
            ) {
                self.steer(|steering, view, out| steering.review(now, view, out));
            }
            self.events.push_back(event);
        }
    }

    fn steer(&mut self, act: impl FnOnce(&mut Steering, View<'_>, &mut Outbox)) {
        if let Self { steering: Some(steering), membership, ledger, reports, out, .. } = self {
            act(steering, View { membership, ledger, reports }, out);
        }
    }

    fn list_proxies(&mut self) {
        let live = self.roster.with(Role::Proxy).filter(|node| self.membership.is_up(node));
        self.proxies = live.cloned().collect();
        self.handover.set_partners(self.rings.partners(&self.me, |node| self.is_up(node)));
    }
}
