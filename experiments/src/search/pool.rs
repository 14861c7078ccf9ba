//! A pool of proxies under steady demand. A miss takes the daemon's route: search, home, origin.

use std::collections::BTreeMap;
use std::ops::{Range, RangeInclusive};
use std::time::Duration;

use floodway_overlay::{Event, Message, NodeId, Outbox, Search, SearchId, SearchMessage, Time};
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::cache::Cache;
use super::site::{Node, Object, Site};
use super::tally::Tally;
use super::{Design, Replication};
use crate::agenda::Agenda;
use crate::demand;

/// Requests a second at each proxy.
pub(super) const RATE: f64 = 20.0;

/// One way, between any two machines. No search of two hops can reach its deadline.
const LATENCY_MICROS: RangeInclusive<u64> = 5_000..=45_000;
const ORIGIN_THINKS: Duration = Duration::from_millis(100);

/// A search picks at random from the proxies that it is shown. Showing it a random few gives the
/// same odds as showing it all, in a time that does not grow with the pool.
const FEW: usize = 8;

pub(super) struct Run<'a> {
    pub site: &'a Site,
    pub design: Design,
    /// Objects that a proxy can hold.
    pub room: usize,
    /// Visitors come from the start, and those of this span are counted.
    pub counted: Range<Time>,
    /// Until the count begins, a flood reaches only a few proxies.
    pub spares_floods: bool,
}

/// The object of a miss and the proxy that it happened at.
#[derive(Clone, Copy)]
struct Miss {
    at: Node,
    object: Object,
    /// Whether it began with a visitor who is counted, and so all that it costs is too.
    counts: bool,
}

enum Step {
    Visit,
    /// `relays` have passed the query on, between the asker and here.
    Search {
        miss: Miss,
        from: Node,
        to: Node,
        relays: Vec<Node>,
        message: SearchMessage,
    },
    AskHolder(Miss, Node),
    AskHome(Miss, Node),
    /// The object comes, with the time that it expires.
    Supplied(Miss, Time),
    /// The holder has lost the copy that it offered.
    Refused(Miss),
}

/// All who wait at one proxy for one object.
#[derive(Default)]
struct Fill {
    /// When each counted visitor came.
    visitors: Vec<Time>,
    peers: Vec<Miss>,
    search: Option<SearchId>,
    /// Who has had the query, and who besides the asker will keep a copy.
    visited: Vec<Node>,
    replicas: Vec<Node>,
}

struct Proxy {
    search: Search,
    cache: Cache,
    fills: BTreeMap<Object, Fill>,
}

struct Pool<'a> {
    run: &'a Run<'a>,
    agenda: Agenda<Step>,
    /// Apart from `rng`, so that every design meets the same visitors.
    visitors: ChaCha8Rng,
    rng: ChaCha8Rng,
    proxies: Vec<Proxy>,
    shuffled: Vec<NodeId>,
    out: Outbox,
    tally: Tally,
}

impl Run<'_> {
    pub(super) fn simulate(&self, seed: u64) -> Tally {
        let mut pool = Pool::new(self, seed);
        pool.agenda.at(Time::START, Step::Visit);
        while let Some(step) = pool.agenda.next_before(Time::START + Duration::MAX) {
            pool.take(step);
        }
        pool.tally
    }
}

impl<'a> Pool<'a> {
    fn new(run: &'a Run, seed: u64) -> Self {
        let mut seeds = ChaCha8Rng::seed_from_u64(seed);
        let mut rng = || ChaCha8Rng::from_rng(&mut seeds);
        let (visitors, own) = (rng(), rng());
        let proxy = |name: &NodeId| Proxy {
            search: Search::new(name.clone(), run.design.reach.scope(), rng()),
            cache: Cache::new(run.design.eviction, run.room),
            fills: BTreeMap::new(),
        };
        Self {
            run,
            agenda: Agenda::default(),
            visitors,
            rng: own,
            proxies: run.site.proxies.iter().map(proxy).collect(),
            shuffled: run.site.proxies.clone(),
            out: Outbox::default(),
            tally: Tally::default(),
        }
    }

    fn take(&mut self, step: Step) {
        match step {
            Step::Visit => self.visit(),
            Step::Search { miss, from, to, relays, message } => {
                self.hear(miss, from, to, relays, message);
            }
            Step::AskHolder(miss, holder) => self.answer_as_holder(miss, holder),
            Step::AskHome(miss, home) => self.answer_as_home(miss, home),
            Step::Supplied(miss, expires) => self.end_fill(miss, expires),
            Step::Refused(miss) => self.ask_the_home(miss),
        }
    }

    fn visit(&mut self) {
        let (now, size) = (self.agenda.now(), self.proxies.len());
        let next = now + demand::gap(RATE * size as f64, &mut self.visitors);
        if next < self.run.counted.end {
            self.agenda.at(next, Step::Visit);
        }
        let at = self.visitors.random_range(0..size);
        let object = self.run.site.popularity.draw(&mut self.visitors);
        let counts = self.run.counted.contains(&now);
        self.tally.requests += u64::from(counts);
        let proxy = &mut self.proxies[at];
        if proxy.cache.read(now, object).is_some() {
            self.tally.own_hits += u64::from(counts);
            return;
        }
        let is_first = !proxy.fills.contains_key(&object);
        proxy.fills.entry(object).or_default().visitors.extend(counts.then_some(now));
        if is_first {
            self.search(Miss { at, object, counts });
        }
    }

    fn search(&mut self, miss: Miss) {
        let (now, run) = (self.agenda.now(), self.run);
        let spared = run.spares_floods && !miss.counts;
        let shown = if spared { FEW } else { FEW.max(run.design.reach.scope().fanout) };
        let (shown, _) = self.shuffled.partial_shuffle(&mut self.rng, shown);
        let search = &mut self.proxies[miss.at].search;
        search.handle_timeout(now, &mut self.out);
        let id = search.begin(now, run.site.ids[miss.object], shown, &mut self.out);
        self.fill(miss).search = Some(id);
        self.carry_out(miss, miss.at, &[]);
    }

    fn hear(
        &mut self,
        miss: Miss,
        from: Node,
        to: Node,
        mut relays: Vec<Node>,
        said: SearchMessage,
    ) {
        let now = self.agenda.now();
        let mut shown: &[NodeId] = &[];
        if matches!(said, SearchMessage::Query(_)) {
            shown = self.shuffled.partial_shuffle(&mut self.rng, FEW).0;
            relays.extend((from != miss.at).then_some(from));
            if let Some(fill) = self.proxies[miss.at].fills.get_mut(&miss.object) {
                fill.visited.push(to);
            }
        }
        let Proxy { search, cache, .. } = &mut self.proxies[to];
        let holds = |_| cache.holds(now, miss.object);
        search.handle_timeout(now, &mut self.out);
        search.handle_message(now, &self.run.site.proxies[from], said, shown, holds, &mut self.out);
        self.carry_out(miss, to, &relays);
    }

    /// Does what the search at `from` has just asked for.
    fn carry_out(&mut self, miss: Miss, from: Node, relays: &[Node]) {
        while let Some(transmit) = self.out.poll_transmit() {
            let Message::Search(message) = transmit.message else { continue };
            let (to, relays) = (Site::node(&transmit.to), relays.to_vec());
            self.send(miss, Step::Search { miss, from, to, relays, message });
        }
        while let Some(Event::Searched { id, holder }) = self.out.poll_event() {
            assert_eq!(self.fill(miss).search, Some(id), "no search reaches its deadline");
            match holder.as_ref().map(Site::node) {
                Some(holder) => {
                    self.choose_replicas(miss, holder, relays);
                    self.send(miss, Step::AskHolder(miss, holder));
                }
                None => self.ask_the_home(miss),
            }
        }
    }

    fn choose_replicas(&mut self, miss: Miss, holder: Node, path: &[Node]) {
        self.fill(miss).replicas = match self.run.design.replication {
            Replication::Owner => Vec::new(),
            Replication::Path => path.to_vec(),
            Replication::Random => {
                let mut visited = std::mem::take(&mut self.fill(miss).visited);
                visited.retain(|&node| node != holder);
                visited.sort_unstable();
                visited.dedup();
                visited.sample(&mut self.rng, path.len()).copied().collect()
            }
        };
    }

    fn answer_as_holder(&mut self, miss: Miss, holder: Node) {
        match self.proxies[holder].cache.read(self.agenda.now(), miss.object) {
            Some(expires) => {
                self.tally.search_hits += u64::from(miss.counts);
                self.supply(miss, expires);
            }
            None => self.send(miss, Step::Refused(miss)),
        }
    }

    fn ask_the_home(&mut self, miss: Miss) {
        self.fill(miss).replicas.clear();
        let home = self.run.design.home_step.then(|| self.run.site.home(miss.object));
        match home.filter(|&home| home != miss.at) {
            Some(home) => self.send(miss, Step::AskHome(miss, home)),
            None => self.ask_the_origin(miss),
        }
    }

    /// A home makes no search for a peer.
    fn answer_as_home(&mut self, miss: Miss, home: Node) {
        if miss.counts {
            *self.tally.asked_as_home.entry(home).or_default() += 1;
        }
        let proxy = &mut self.proxies[home];
        if let Some(expires) = proxy.cache.read(self.agenda.now(), miss.object) {
            return self.supply(miss, expires);
        }
        let is_first = !proxy.fills.contains_key(&miss.object);
        proxy.fills.entry(miss.object).or_default().peers.push(miss);
        if is_first {
            self.ask_the_origin(Miss { at: home, ..miss });
        }
    }

    fn ask_the_origin(&mut self, miss: Miss) {
        self.tally.origin_fetches += u64::from(miss.counts);
        let answered = self.agenda.now() + self.latency() + ORIGIN_THINKS;
        let arrives = answered + self.latency();
        self.agenda.at(arrives, Step::Supplied(miss, Site::expiry(miss.object, answered)));
    }

    fn end_fill(&mut self, miss: Miss, expires: Time) {
        let now = self.agenda.now();
        let fill = self.proxies[miss.at].fills.remove(&miss.object).expect("one supply to a fill");
        self.tally.waited += fill.visitors.iter().map(|&came| now - came).sum::<Duration>();
        self.proxies[miss.at].cache.store(miss.object, expires);
        for node in fill.replicas {
            self.tally.messages += u64::from(miss.counts);
            self.tally.transfers += u64::from(miss.counts);
            self.proxies[node].cache.store(miss.object, expires);
        }
        fill.peers.into_iter().for_each(|peer| self.supply(peer, expires));
    }

    fn supply(&mut self, miss: Miss, expires: Time) {
        self.tally.transfers += u64::from(miss.counts);
        self.send(miss, Step::Supplied(miss, expires));
    }

    fn send(&mut self, cause: Miss, step: Step) {
        self.tally.messages += u64::from(cause.counts);
        let latency = self.latency();
        self.agenda.after(latency, step);
    }

    fn latency(&mut self) -> Duration {
        Duration::from_micros(self.rng.random_range(LATENCY_MICROS))
    }

    fn fill(&mut self, miss: Miss) -> &mut Fill {
        self.proxies[miss.at].fills.get_mut(&miss.object).expect("a fill lasts until its supply")
    }
}
