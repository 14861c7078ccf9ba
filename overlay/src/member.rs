//! One node's whole part in the pool: the machines of this crate, joined.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::outdated::Outdated;
use crate::time::Every;
use crate::{
    Event, Fact, Flip, Ledger, Membership, Message, News, NodeId, ObjectId, Outbox, Reason, Record,
    Reports, Role, Roster, Search, SearchId, Served, SiteName, SiteState, Steering, Time, Transmit,
    View, Vigil, Wanted,
};

/// How often a monitor weighs its sites' traffic.
const JUDGE_PERIOD: Duration = Duration::from_millis(100);

/// A push is split after this many bytes of URLs, so that no message holds up a heartbeat.
const PUSH_BYTES: usize = 16 * 1024;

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
    membership: Membership,
    ledger: Ledger,
    reports: Reports,
    search: Search,
    vigil: Vigil,
    outdated: Outdated,
    /// One for each site that this node monitors.
    flips: BTreeMap<SiteName, Flip>,
    judgements: Every,
    /// On DNS nodes only.
    steering: Option<Steering>,
    proxies: Arc<[NodeId]>,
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
        let flips = roster.monitored_by(&me).map(|(site, monitoring)| {
            let mut flip = Flip::new(monitoring.trigger, monitoring.release);
            flip.follow(now, ledger.state(site));
            (site.clone(), flip)
        });
        let mut member = Self {
            membership: Membership::new(now, me.clone(), run, nodes, rng(), &mut out),
            reports: Reports::new(now, me.clone(), rng().random(), &roster),
            search: Search::new(me.clone(), roster.search, rng()),
            vigil: Vigil::default(),
            outdated: Outdated::default(),
            flips: flips.collect(),
            judgements: Every::new(now, JUDGE_PERIOD),
            steering: roster.has(&me, Role::Dns).then(|| Steering::new(now, roster.clone())),
            proxies: Arc::default(),
            events: VecDeque::new(),
            ledger,
            me,
            roster,
            out,
        };
        member.list_proxies();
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
            Message::Record(record) => self.ledger.handle_record(record, out),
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
            Message::Push { site, objects } => out.emit(Event::Push { site, objects }),
            Message::Outdated(objects) => out.emit(Event::Outdated(objects)),
        }
        self.settle(now);
    }

    /// Takes this node's own counters. A node that serves HTTP calls it about every 100 ms.
    pub fn handle_served(&mut self, now: Time, served: Served) {
        let news = self.reports.handle_served(now, served, self.membership.peers(), &mut self.out);
        self.take_news(now, news);
        self.judge(now);
        self.settle(now);
    }

    /// The site's `direct` address gave no answer to an [`Event::Probe`].
    pub fn handle_failed_probe(&mut self, now: Time, site: &SiteName) {
        let view =
            View { membership: &self.membership, ledger: &self.ledger, reports: &self.reports };
        if self.steering.as_ref().is_some_and(|steering| steering.should_divert(now, site, view)) {
            let fact =
                Fact::State { site: site.clone(), state: SiteState::Diverted(Reason::SILENT) };
            self.ledger.write(now, fact, self.membership.peers(), &mut self.out);
            self.settle(now);
        }
    }

    pub fn handle_timeout(&mut self, now: Time) {
        self.membership.handle_timeout(now, &mut self.out);
        self.ledger.handle_timeout(now, self.membership.peers(), &mut self.out);
        self.reports.handle_timeout(now, self.membership.peers(), &mut self.out);
        self.search.handle_timeout(now, &mut self.out);
        self.vigil.handle_timeout(now, &mut self.out);
        self.outdated.handle_timeout(now, self.membership.peers(), &mut self.out);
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

    /// Looks for a fresh copy at other proxies. One [`Event::Searched`] follows.
    pub fn search(&mut self, now: Time, object: ObjectId) -> SearchId {
        let id = self.search.begin(now, object, &self.proxies, &mut self.out);
        self.settle(now);
        id
    }

    /// Asks every live proxy, this node included, to fetch `objects`.
    pub fn push(&mut self, site: &SiteName, objects: &[Wanted]) {
        self.proxies.clone().iter().for_each(|proxy| self.push_to(proxy, site, objects));
    }

    /// Asks `node` to fetch `objects`, if it is a live proxy.
    pub fn push_to(&mut self, node: &NodeId, site: &SiteName, objects: &[Wanted]) {
        if !self.proxies.contains(node) {
            return;
        }
        let longest = objects.iter().map(|wanted| wanted.url.len()).fold(1, usize::max);
        for part in objects.chunks((PUSH_BYTES / longest).max(1)) {
            let (site, objects) = (site.clone(), part.to_vec());
            if *node == self.me {
                self.events.push_back(Event::Push { site, objects });
            } else {
                self.out.send(node, Message::Push { site, objects });
            }
        }
    }

    /// Tells the other nodes, soon, that a request has changed `object` at its origin.
    pub fn outdate(&mut self, object: ObjectId) {
        self.outdated.add(object);
    }

    /// Asks for an [`Event::Silent`] if `peer` stops answering before [`Self::unwatch`].
    pub fn watch(&mut self, now: Time, peer: &NodeId) {
        self.vigil.watch(now, peer);
    }

    pub fn unwatch(&mut self, peer: &NodeId) {
        self.vigil.unwatch(peer);
    }

    pub fn is_silent(&self, peer: &NodeId) -> bool {
        !self.is_up(peer) || self.vigil.is_silent(peer)
    }

    pub fn is_up(&self, node: &NodeId) -> bool {
        self.membership.is_up(node)
    }

    /// The live proxies in the order of their names, this node included if it is one.
    pub fn proxies(&self) -> &Arc<[NodeId]> {
        &self.proxies
    }

    pub fn state(&self, site: &SiteName) -> SiteState {
        match self.roster.monitor(site) {
            Some(_) => self.ledger.state(site).clone(),
            None => SiteState::Diverted(Reason::UNMONITORED),
        }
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

    fn judge(&mut self, now: Time) {
        for (site, flip) in &self.flips {
            if let Some(state) = flip.verdict(now) {
                let fact = Fact::State { site: site.clone(), state };
                self.ledger.write(now, fact, self.membership.peers(), &mut self.out);
            }
        }
    }

    /// Tells each machine what the others have just learnt, and then tells the driver.
    fn settle(&mut self, now: Time) {
        while let Some(event) = self.out.poll_event() {
            match &event {
                Event::Up(node) => {
                    self.list_proxies();
                    self.ledger.catch_up(node, &mut self.out);
                    self.reports.report_to(now, [node], &mut self.out);
                }
                Event::Down(node) => {
                    self.list_proxies();
                    self.vigil.handle_down(node, &mut self.out);
                }
                // The record is from another pool file, in which the site has a monitor.
                Event::State { site, .. } if self.roster.monitor(site).is_none() => continue,
                Event::State { site, state } => {
                    if let Some(flip) = self.flips.get_mut(site) {
                        flip.follow(now, state);
                    }
                }
                _ => {}
            }
            if matches!(event, Event::Up(_) | Event::Down(_) | Event::State { .. }) {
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
    }
}
