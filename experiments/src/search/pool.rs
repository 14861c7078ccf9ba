//! A pool of proxies under steady demand. A miss takes the daemon's own [`Route`].

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use floodway_overlay::event::Event;
use floodway_overlay::names::{NodeId, ObjectId};
use floodway_overlay::outbox::Outbox;
use floodway_overlay::protocol::Message;
use floodway_overlay::protocol::search::{SearchId, SearchMessage};
use floodway_overlay::routing::fill::{self, Context, Outcome, PoolView, Route, Upstream};
use floodway_overlay::routing::{self, Advice, Search};
use floodway_overlay::time::Time;
use floodway_sim::machine::Input;
use floodway_sim::network::Uniform;
use floodway_sim::simulation::{Simulation, Step};
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::cache::Cache;
use super::site::{Node, Object, Site};
use super::tally::Tally;
use super::{Design, Replication};
use crate::arrivals;

/// Requests a second at each proxy.
pub(super) const RATE: f64 = 20.0;

/// One way, between any two machines. No search of two hops can reach its deadline.
const LATENCY: Uniform = Uniform::micros(5_000..=45_000);
/// How long the origin takes to make a response.
const ORIGIN_TIME: Duration = Duration::from_millis(100);

/// A search picks at random from the proxies that it is shown. Showing it a random sample gives
/// the same odds as showing it all proxies, in a time that does not grow with the pool.
const SAMPLE_SIZE: usize = 8;

pub(super) struct Run<'a> {
    pub site: &'a Site,
    pub design: Design,
    /// Objects that a proxy can hold.
    pub capacity: usize,
    /// Visitors come from the start, but only those who come in this span are counted.
    pub counted: Range<Time>,
    /// Until the count begins, a flood reaches only a few proxies.
    pub limits_floods: bool,
}

/// The object of a miss and the proxy that it happened at.
#[derive(Clone, Copy)]
struct Miss {
    at: Node,
    object: Object,
    /// Whether it began with a visitor who is counted. If so, all its costs are counted.
    counts: bool,
}

/// What one proxy sends to another about a miss.
#[derive(Clone)]
enum Payload {
    /// `relays` have passed the query on, between the asker and the receiver.
    Search {
        relays: Vec<Node>,
        message: SearchMessage,
    },
    AskHolder,
    AskHome,
    Object {
        expires: Time,
    },
    /// The holder has lost the copy that it offered.
    NotCached,
}

enum Action {
    Visit,
    /// With the time at which the object expires.
    OriginAnswers(Miss, Time),
}

/// One proxy's fetch of one object, with all who wait for it.
struct Fill {
    route: Route,
    is_asked_as_home: bool,
    /// When each counted visitor came.
    visitors: Vec<Time>,
    /// The misses of other proxies that wait on this fill.
    askers: Vec<Miss>,
    /// The search that it waits for.
    search: Option<SearchId>,
    /// The proxies that got the query, and those besides the asker that will keep a copy.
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
    sim: Simulation<Node, (Miss, Payload), Uniform, Action>,
    /// Separate from the simulation's generator, so that every design meets the same visitors.
    visitors: ChaCha8Rng,
    proxies: Vec<Proxy>,
    shuffled: Vec<NodeId>,
    out: Outbox,
    tally: Tally,
}

impl Run<'_> {
    pub(super) fn simulate(&self, seed: u64) -> Tally {
        let mut pool = Pool::new(self, seed);
        pool.sim.at(Time::START, Action::Visit);
        while let Some(step) = pool.sim.next_before(Time::START + Duration::MAX) {
            pool.handle(step);
        }
        pool.tally
    }
}

impl Fill {
    fn new(object: ObjectId) -> Self {
        let (visitors, askers, search, visited, replicas) = Default::default();
        let route = Route::new(object, true, None);
        Self { route, is_asked_as_home: false, visitors, askers, search, visited, replicas }
    }

    fn context<'a>(&self, me: &'a NodeId, proxies: &'a [NodeId]) -> Context<'a> {
        let pool = PoolView { me, proxies, shield: None, origin_limit: usize::MAX };
        Context { pool, next_hop: None, is_asked_as_home: self.is_asked_as_home, is_overdue: false }
    }
}

impl<'a> Pool<'a> {
    fn new(run: &'a Run, seed: u64) -> Self {
        let mut seeds = ChaCha8Rng::seed_from_u64(seed);
        let mut rng = || ChaCha8Rng::from_rng(&mut seeds);
        let (visitors, own) = (rng(), rng());
        let proxy = |name: &NodeId| Proxy {
            search: Search::new(name.clone(), run.design.reach.scope(), rng()),
            cache: Cache::new(run.design.eviction, run.capacity),
            fills: BTreeMap::new(),
        };
        Self {
            run,
            sim: Simulation::new(LATENCY, own),
            visitors,
            proxies: run.site.proxies.iter().map(proxy).collect(),
            shuffled: run.site.proxies.clone(),
            out: Outbox::default(),
            tally: Tally::default(),
        }
    }

    fn handle(&mut self, step: Step<Node, (Miss, Payload), Action>) {
        match step {
            Step::Action(Action::Visit) => self.visit(),
            Step::Action(Action::OriginAnswers(miss, expires)) => self.end_fill(miss, expires),
            Step::Input(to, Input::Message { from, message: (miss, payload) }) => match payload {
                Payload::Search { relays, message } => {
                    self.handle_search_message(miss, from, to, relays, message);
                }
                Payload::AskHolder => self.answer_as_holder(miss, to),
                Payload::AskHome => self.answer_as_home(miss, to),
                Payload::Object { expires } => self.end_fill(miss, expires),
                Payload::NotCached => {
                    self.fill(miss).replicas.clear();
                    self.advance(miss, Outcome::Nothing);
                }
            },
            // A search gets its time-out just before each call, since none reaches its deadline.
            Step::Input(_, Input::Timeout) => unreachable!("no alarm is set"),
        }
    }

    fn visit(&mut self) {
        let (now, size) = (self.sim.now(), self.proxies.len());
        let next = now + arrivals::gap(RATE * size as f64, &mut self.visitors);
        if next < self.run.counted.end {
            self.sim.at(next, Action::Visit);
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
        self.join_fill(Miss { at, object, counts }, |fill| {
            fill.visitors.extend(counts.then_some(now))
        });
    }

    /// Adds a waiter to the fill for `miss`, and begins that fill if it is new.
    fn join_fill(&mut self, miss: Miss, add_waiter: impl FnOnce(&mut Fill)) {
        let (site, fills) = (self.run.site, &mut self.proxies[miss.at].fills);
        let is_new = !fills.contains_key(&miss.object);
        let fill = fills.entry(miss.object).or_insert_with(|| Fill::new(site.ids[miss.object]));
        add_waiter(fill);
        if is_new {
            let step = fill.route.first_step(&fill.context(&site.proxies[miss.at], &site.by_name));
            self.perform(miss, step);
        }
    }

    /// Tells the route how its last step ended, and performs the next.
    ///
    /// No proxy dies here, so only the home is ever asked. The route is shown just the home and this
    /// proxy, since ranking a large pool for each miss is slow. A design with no home step hides the
    /// home too.
    fn advance(&mut self, miss: Miss, outcome: Outcome) {
        let Run { site, design, .. } = self.run;
        let me = &site.proxies[miss.at];
        let home = if design.home_step { &site.proxies[site.home(miss.object)] } else { me };
        let mut shown = vec![home.min(me).clone(), home.max(me).clone()];
        shown.dedup();
        let fill = self.fill(miss);
        let step = fill.route.next_step(outcome, &fill.context(me, &shown));
        self.perform(miss, step.expect("the origin always answers"));
    }

    fn perform(&mut self, miss: Miss, step: fill::Step) {
        match step {
            fill::Step::Search => self.search(miss),
            fill::Step::Neighbour(to) => {
                self.send(miss, miss.at, Site::node(&to), Payload::AskHolder)
            }
            fill::Step::Home(to) => self.send(miss, miss.at, Site::node(&to), Payload::AskHome),
            fill::Step::Upstream(Upstream::Origin) => self.ask_the_origin(miss),
            other => unreachable!("nothing in this scenario causes {other:?}"),
        }
    }

    fn search(&mut self, miss: Miss) {
        let (now, run) = (self.sim.now(), self.run);
        let is_limited = run.limits_floods && !miss.counts;
        let shown =
            if is_limited { SAMPLE_SIZE } else { SAMPLE_SIZE.max(run.design.reach.scope().fanout) };
        let (shown, _) = self.shuffled.partial_shuffle(&mut self.sim.rng, shown);
        let Proxy { search, cache, .. } = &mut self.proxies[miss.at];
        search.handle_timeout(now, &mut self.out);
        let object = run.site.ids[miss.object];
        let id = search.begin(now, object, shown, &mut self.out);
        let home = Some(run.site.home(miss.object)).filter(|&home| home != miss.at);
        let home = home.map(|home| run.site.proxies[home].clone());
        let lacked = routing::Miss { object, home, expired: cache.expired(now, miss.object) };
        let advice = match run.design.uses_hints {
            true => search.advise(now, id, &lacked, &run.site.proxies),
            false => Advice::Wait,
        };
        self.fill(miss).search = (advice == Advice::Wait).then_some(id);
        self.drain(miss, miss.at, &[]);
        match advice {
            Advice::Ask(holder) => self.advance(miss, Outcome::Found(holder)),
            Advice::GoOn => self.advance(miss, Outcome::Nothing),
            Advice::Wait => {}
        }
    }

    fn handle_search_message(
        &mut self,
        miss: Miss,
        from: Node,
        to: Node,
        mut relays: Vec<Node>,
        message: SearchMessage,
    ) {
        let now = self.sim.now();
        let mut shown: &[NodeId] = &[];
        if matches!(message, SearchMessage::Query(_)) {
            shown = self.shuffled.partial_shuffle(&mut self.sim.rng, SAMPLE_SIZE).0;
            relays.extend((from != miss.at).then_some(from));
            if let Some(fill) = self.proxies[miss.at].fills.get_mut(&miss.object) {
                fill.visited.push(to);
            }
        }
        let Proxy { search, cache, .. } = &mut self.proxies[to];
        let holds = |_| cache.holds(now, miss.object);
        search.handle_timeout(now, &mut self.out);
        search.handle_message(
            now,
            &self.run.site.proxies[from],
            message,
            shown,
            holds,
            &mut self.out,
        );
        self.drain(miss, to, &relays);
    }

    /// Does what the search at `from` has just asked for.
    fn drain(&mut self, miss: Miss, from: Node, relays: &[Node]) {
        while let Some(transmit) = self.out.poll_transmit() {
            let Message::Search(message) = transmit.message else { continue };
            let payload = Payload::Search { relays: relays.to_vec(), message };
            self.send(miss, from, Site::node(&transmit.to), payload);
        }
        while let Some(Event::Searched { id, holder }) = self.out.poll_event() {
            if self.proxies[miss.at].fills.get(&miss.object).is_none_or(|it| it.search != Some(id))
            {
                continue;
            }
            if let Some(holder) = &holder {
                self.choose_replicas(miss, Site::node(holder), relays);
            }
            self.advance(miss, holder.map_or(Outcome::Nothing, Outcome::Found));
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
                visited.sample(&mut self.sim.rng, path.len()).copied().collect()
            }
        };
    }

    fn answer_as_holder(&mut self, miss: Miss, holder: Node) {
        match self.proxies[holder].cache.read(self.sim.now(), miss.object) {
            Some(expires) => {
                self.tally.search_hits += u64::from(miss.counts);
                self.supply(miss, holder, expires);
            }
            None => self.send(miss, holder, miss.at, Payload::NotCached),
        }
    }

    fn answer_as_home(&mut self, miss: Miss, home: Node) {
        if miss.counts {
            *self.tally.asked_as_home.entry(home).or_default() += 1;
        }
        let proxy = &mut self.proxies[home];
        if let Some(expires) = proxy.cache.read(self.sim.now(), miss.object) {
            return self.supply(miss, home, expires);
        }
        self.join_fill(Miss { at: home, ..miss }, |fill| {
            fill.is_asked_as_home = true;
            fill.askers.push(miss);
        });
    }

    fn ask_the_origin(&mut self, miss: Miss) {
        self.tally.origin_fetches += u64::from(miss.counts);
        let answered = self.sim.now() + LATENCY.sample(&mut self.sim.rng) + ORIGIN_TIME;
        let arrives = answered + LATENCY.sample(&mut self.sim.rng);
        self.sim.at(arrives, Action::OriginAnswers(miss, Site::expiry(miss.object, answered)));
    }

    fn end_fill(&mut self, miss: Miss, expires: Time) {
        let now = self.sim.now();
        let fill = self.proxies[miss.at].fills.remove(&miss.object).expect("one supply to a fill");
        self.tally.waited += fill.visitors.iter().map(|&came| now - came).sum::<Duration>();
        self.proxies[miss.at].cache.store(miss.object, expires);
        for node in fill.replicas {
            self.tally.messages += u64::from(miss.counts);
            self.tally.transfers += u64::from(miss.counts);
            self.proxies[node].cache.store(miss.object, expires);
        }
        fill.askers.into_iter().for_each(|asker| self.supply(asker, miss.at, expires));
    }

    fn supply(&mut self, miss: Miss, from: Node, expires: Time) {
        self.tally.transfers += u64::from(miss.counts);
        self.send(miss, from, miss.at, Payload::Object { expires });
    }

    fn send(&mut self, miss: Miss, from: Node, to: Node, payload: Payload) {
        self.tally.messages += u64::from(miss.counts);
        self.sim.send(&from, to, (miss, payload));
    }

    fn fill(&mut self, miss: Miss) -> &mut Fill {
        self.proxies[miss.at].fills.get_mut(&miss.object).expect("a fill lasts until its supply")
    }
}
