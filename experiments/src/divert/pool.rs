//! A pool of whole members, which counts visitors and gives the answer of its DNS node.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use floodway_overlay::event::{DnsAnswer, Event};
use floodway_overlay::member::{Member, MemberInit};
use floodway_overlay::names::{NodeId, SiteName};
use floodway_overlay::protocol::Message;
use floodway_overlay::protocol::reports::Traffic;
use floodway_overlay::roster::{Monitoring, Role, Roster};
use floodway_overlay::time::Time;
use floodway_sim::machine::Machine;
use floodway_sim::network::Uniform;
use floodway_sim::simulation::{Simulation, Step};
use rand::RngExt;
use rand_chacha::ChaCha8Rng;

const MONITOR: &str = "home";
const NAME_SERVER: &str = "lisbon";
const OTHER_PROXIES: [&str; 3] = ["nairobi", "osaka", "quito"];

/// How often a node's counters are read.
const READING_PERIOD: Duration = Duration::from_millis(100);

/// One way, between any two nodes.
const LATENCY: Uniform = Uniform::millis(5..=45);

struct ReadCounters(NodeId);

struct Node {
    member: Member,
    requests: u64,
}

pub(super) struct Pool {
    site: SiteName,
    nodes: BTreeMap<NodeId, Node>,
    sim: Simulation<NodeId, Message, Uniform, ReadCounters>,
    /// What the name server says now.
    pub answer: DnsAnswer,
    /// When that changed from direct to the proxies, when it changed back, and so on.
    pub changes: Vec<Time>,
}

impl Pool {
    pub(super) fn new(rng: ChaCha8Rng) -> Self {
        let site: SiteName = "www.example.org".parse().expect("a host name");
        let roster = Arc::new(roster(&site));
        let (mut nodes, mut sim) = (BTreeMap::new(), Simulation::new(LATENCY, rng));
        for name in roster.nodes.keys() {
            let (me, roster, seed) = (name.clone(), roster.clone(), sim.rng.random());
            let start = MemberInit { me, roster, wall: Duration::ZERO, seed, records: Vec::new() };
            let member = Member::new(Time::START, start);
            nodes.insert(name.clone(), Node { member, requests: 0 });
            let first_reading = READING_PERIOD.mul_f64(sim.rng.random());
            sim.after(first_reading, ReadCounters(name.clone()));
        }
        Self { site, nodes, sim, answer: DnsAnswer::Direct, changes: Vec::new() }
    }

    /// Counts a visitor at `proxy`, or else at the site's own address.
    pub(super) fn visit(&mut self, proxy: Option<&NodeId>) {
        let name = proxy.map_or(MONITOR, NodeId::as_str);
        self.nodes.get_mut(name).expect("DNS names only the pool's nodes").requests += 1;
    }

    pub(super) fn run_until(&mut self, end: Time) {
        while let Some(step) = self.sim.next_before(end) {
            self.handle(step);
        }
    }

    fn handle(&mut self, step: Step<NodeId, Message, ReadCounters>) {
        let (Step::Input(name, _) | Step::Action(ReadCounters(name))) = &step;
        let (now, name) = (self.sim.now(), name.clone());
        let node = self.nodes.get_mut(&name).expect("members write only to members");
        match step {
            Step::Input(_, input) => node.member.handle(now, input),
            Step::Action(again) => {
                let traffic = Traffic { requests: node.requests, bytes: 0 };
                node.member.handle_traffic(now, [(self.site.clone(), traffic)].into());
                self.sim.after(READING_PERIOD, again);
            }
        }
        while let Some(event) = node.member.poll_event() {
            match event {
                Event::ProbeOrigin(site) => node.member.handle_origin_probe(now, &site, None),
                Event::Answer { answer, .. } => {
                    if (answer == DnsAnswer::Direct) != (self.answer == DnsAnswer::Direct) {
                        self.changes.push(now);
                    }
                    self.answer = answer;
                }
                _ => {}
            }
        }
        self.sim.pump(&name, &mut node.member);
    }
}

fn roster(site: &SiteName) -> Roster {
    let id = |name: &str| name.parse::<NodeId>().expect("a word is a name");
    let mut nodes = BTreeMap::from(OTHER_PROXIES.map(|name| (id(name), [Role::Proxy].into())));
    nodes.insert(id(NAME_SERVER), BTreeSet::from([Role::Dns, Role::Proxy]));
    nodes.insert(id(MONITOR), BTreeSet::from([Role::Monitor]));
    let monitoring = Monitoring::by(id(MONITOR));
    Roster { nodes, sites: [(site.clone(), Some(monitoring))].into(), ..Roster::default() }
}
