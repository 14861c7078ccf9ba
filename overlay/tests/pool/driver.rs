//! Drives a pool of whole members as the daemon does. A test can crash, stall and restart them.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Index, RangeInclusive};
use std::sync::Arc;
use std::time::Duration;

use floodway_overlay::event::{DnsAnswer, Event};
use floodway_overlay::member::{Member, MemberInit};
use floodway_overlay::names::{NodeId, ObjectId};
use floodway_overlay::protocol::purge::{Purge, PurgeMark};
use floodway_overlay::protocol::reports::Traffic;
use floodway_overlay::protocol::{Message, Record};
use floodway_overlay::roster::{Role, Roster};
use floodway_overlay::time::Time;
use floodway_sim::machine::{Input, Output};
use floodway_sim::network::{Latency, Network, Uniform};
use floodway_sim::simulation::{Simulation, Step};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

const READING_PERIOD: Duration = Duration::from_millis(100);

/// A computer and its disk, which stay when the member on it crashes or restarts.
#[derive(Default)]
pub(crate) struct Host {
    process: Option<Process>,
    stalled_until: Time,
    pub(crate) started: Time,
    /// The length of all stalls since it started, including the rest of the present stall.
    stalled_for: Duration,
    pub(crate) disk: Vec<Record>,
    pub(crate) is_disk_stuck: bool,
    pub(crate) clock_behind: Duration,
    pub(crate) clock_ahead: Duration,
    /// Requests a second from visitors, for each site.
    pub(crate) rate: f64,
    /// The objects that a search can find here.
    pub(crate) copies: BTreeSet<ObjectId>,
    pub(crate) is_cpu_saturated: bool,
    /// The purges that its cache has applied, when it last lost a whole site, and its purge mark.
    pub(crate) purged: Vec<Purge>,
    pub(crate) emptied: Option<Time>,
    pub(crate) mark: PurgeMark,
    pub(crate) ignores_purges: bool,
    /// Whether it starts with the copies of its last run, and whether it may use them yet.
    pub(crate) stores_copies: bool,
    pub(crate) is_caught_up: bool,
    pub(crate) events: Vec<Event>,
    pub(crate) bytes_sent: usize,
}

impl Host {
    fn apply_purges(&mut self, now: Time, member: &mut Member) {
        let work = member.take_purge_work();
        self.purged.extend(work.purges.iter().cloned());
        self.emptied = (work.everything || !work.missed.is_empty()).then_some(now).or(self.emptied);
        (self.mark, self.is_caught_up) = (work.mark.clone(), work.is_caught_up);
        member.handle_purged(now, work);
    }
}

struct Process {
    member: Member,
    /// When the request counter is next read.
    next_reading: Time,
    requests: f64,
}

/// A message takes the distance between two hosts, plus a random delay.
pub(crate) struct Plane {
    /// Where each host is and how high above the plane, in milliseconds one way.
    positions: BTreeMap<NodeId, [f64; 3]>,
    delay: Uniform,
}

pub(crate) struct Pool {
    /// Whether the sites' own addresses answer a probe.
    pub(crate) direct_answers: bool,
    pub(crate) roster: Arc<Roster>,
    seed: u64,
    /// Messages travel encoded, as they do between real nodes.
    sim: Simulation<NodeId, Vec<u8>, Plane>,
    hosts: BTreeMap<NodeId, Host>,
}

pub(crate) fn id(name: &str) -> NodeId {
    name.parse().expect("a node's name")
}

impl Index<&NodeId> for Pool {
    type Output = Host;

    fn index(&self, node: &NodeId) -> &Host {
        &self.hosts[node]
    }
}

impl Pool {
    /// No node runs yet.
    pub(crate) fn new(seed: u64, roster: Roster) -> Self {
        let plane = Plane { positions: BTreeMap::new(), delay: Uniform::millis(1..=20) };
        Self {
            direct_answers: true,
            hosts: roster.nodes.keys().map(|node| (node.clone(), Host::default())).collect(),
            roster: Arc::new(roster),
            seed,
            sim: Simulation::new(plane, ChaCha8Rng::seed_from_u64(seed)),
        }
    }

    /// Starts the nodes one by one, so that their timers differ, and lets them find one another.
    pub(crate) fn settled(seed: u64, roster: Roster) -> Self {
        let mut pool = Self::new(seed, roster);
        for name in pool.names() {
            pool.start(&name);
            pool.run(Duration::from_millis(37));
        }
        pool.until(Duration::from_secs(1), Self::is_settled);
        pool.run(Duration::from_secs(1));
        pool
    }

    pub(crate) fn now(&self) -> Time {
        self.sim.now()
    }

    pub(crate) fn network(&mut self) -> &mut Network<NodeId, Plane> {
        &mut self.sim.network
    }

    /// Messages pass only between nodes on the same side.
    pub(crate) fn set_side(&mut self, name: &str, side: u8) {
        self.network().sides.insert(id(name), side);
    }

    /// The random part of each message's latency.
    pub(crate) fn set_delay(&mut self, milliseconds: RangeInclusive<u64>) {
        self.network().latency.delay = Uniform::millis(milliseconds);
    }

    pub(crate) fn set_position(&mut self, name: &str, position: [f64; 3]) {
        self.network().latency.positions.insert(id(name), position);
    }

    pub(crate) fn distance(&self, from: &NodeId, to: &NodeId) -> Duration {
        self.sim.network.latency.distance(from, to)
    }

    pub(crate) fn names(&self) -> Vec<String> {
        self.hosts.keys().map(NodeId::to_string).collect()
    }

    pub(crate) fn host(&mut self, name: &str) -> &mut Host {
        self.hosts.get_mut(name).expect("a node of the roster")
    }

    pub(crate) fn events(&self, name: &str) -> &[Event] {
        &self.hosts[name].events
    }

    pub(crate) fn member(&self, name: &str) -> &Member {
        &self.hosts[name].process.as_ref().expect("a running node").member
    }

    pub(crate) fn running(&self) -> impl Iterator<Item = &Member> {
        self.hosts.values().filter_map(|host| Some(&host.process.as_ref()?.member))
    }

    pub(crate) fn is_running(&self, node: &NodeId) -> bool {
        self[node].process.is_some()
    }

    /// Whether the node runs and is not stalled.
    pub(crate) fn is_awake(&self, node: &NodeId) -> bool {
        self.is_running(node) && self[node].stalled_until <= self.now()
    }

    pub(crate) fn awake(&self) -> impl Iterator<Item = NodeId> {
        self.hosts.keys().filter(|node| self.is_awake(node)).cloned()
    }

    /// For how long the node has been awake since it started.
    pub(crate) fn time_awake(&self, node: &NodeId) -> Duration {
        let since_start = self.now() - self[node].started;
        since_start.saturating_sub(self[node].stalled_for) * u32::from(self.is_running(node))
    }

    /// Whether `asker` could get an answer from `other` now.
    pub(crate) fn are_linked(&self, asker: &NodeId, other: &NodeId) -> bool {
        let network = &self.sim.network;
        self.is_awake(other) && network.reaches(asker, other) && network.reaches(other, asker)
    }

    /// Whether every running node sees exactly the running nodes of its own side as up.
    pub(crate) fn is_settled(&self) -> bool {
        let side = |node| self.sim.network.side(node);
        self.hosts.iter().all(|(viewer, host)| {
            let Some(Process { member, .. }) = &host.process else { return true };
            self.hosts.iter().all(|(node, host)| {
                member.is_up(node) == (host.process.is_some() && side(node) == side(viewer))
            })
        })
    }

    /// The proxies in a DNS node's latest answer, or `direct`.
    pub(crate) fn answer(&self, name: &str) -> String {
        let latest = self.events(name).iter().rev().find_map(|event| match event {
            Event::Answer { answer, .. } => Some(answer),
            _ => None,
        });
        match latest {
            Some(DnsAnswer::Proxies(all)) => {
                all.iter().map(NodeId::as_str).collect::<Vec<_>>().join(" ")
            }
            Some(DnsAnswer::Direct) | None => "direct".into(),
        }
    }

    /// Starts a node, or starts it again, from what is on its disk.
    pub(crate) fn start(&mut self, name: &str) {
        let (now, roster, seed) = (self.now(), self.roster.clone(), self.sim.rng.random());
        let host = self.host(name);
        let wall = Duration::from_secs(1_800_000_000) + (now - Time::START);
        let wall = wall + host.clock_ahead - host.clock_behind;
        let start = MemberInit { me: id(name), roster, wall, seed, records: host.disk.clone() };
        let mut member = Member::new(now, start);
        (host.started, host.stalled_until, host.stalled_for) = (now, now, Duration::ZERO);
        host.events.clear();
        host.purged.clear();
        if host.stores_copies {
            member.resume_purges(now, &host.mark);
        }
        host.apply_purges(now, &mut member);
        host.process = Some(Process { member, next_reading: now, requests: 0.0 });
        self.handle(&id(name), Input::Timeout);
    }

    pub(crate) fn crash(&mut self, name: &str) {
        self.host(name).process = None;
    }

    /// The node does nothing for a while, and then finds its messages waiting.
    pub(crate) fn stall(&mut self, name: &str, span: Duration) {
        let (until, host) = (self.now() + span, self.host(name));
        (host.stalled_until, host.stalled_for) = (until, host.stalled_for + span);
    }

    /// Calls a running member, and carries out what it then asks for.
    pub(crate) fn call<T>(&mut self, name: &str, call: impl FnOnce(&mut Member, Time) -> T) -> T {
        let now = self.now();
        let result =
            call(&mut self.host(name).process.as_mut().expect("a running node").member, now);
        self.drain(&id(name));
        result
    }

    pub(crate) fn run(&mut self, span: Duration) {
        let end = self.now() + span;
        while self.step(end).is_some() {}
    }

    /// Delivers one message or time-out, and returns its node. If none is due by `end`, the clock
    /// moves to `end`.
    pub(crate) fn step(&mut self, end: Time) -> Option<NodeId> {
        let Step::Input(node, input) = self.sim.next_until(end)?;
        self.handle(&node, input);
        Some(node)
    }

    /// Runs until `done`, and returns how long that took.
    #[track_caller]
    pub(crate) fn until(&mut self, limit: Duration, done: impl Fn(&Self) -> bool) -> Duration {
        let began = self.now();
        while !done(self) {
            assert!(self.now() - began < limit, "seed {}: not within {limit:?}", self.seed);
            self.run(Duration::from_millis(50));
        }
        self.now() - began
    }

    #[track_caller]
    pub(crate) fn throughout(&mut self, span: Duration, holds: impl Fn(&Self) -> bool) {
        let began = self.now();
        while self.now() - began < span {
            self.run(Duration::from_millis(50));
            assert!(holds(self), "seed {}: broken after {:?}", self.seed, self.now() - began);
        }
    }

    fn handle(&mut self, node: &NodeId, input: Input<NodeId, Vec<u8>>) {
        let (now, host) = (self.now(), self.hosts.get_mut(node).expect("a node of the roster"));
        let Some(Process { member, next_reading, requests }) = &mut host.process else { return };
        match input {
            _ if now < host.stalled_until => {
                return self.sim.input_at(host.stalled_until, node.clone(), input);
            }
            Input::Message { from, message } => {
                let message = Message::decode(&message).expect("a member's own encoding");
                member.handle_message(now, &from, message, |object| host.copies.contains(&object));
            }
            Input::Timeout => {
                if now >= *next_reading {
                    *next_reading = now + READING_PERIOD;
                    if self.roster.has(node, Role::Proxy) || self.roster.has(node, Role::Monitor) {
                        let traffic = Traffic { requests: *requests as u64, bytes: 0 };
                        let served = self.roster.sites.keys().map(|site| (site.clone(), traffic));
                        member.handle_cpu(now, host.is_cpu_saturated);
                        member.handle_traffic(now, served.collect());
                        *requests += host.rate * READING_PERIOD.as_secs_f64();
                    }
                }
                member.handle_timeout(now);
            }
        }
        self.drain(node);
    }

    /// Does what a member asks for after a call, and keeps its events for the test.
    fn drain(&mut self, node: &NodeId) {
        let (now, host) = (self.now(), self.hosts.get_mut(node).expect("a node of the roster"));
        let Some(mut process) = host.process.take() else { return };
        let member = &mut process.member;
        while let Some(event) = member.poll_event() {
            match &event {
                Event::LedgerChanged if !host.is_disk_stuck => host.disk = member.records(),
                Event::PurgeDue if !host.ignores_purges => host.apply_purges(now, member),
                Event::ProbeDirect(site) if !self.direct_answers => {
                    member.handle_failed_direct_probe(now, site)
                }
                Event::ProbeOrigin(site) => member.handle_origin_probe(now, site, None),
                _ => {}
            }
            host.events.push(event);
        }
        self.sim.pump_and_inspect(node, &mut process, |bytes| host.bytes_sent += bytes.len());
        host.process = Some(process);
    }
}

impl Output<NodeId, Vec<u8>> for Process {
    fn poll_transmit(&mut self) -> Option<(NodeId, Vec<u8>)> {
        self.member.poll_transmit().map(|transmit| (transmit.to, transmit.message.encode()))
    }

    fn poll_timeout(&self) -> Time {
        self.member.poll_timeout().min(self.next_reading)
    }
}

impl Plane {
    fn distance(&self, from: &NodeId, to: &NodeId) -> Duration {
        let [[x, y, height], [far_x, far_y, far_height]] =
            [from, to].map(|node| self.positions.get(node).copied().unwrap_or_default());
        Duration::from_secs_f64(((x - far_x).hypot(y - far_y) + height + far_height) / 1000.0)
    }
}

impl Latency<NodeId> for Plane {
    fn delay(&mut self, _: Time, from: &NodeId, to: &NodeId, rng: &mut ChaCha8Rng) -> Duration {
        self.distance(from, to) + self.delay.sample(rng)
    }
}
