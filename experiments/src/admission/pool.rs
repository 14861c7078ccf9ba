//! A pool in front of an origin with a few workers. Each node has the shipping member, scheduler
//! and waiting room, joined as the daemon joins them.

use std::collections::{BTreeMap, VecDeque};
use std::net::Ipv4Addr;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use floodway_overlay::admission::{Instruction, LocalAdmission};
use floodway_overlay::member::{Member, MemberInit};
use floodway_overlay::names::{NodeId, SiteName};
use floodway_overlay::origin_limit::PERMIT_LIFETIME;
use floodway_overlay::protocol::Message;
use floodway_overlay::protocol::admission::{Reading, Subscriber};
use floodway_overlay::roster::{Monitoring, Role, Roster};
use floodway_overlay::scheduler::{
    OriginResult, Permit, Priority, QueueLimit, RequestId, Scheduler,
};
use floodway_overlay::time::Time;
use floodway_overlay::waiting_room::{Ticket, Token, WaitingRoom};
use floodway_sim::machine::Machine;
use floodway_sim::network::Uniform;
use floodway_sim::simulation::{Simulation, Step};
use rand::seq::IteratorRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::outcome::Outcome;
use super::visitor::{Answer, Crowd, PATIENCE, Visitor};
use crate::arrivals::gap;

/// The pool file's defaults.
const IN_FLIGHT: usize = 32;
const QUEUE: QueueLimit = QueueLimit { length: 1024, wait: Duration::from_secs(10) };
const READING_PERIOD: Duration = Duration::from_millis(100);
const VISITOR_ROUND_TRIP: Duration = Duration::from_millis(40);
const WALL: Duration = Duration::from_secs(1_800_000_000);
/// The nodes find each other in this time, and then the crowd comes.
const WARM_UP: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Policy {
    /// One queue in the order of arrival, behind a fixed limit.
    PlainQueue,
    Floodway,
}

#[derive(Clone)]
pub(super) struct Scenario {
    pub(super) policy: Policy,
    pub(super) proxies: usize,
    pub(super) has_shield: bool,
    pub(super) workers: usize,
    pub(super) page_time: Duration,
    /// Whether visitors come evenly and every page takes the same time. If not, both are random.
    pub(super) is_steady: bool,
    pub(super) crowd: Crowd,
    /// New URLs a second from one address.
    pub(super) crawler: f64,
    /// When the first proxy by name is killed.
    pub(super) kill_at: Option<Duration>,
    /// The origin answers nothing in this time, and then goes on.
    pub(super) outage: Range<Duration>,
    pub(super) span: Duration,
}

impl Default for Scenario {
    fn default() -> Self {
        Self {
            policy: Policy::Floodway,
            proxies: 2,
            has_shield: true,
            workers: 4,
            page_time: Duration::from_millis(100),
            is_steady: true,
            crowd: Crowd::default(),
            crawler: 0.0,
            kill_at: None,
            outage: Range::default(),
            span: Duration::from_mins(10),
        }
    }
}

struct Node {
    member: Member,
    local: Local,
}

struct Local {
    now: Time,
    scheduler: Scheduler<Request>,
    room: WaitingRoom,
}

impl LocalAdmission for Local {
    fn take_reading(&mut self, _: &SiteName) -> Option<Reading> {
        let origin = self.scheduler.take_reading(self.now);
        Some(Reading { origin, line: self.room.take_reading(self.now) })
    }

    fn follow(&mut self, _: &SiteName, Instruction { part, clock, room, .. }: Instruction) {
        self.room.follow(self.now, clock, room);
        self.scheduler.follow(part, self.room.has_line());
    }
}

#[derive(Clone)]
struct Request {
    /// `None` for the crawler, which keeps no cookie.
    visitor: Option<usize>,
    asked: Time,
    proxy: NodeId,
    priority: Priority,
}

/// A request at the origin, with the node whose permit it holds.
type Work = (NodeId, Request, Permit);

enum Action {
    Read(NodeId),
    Arrive,
    Crawl,
    Ask(usize),
    /// The visitor stops waiting for the request that was made at this time.
    LosePatience(usize, Time),
    /// A request has waited for as long as it may, or its visitor has left.
    Cancel(NodeId, RequestId),
    Finish(Work),
    Kill,
}

struct Browser {
    visitor: Visitor,
    token: Option<Token>,
    /// When it made the request that it waits for.
    asked: Option<Time>,
}

struct World<'a> {
    scenario: &'a Scenario,
    sim: Simulation<NodeId, Message, Uniform, Action>,
    shield: Option<NodeId>,
    nodes: BTreeMap<NodeId, Node>,
    browsers: Vec<Browser>,
    /// The browsers that have neither finished nor left.
    present: usize,
    busy_workers: usize,
    /// Like PHP, the origin does the work of visitors who have left.
    backlog: VecDeque<Work>,
}

impl Scenario {
    pub(super) fn sessions_per_second(&self) -> f64 {
        let pages = self.crowd.reading_times.len() + 1;
        self.workers as f64 / self.page_time.as_secs_f64() / pages as f64
    }

    pub(super) fn run(&self, seed: u64) -> Outcome {
        let (mut world, start) = (World::new(self, seed), Time::START + WARM_UP);
        world.sim.at(start, Action::Arrive);
        if self.crawler > 0.0 {
            world.sim.at(start, Action::Crawl);
        }
        if let Some(after) = self.kill_at {
            world.sim.at(start + after, Action::Kill);
        }
        while (world.present > 0 || world.clock() <= self.crowd.span)
            && let Some(step) = world.sim.next_before(start + self.span)
        {
            match step {
                Step::Action(action) => world.act(action),
                Step::Input(name, input) => {
                    world.with_member(&name, |node, now| node.member.handle(now, input))
                }
            }
        }
        let visits = Vec::from_iter(world.browsers.into_iter().map(|it| it.visitor.visit));
        Outcome::of(&visits, self.sessions_per_second(), self.span)
    }

    fn roster(&self, shield: Option<&NodeId>) -> Roster {
        let site: SiteName = "results.example".parse().expect("a site's name");
        let proxies = (0..self.proxies).map(|it| (name(&format!("p{it}")), [Role::Proxy].into()));
        let only_if = |condition: bool| condition.then(|| site.clone()).into_iter().collect();
        Roster {
            nodes: proxies.chain(shield.map(|it| (it.clone(), [Role::Monitor].into()))).collect(),
            sites: [(site.clone(), shield.cloned().map(Monitoring::by))].into(),
            shielded: only_if(shield.is_some()),
            fixed_limits: only_if(self.policy == Policy::PlainQueue),
            origin_limits: [(site.clone(), IN_FLIGHT)].into(),
            ..Roster::default()
        }
    }
}

fn name(node: &str) -> NodeId {
    node.parse().expect("a node's name")
}

impl<'a> World<'a> {
    fn new(scenario: &'a Scenario, seed: u64) -> Self {
        let mut sim = Simulation::new(Uniform::millis(1..=20), ChaCha8Rng::seed_from_u64(seed));
        let shield = scenario.has_shield.then(|| name("shield"));
        let (roster, now) = (Arc::new(scenario.roster(shield.as_ref())), Time::START);
        let nodes = BTreeMap::from_iter(roster.nodes.keys().map(|me| {
            let (roster, seed, records) = (roster.clone(), sim.rng.random(), Vec::new());
            let member =
                Member::new(now, MemberInit { me: me.clone(), roster, wall: WALL, seed, records });
            let offset = READING_PERIOD.mul_f64(sim.rng.random());
            sim.after(offset, Action::Read(me.clone()));
            let local =
                Local { now, scheduler: Scheduler::new(now), room: WaitingRoom::new(now, WALL) };
            (me.clone(), Node { member, local })
        }));
        let (browsers, present, busy_workers, backlog) = Default::default();
        Self { scenario, sim, shield, nodes, browsers, present, busy_workers, backlog }
    }

    /// The time since the crowd began.
    fn clock(&self) -> Duration {
        self.sim.now() - (Time::START + WARM_UP)
    }

    fn with_member(&mut self, name: &NodeId, call: impl FnOnce(&mut Node, Time)) {
        if let Some(node) = self.nodes.get_mut(name) {
            call(node, self.sim.now());
            while node.member.poll_event().is_some() {}
            self.sim.pump(name, &mut node.member);
        }
    }

    fn act(&mut self, action: Action) {
        let (now, scenario) = (self.sim.now(), self.scenario);
        match action {
            Action::Read(name) => {
                self.with_member(&name, |Node { member, local }, now| {
                    member.grant_origin_permits(now, |_, share| {
                        local.scheduler.set_share(share, now + PERMIT_LIFETIME);
                        local.scheduler.in_flight()
                    });
                    local.now = now;
                    member.run_admission(now, local);
                });
                self.dispatch(&name);
                self.sim.after(READING_PERIOD, Action::Read(name));
            }
            Action::Arrive if self.clock() < scenario.crowd.span => {
                let visitor = Visitor::new(self.clock(), &scenario.crowd, &mut self.sim.rng);
                self.browsers.push(Browser { visitor, token: None, asked: None });
                self.present += 1;
                self.ask(Some(self.browsers.len() - 1));
                let pause = self.draw(Duration::from_secs_f64(1.0 / scenario.crowd.rate));
                self.sim.after(pause, Action::Arrive);
            }
            Action::Arrive => {}
            Action::Crawl => {
                self.ask(None);
                self.sim.after(Duration::from_secs_f64(1.0 / scenario.crawler), Action::Crawl);
            }
            Action::Ask(visitor) => self.ask(Some(visitor)),
            Action::LosePatience(visitor, asked) => self.answer(visitor, asked, Answer::Error),
            Action::Cancel(name, id) => {
                let node = self.nodes.get_mut(&name);
                if let Some(request) = node.and_then(|node| node.local.scheduler.cancel(now, id)) {
                    self.refuse(&request);
                }
            }
            Action::Finish((name, request, permit)) => {
                self.busy_workers -= 1;
                if let Some(node) = self.nodes.get_mut(&name) {
                    node.local.scheduler.finish(now, permit, OriginResult::Success);
                    self.deliver(&request);
                }
                self.dispatch(&name);
            }
            Action::Kill => drop(self.nodes.remove(&name("p0"))),
        }
    }

    fn draw(&mut self, mean: Duration) -> Duration {
        if self.scenario.is_steady {
            mean
        } else {
            gap(1.0 / mean.as_secs_f64(), &mut self.sim.rng)
        }
    }

    fn ticket(&self, visitor: Option<usize>) -> Option<Ticket> {
        let Token::Ticket(ticket) = self.browsers[visitor?].token? else { return None };
        Some(ticket)
    }

    fn ask(&mut self, visitor: Option<usize>) {
        let now = self.sim.now();
        let proxies = self.nodes.keys().filter(|&node| Some(node) != self.shield.as_ref());
        let Some(proxy) = proxies.choose(&mut self.sim.rng).cloned() else { return };
        let address = Ipv4Addr::from_bits(visitor.map_or(u32::MAX, |visitor| visitor as u32));
        let (room, token) =
            (&self.nodes[&proxy].local.room, visitor.and_then(|it| self.browsers[it].token));
        let (priority, must_wait) = match token {
            _ if self.scenario.policy == Policy::PlainQueue => (Priority::Staff, false),
            Some(Token::Pass { id, .. }) => (Priority::Pass(id), false),
            Some(Token::Ticket(it)) => (Priority::Called(it.arrived), !room.is_called(now, it)),
            _ => (Priority::Newcomer(Subscriber::of(address.into())), room.has_line()),
        };
        if let Some(visitor) = visitor {
            self.browsers[visitor].asked = Some(now);
            self.sim.after(PATIENCE, Action::LosePatience(visitor, now));
        }
        let name = self.shield.clone().unwrap_or_else(|| proxy.clone());
        let request = Request { visitor, asked: now, proxy, priority };
        if must_wait {
            return self.refuse(&request);
        }
        if let (Priority::Called(_), Some(time)) = (priority, self.scenario.crowd.resend_time) {
            return self.call_back_to_form(&request, time);
        }
        let Some(Node { local, .. }) = self.nodes.get_mut(&name) else { return };
        if let Some(permit) = local.scheduler.try_acquire(now, priority) {
            self.backlog.push_back((name.clone(), request, permit));
        } else {
            let (id, deadline) = local.scheduler.enqueue(now, priority, QUEUE, request);
            self.sim.at(deadline.min(now + PATIENCE), Action::Cancel(name.clone(), id));
        }
        self.dispatch(&name);
    }

    /// A visitor whose form was not sent gets their pass without asking the origin.
    fn call_back_to_form(&mut self, request: &Request, resend_time: Duration) {
        let (now, ticket) = (self.sim.now(), self.ticket(request.visitor));
        let (Some(visitor), Some(node)) = (request.visitor, self.nodes.get_mut(&request.proxy))
        else {
            return;
        };
        node.local.room.count_admission(now, ticket);
        node.local.room.count_return_to_form();
        let browser = &mut self.browsers[visitor];
        (browser.token, browser.asked) =
            (Some(Token::Pass { id: visitor as u64, until: u64::MAX }), None);
        let pause = resend_time.mul_f64(self.sim.rng.random_range(0.5..1.5));
        self.sim.after(pause, Action::Ask(visitor));
    }

    /// Sends the requests whose turn it is, and gives the origin's idle workers their next.
    fn dispatch(&mut self, name: &NodeId) {
        let now = self.sim.now();
        while let Some((request, permit)) =
            self.nodes.get_mut(name).and_then(|node| node.local.scheduler.poll(now))
        {
            match permit {
                Some(permit) => self.backlog.push_back((name.clone(), request, permit)),
                None => self.refuse(&request),
            }
        }
        while self.busy_workers < self.scenario.workers
            && let Some(work) = self.backlog.pop_front()
        {
            self.busy_workers += 1;
            let time = self.draw(self.scenario.page_time);
            let (clock, outage) = (self.clock(), &self.scenario.outage);
            let pause = if outage.contains(&clock) { outage.end - clock } else { Duration::ZERO };
            self.sim.after(pause + time, Action::Finish(work));
        }
    }

    fn refuse(&mut self, request: &Request) {
        let (now, ticket) = (self.sim.now(), self.ticket(request.visitor));
        let Some(Node { local, .. }) = self.nodes.get_mut(&request.proxy) else { return };
        let wait = request.priority.may_wait_in_room().then(|| match ticket {
            Some(ticket) => local.room.renew(now, ticket),
            None => local.room.join(now, request.asked, self.sim.rng.random()),
        });
        let Some(visitor) = request.visitor else { return };
        let answer = wait.map_or(Answer::Error, |wait| {
            self.browsers[visitor].token = Some(Token::Ticket(wait.ticket));
            Answer::WaitingRoom(Duration::from_secs(wait.retry_after))
        });
        self.answer(visitor, request.asked, answer);
    }

    fn deliver(&mut self, request: &Request) {
        let (now, ticket) = (self.sim.now(), self.ticket(request.visitor));
        let Some(Node { local, .. }) = self.nodes.get_mut(&request.proxy) else { return };
        let Some(visitor) = request.visitor else { return };
        if request.priority.may_wait_in_room()
            && self.browsers[visitor].asked == Some(request.asked)
        {
            local.room.count_admission(now, ticket);
            self.browsers[visitor].token =
                Some(Token::Pass { id: visitor as u64, until: u64::MAX });
        }
        self.answer(visitor, request.asked, Answer::Page);
    }

    /// Does nothing if the visitor no longer waits for the request that was `asked`.
    fn answer(&mut self, visitor: usize, asked: Time, answer: Answer) {
        let (clock, took) = (self.clock(), self.sim.now() - asked + VISITOR_ROUND_TRIP);
        let browser = &mut self.browsers[visitor];
        if browser.asked.take_if(|waited_for| *waited_for == asked).is_none() {
            return;
        }
        match browser.visitor.handle_answer(
            clock,
            took,
            answer,
            &self.scenario.crowd,
            &mut self.sim.rng,
        ) {
            Some(pause) => self.sim.after(pause + VISITOR_ROUND_TRIP, Action::Ask(visitor)),
            None => self.present -= 1,
        }
    }
}
