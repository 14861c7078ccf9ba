//! A publisher and its proxies, as whole members, each with a clock of its own.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use floodway_overlay::content::ContentHash;
use floodway_overlay::event::{Event, PublishAction};
use floodway_overlay::member::{Member, MemberInit};
use floodway_overlay::names::{NodeId, SiteName};
use floodway_overlay::protocol::Message;
use floodway_overlay::protocol::publish::{ContentChange, ReleaseMode, SwitchId};
use floodway_overlay::protocol::purge::{Purge, PurgeTarget};
use floodway_overlay::roster::{Role, Roster};
use floodway_overlay::time::Time;
use floodway_sim::machine::{Input, Machine, Output};
use floodway_sim::network::Latency;
use floodway_sim::simulation::{Simulation, Step};
use rand::RngExt;
use rand_chacha::ChaCha8Rng;
use rand_distr::Exp1;

/// One way, from the publisher to the near half.
const NEAR: Duration = Duration::from_millis(10);
/// The mean of a message's wait in queues, as a share of its distance.
const JITTER: f64 = 0.01;
/// To send a page of 100 KB at 100 Mbit/s.
const SENDING: Duration = Duration::from_millis(8);
/// A copy takes one round trip to connect, and one to send and be answered. So does a proxy's fetch.
const ROUND_TRIPS: u32 = 2;
const PAUSE: Duration = Duration::from_millis(300);

#[derive(Clone, Copy)]
pub(super) struct Setting {
    pub proxies: usize,
    pub far: Duration,
    /// How much longer the path to a far proxy is than the path back.
    pub detour: f64,
}

enum Action {
    /// The node has fetched and stored the release.
    Stored(SwitchId),
    /// The node's cache has begun to serve the release.
    Switched(SwitchId),
}

struct Node {
    member: Member,
    /// How far its clock is ahead of the true time.
    offset: Duration,
}

/// Each node's distance from the publisher, one way. A message travels the greater of its sender's
/// and its receiver's distances.
struct Distances {
    of: BTreeMap<NodeId, Duration>,
    detour: f64,
}

pub(super) struct Pool {
    setting: Setting,
    site: SiteName,
    publisher: NodeId,
    nodes: BTreeMap<NodeId, Node>,
    sim: Simulation<NodeId, Message, Distances, (NodeId, Action)>,
    /// When the present change took effect at each proxy, and whether the publisher knows that.
    moments: BTreeMap<NodeId, Time>,
    is_done: bool,
}

impl Pool {
    pub(super) fn new(setting: Setting, rng: ChaCha8Rng) -> Self {
        let name = |text: &str| text.parse::<NodeId>().expect("a word is a name");
        let site: SiteName = "www.example.org".parse().expect("a host name");
        let distance = |proxy| if proxy % 2 == 0 { NEAR } else { setting.far };
        let proxies =
            (0..setting.proxies).map(|n| (name(&format!("p{n:02}")), Role::Proxy, distance(n)));
        let all = Vec::from_iter(proxies.chain([(name("publisher"), Role::Dns, Duration::ZERO)]));
        let roster = Arc::new(Roster {
            nodes: all.iter().map(|(node, role, _)| (node.clone(), [*role].into())).collect(),
            sites: [(site.clone(), None)].into(),
            ..Roster::default()
        });
        let of = all.into_iter().map(|(node, _, distance)| (node, distance)).collect();
        let mut sim = Simulation::new(Distances { of, detour: setting.detour }, rng);
        let mut nodes = BTreeMap::new();
        for me in roster.nodes.keys() {
            let rng = &mut sim.rng;
            let (offset, seed) = (Duration::from_hours(1).mul_f64(rng.random()), rng.random());
            let (roster, records) = (roster.clone(), Vec::new());
            let start = MemberInit { me: me.clone(), roster, wall: offset, seed, records };
            let member = Member::new(Time::START + offset, start);
            sim.set_alarm(me, Time::START);
            nodes.insert(me.clone(), Node { member, offset });
        }
        let (publisher, moments) = (name("publisher"), BTreeMap::new());
        let mut pool = Self { setting, site, publisher, nodes, sim, moments, is_done: false };
        pool.run(Duration::from_secs(5));
        pool
    }

    pub(super) fn switch(&mut self) -> (Duration, Duration) {
        let (site, release) =
            (self.site.clone(), ContentHash::of(&self.sim.rng.random::<[u8; 8]>()));
        self.change(|member, now| {
            _ = member.begin_switch(
                now,
                ContentChange::Release { site, release, mode: ReleaseMode::Usual },
            )
        })
    }

    /// A visitor who comes after a proxy has purged gets the new page, after waiting for its fetch.
    pub(super) fn purge(&mut self) -> (Duration, Duration) {
        let purge = Purge { site: self.site.clone(), targets: vec![PurgeTarget::Path("/".into())] };
        self.change(|member, now| _ = member.purge(now, purge))
    }

    /// No code of Floodway's takes part in this.
    pub(super) fn copy_in_turn(&mut self) -> (Duration, Duration) {
        let Simulation { network, rng, .. } = &mut self.sim;
        let (mut elapsed, mut moments) = (Duration::ZERO, Vec::new());
        for distance in network.latency.of.values().copied().filter(|it| !it.is_zero()) {
            elapsed +=
                SENDING + (1..2 * ROUND_TRIPS).map(|_| jittered(distance, rng)).sum::<Duration>();
            moments.push(elapsed);
            elapsed += jittered(distance, rng);
        }
        (moments[moments.len() - 1] - moments[0], elapsed)
    }

    fn change(&mut self, begin: impl FnOnce(&mut Member, Time)) -> (Duration, Duration) {
        self.run(PAUSE);
        (self.moments, self.is_done) = Default::default();
        let (began, publisher) = (self.sim.now(), self.publisher.clone());
        self.call(&publisher, |node, now| begin(&mut node.member, now + node.offset));
        while !self.is_done {
            let step = self.sim.next_before(began + 100 * PAUSE).expect("a change ends");
            self.handle(step);
        }
        self.moments.remove(&publisher);
        assert_eq!(self.moments.len(), self.setting.proxies, "a proxy has missed the change");
        let (first, last) = (self.moments.values().min(), self.moments.values().max());
        let mixed = first.zip(last).map(|(first, last)| *last - *first);
        (mixed.unwrap_or_default(), self.sim.now() - began)
    }

    fn run(&mut self, span: Duration) {
        let end = self.sim.now() + span;
        while let Some(step) = self.sim.next_before(end) {
            self.handle(step);
        }
    }

    fn handle(&mut self, step: Step<NodeId, Message, (NodeId, Action)>) {
        match step {
            Step::Input(name, input) => self.call(&name, |node, now| node.handle(now, input)),
            Step::Action((name, action)) => {
                self.call(&name, |Node { member, offset }, now| match action {
                    Action::Stored(id) => member.handle_prepared(now + *offset, id, Ok(())),
                    Action::Switched(id) => member.handle_switched(now + *offset, id),
                })
            }
        }
    }

    /// Calls a node with the true time, and does what it then asks for.
    fn call(&mut self, name: &NodeId, call: impl FnOnce(&mut Node, Time)) {
        let (now, node) = (self.sim.now(), self.nodes.get_mut(name).expect("a member"));
        call(node, now);
        let Node { member, offset } = node;
        while let Some(event) = member.poll_event() {
            match event {
                Event::Publish(PublishAction::Prepare { id, .. }) => {
                    let fetch = SENDING + self.sim.network.latency.of[name] * 2 * ROUND_TRIPS;
                    self.sim.after(fetch, (name.clone(), Action::Stored(id)));
                }
                Event::Publish(PublishAction::Switch { id, at, .. }) => {
                    self.moments.insert(name.clone(), at - *offset);
                    self.sim.at(at - *offset, (name.clone(), Action::Switched(id)));
                }
                Event::PurgeDue => {
                    self.moments.entry(name.clone()).or_insert(now);
                    let work = member.take_purge_work();
                    member.handle_purged(now + *offset, work);
                }
                Event::SwitchEnded { .. } | Event::PurgeEnded { .. } => self.is_done = true,
                _ => {}
            }
        }
        self.sim.pump(name, node);
    }
}

impl Machine<NodeId, Message> for Node {
    fn handle(&mut self, now: Time, input: Input<NodeId, Message>) {
        self.member.handle(now + self.offset, input);
    }
}

impl Output<NodeId, Message> for Node {
    fn poll_transmit(&mut self) -> Option<(NodeId, Message)> {
        Output::poll_transmit(&mut self.member)
    }

    fn poll_timeout(&self) -> Time {
        self.member.poll_timeout() - self.offset
    }
}

impl Latency<NodeId> for Distances {
    fn delay(&mut self, _: Time, from: &NodeId, to: &NodeId, rng: &mut ChaCha8Rng) -> Duration {
        let (from, to) = (self.of[from], self.of[to]);
        let detour = if to > from.max(NEAR) { self.detour } else { 1.0 };
        jittered(from.max(to).mul_f64(detour), rng)
    }
}

fn jittered(distance: Duration, rng: &mut ChaCha8Rng) -> Duration {
    distance.mul_f64(1.0 + JITTER * rng.sample::<f64, _>(Exp1))
}
