//! A pool of whole members, each driven as the daemon drives it, with every message counted.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use floodway_overlay::event::{Event, TaskDecision, TaskId};
use floodway_overlay::handover::Task;
use floodway_overlay::member::{Member, MemberInit};
use floodway_overlay::names::{NodeId, ObjectId, ObjectRef};
use floodway_overlay::protocol::purge::{Purge, PurgeTarget};
use floodway_overlay::protocol::reports::{PublicPort, Traffic};
use floodway_overlay::protocol::{Message, Record};
use floodway_overlay::roster::{Role, Roster};
use floodway_overlay::time::Time;
use floodway_sim::machine::Input;
use floodway_sim::network::{Latency, Uniform};
use floodway_sim::simulation::{Simulation, Step};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::tally::Tally;
use super::visitors;
use crate::arrivals;

/// How often the daemon reads its counters, and checks the proxies' ports.
const READING_PERIOD: Duration = Duration::from_millis(100);
const PORT_CHECK_PERIOD: Duration = Duration::from_secs(2);

/// One way, between any two machines.
const LATENCY: Uniform = Uniform::micros(1000..=5000);
/// The 307, two thirds of a TCP handshake, and the new request.
const REDIRECT_TIME: Duration = Duration::from_millis(12);

/// A date in 2027, since the length of an encoded timestamp depends on it.
const WALL: Duration = Duration::from_secs(1_800_000_000);
const URL: &str = "https://www0.example.org/media/film.mp4";

enum Action {
    ReadCounters,
    CheckPorts,
    Search,
    Visit,
    Redirected { asked: Time },
    Finish(TaskId),
}

#[derive(Default)]
struct Node {
    member: Option<Member>,
    disk: Vec<Record>,
    traffic: Traffic,
    /// When the visitor of each waiting task first asked.
    waiting: BTreeMap<TaskId, Time>,
}

/// The latency from each sender to each receiver. It is fixed, so each link keeps its order.
struct Links(BTreeMap<NodeId, BTreeMap<NodeId, Duration>>);

impl Latency<NodeId> for Links {
    fn delay(&mut self, _: Time, from: &NodeId, to: &NodeId, _: &mut ChaCha8Rng) -> Duration {
        self.0[from][to]
    }
}

pub(super) struct Pool {
    roster: Arc<Roster>,
    names: Arc<[NodeId]>,
    nodes: Vec<Node>,
    is_crowded: bool,
    sim: Simulation<NodeId, Message, Links, (usize, Action)>,
    tally: Tally,
}

impl Pool {
    pub(super) fn new(roster: Roster, seed: u64) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let names: Arc<[NodeId]> = roster.nodes.keys().cloned().collect();
        let mut links = || names.iter().map(|to| (to.clone(), LATENCY.sample(&mut rng))).collect();
        let links = Links(names.iter().map(|from| (from.clone(), links())).collect());
        let mut pool = Self {
            roster: Arc::new(roster),
            nodes: names.iter().map(|_| Node::default()).collect(),
            tally: Tally::new(names.len()),
            is_crowded: false,
            sim: Simulation::new(links, rng),
            names,
        };
        // Nodes start at different times, since real timers do not fire in step.
        for at in 0..pool.names.len() {
            pool.start(at);
            pool.sim.after(Duration::ZERO, (at, Action::ReadCounters));
            pool.sim.after(PORT_CHECK_PERIOD, (at, Action::CheckPorts));
            pool.run(Duration::from_secs(1) / pool.names.len() as u32);
        }
        pool
    }

    pub(super) fn start(&mut self, at: usize) {
        let (now, node) = (self.sim.now(), &mut self.nodes[at]);
        let (me, roster) = (self.names[at].clone(), self.roster.clone());
        let (wall, seed) = (WALL + (now - Time::START), self.sim.rng.random());
        let start = MemberInit { me, roster, wall, seed, records: node.disk.clone() };
        node.member = Some(Member::new(now, start));
        self.drain(at);
    }

    pub(super) fn kill(&mut self, at: usize) {
        self.nodes[at].member = None;
    }

    pub(super) fn purge(&mut self, at: usize) {
        let site = self.roster.sites.keys().next().expect("the pool has a site").clone();
        let member = self.nodes[at].member.as_mut().expect("a running node");
        let targets = vec![PurgeTarget::Path("/news/1".into())];
        member.purge(self.sim.now(), Purge { site, targets });
        self.drain(at);
    }

    /// Visitors come to every proxy from now on, for the first site.
    pub(super) fn start_crowd(&mut self) {
        self.is_crowded = true;
        for proxy in self.roster.with(Role::Proxy) {
            let at = index_of(&self.names, proxy);
            self.sim.after(Duration::ZERO, (at, Action::Search));
            self.sim.after(Duration::ZERO, (at, Action::Visit));
        }
    }

    /// Lets `span` pass, and returns the messages counted since the last call.
    pub(super) fn run(&mut self, span: Duration) -> Tally {
        let end = self.sim.now() + span;
        while let Some(step) = self.sim.next_before(end) {
            match step {
                Step::Input(name, input) => self.handle_input(index_of(&self.names, &name), input),
                Step::Action((at, action)) => {
                    self.schedule_next(at, &action);
                    self.handle_action(at, action);
                }
            }
        }
        std::mem::replace(&mut self.tally, Tally::new(self.nodes.len())).over(span)
    }

    /// Actions that recur do so even while their node is dead, ready for its return.
    fn schedule_next(&mut self, at: usize, action: &Action) {
        let (delay, next) = match action {
            Action::ReadCounters => (READING_PERIOD, Action::ReadCounters),
            Action::CheckPorts => (PORT_CHECK_PERIOD, Action::CheckPorts),
            Action::Search => {
                (arrivals::gap(visitors::SEARCHES, &mut self.sim.rng), Action::Search)
            }
            Action::Visit => {
                (arrivals::gap(visitors::large_requests(at), &mut self.sim.rng), Action::Visit)
            }
            _ => return,
        };
        self.sim.after(delay, (at, next));
    }

    fn handle_input(&mut self, at: usize, input: Input<NodeId, Message>) {
        let (now, Some(member)) = (self.sim.now(), &mut self.nodes[at].member) else { return };
        match input {
            Input::Message { from, message } => {
                self.tally.count(at, &message);
                let holds = |_| self.sim.rng.random_bool(visitors::HOLDS);
                member.handle_message(now, &from, message, holds);
            }
            Input::Timeout => member.handle_timeout(now),
        }
        self.drain(at);
    }

    fn handle_action(&mut self, at: usize, action: Action) {
        let (now, node) = (self.sim.now(), &mut self.nodes[at]);
        let Some(member) = &mut node.member else { return };
        match action {
            Action::ReadCounters => {
                if self.is_crowded && self.roster.has(&self.names[at], Role::Proxy) {
                    node.traffic += visitors::TRAFFIC;
                }
                let traffic =
                    [node.traffic].into_iter().chain(std::iter::repeat(Traffic::default()));
                member.handle_cpu(now, false);
                member
                    .handle_traffic(now, self.roster.sites.keys().cloned().zip(traffic).collect());
            }
            Action::CheckPorts => {
                for proxy in &member.port_check_targets() {
                    member.report_port_check(proxy, PublicPort::Http, true);
                    member.report_port_check(proxy, PublicPort::Https, true);
                }
            }
            Action::Search => _ = member.search(now, ObjectId::of(URL)),
            Action::Visit => {
                self.tally.asked += 1;
                let object = ObjectRef { url: URL.into(), coding: 0 };
                let task = Task::Movable { object, redirect_targets: member.proxies().clone() };
                node.waiting.insert(member.queue_task(now, task), now);
            }
            Action::Redirected { asked } => {
                node.waiting.insert(member.queue_task(now, Task::Handed), asked);
            }
            Action::Finish(task) => {
                member.set_sending(0);
                member.finish_task(now, task);
            }
        }
        self.drain(at);
    }

    /// Does what a member asks for after a call.
    fn drain(&mut self, at: usize) {
        let (now, node) = (self.sim.now(), &mut self.nodes[at]);
        let Some(member) = &mut node.member else { return };
        while let Some(event) = member.poll_event() {
            match event {
                Event::LedgerChanged => node.disk = member.records(),
                Event::ProbeOrigin(site) => member.handle_origin_probe(now, &site, None),
                Event::PurgeDue => {
                    let work = member.take_purge_work();
                    member.handle_purged(now, work);
                }
                Event::Task { id, decision } => {
                    let asked = node.waiting.remove(&id).expect("a task gets one decision");
                    match decision {
                        TaskDecision::Begin => {
                            self.tally.waits.push(now - asked);
                            self.sim.after(visitors::RESPONSE_TIME, (at, Action::Finish(id)));
                        }
                        TaskDecision::HandOver(to) => {
                            let to = index_of(&self.names, &to);
                            self.sim.after(REDIRECT_TIME, (to, Action::Redirected { asked }));
                        }
                        TaskDecision::Refused => {}
                    }
                }
                _ => {}
            }
        }
        self.sim.pump_and_inspect(&self.names[at], member, |message| self.tally.count(at, message));
    }
}

fn index_of(names: &[NodeId], name: &NodeId) -> usize {
    names.binary_search(name).expect("members name only members")
}
