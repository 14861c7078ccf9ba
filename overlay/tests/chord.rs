//! Rings of peers on a simulated network: joining, crossing between regions, churn and partitions.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::Duration;

use floodway_overlay::chord::{Contact, Point, Ring, RingMessage};
use floodway_sim::machine::RingNode;
use floodway_sim::network::Uniform;
use floodway_sim::simulation::Simulation;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

struct World {
    sim: Simulation<SocketAddr, (Contact, RingMessage), Uniform>,
    peers: BTreeMap<SocketAddr, RingNode>,
    regions: BTreeMap<SocketAddr, &'static str>,
}

const LATENCY: Uniform = Uniform::millis(1..=59);

fn address(peer: u16) -> SocketAddr {
    ([10, 0, 0, 1], peer).into()
}

impl World {
    /// All peers start at the same instant. Each knows one of the peers before it.
    fn of(seed: u64, count: u16, region: impl Fn(u16) -> &'static str) -> Self {
        let sim = Simulation::new(LATENCY, ChaCha8Rng::seed_from_u64(seed));
        let mut world = Self { sim, peers: BTreeMap::new(), regions: BTreeMap::new() };
        for peer in 0..count {
            let seed = world.sim.rng.random_range(0..peer.max(1));
            world.start(peer, region(peer), seed);
        }
        world.run(40);
        world
    }

    fn start(&mut self, peer: u16, region: &'static str, seed: u16) {
        let me = Contact::new(address(peer), region.parse().ok().as_ref());
        self.regions.insert(me.address(), region);
        self.peers.insert(me.address(), RingNode::new(self.sim.now(), me, address(seed)));
        self.sim.set_alarm(&me.address(), self.sim.now());
    }

    fn run(&mut self, seconds: u64) {
        self.sim.run_until(self.sim.now() + Duration::from_secs(seconds), &mut self.peers);
    }

    fn call(&mut self, peer: SocketAddr, call: impl FnOnce(&mut Ring)) {
        let node = self.peers.get_mut(&peer).expect("a peer");
        call(&mut node.ring);
        self.sim.pump(&peer, node);
    }

    fn owner(&self, point: Point) -> Option<Contact> {
        self.peers.values().map(|it| it.contact).min_by_key(|it| (it.point < point, it.point))
    }

    /// Follows a look-up while time stands still. Returns the owner, and the peers on the path.
    fn trace(&mut self, from: SocketAddr, point: Point) -> (Option<Contact>, Vec<SocketAddr>) {
        let (now, mut path) = (self.sim.now(), vec![from]);
        self.peers.get_mut(&from).expect("a peer").ring.look_up(now, point, 0);
        loop {
            let RingNode { contact: me, ring } =
                self.peers.get_mut(&path[path.len() - 1]).expect("a peer");
            let (me, sent) = (*me, Vec::from_iter(std::iter::from_fn(|| ring.poll_transmit())));
            for (to, message) in sent.iter().cloned() {
                self.peers.get_mut(&to).expect("a live peer").ring.handle_message(now, me, message);
            }
            if let Some(found) = self.peers.get_mut(&from).expect("a peer").ring.poll_found() {
                return (found.owners.first().copied(), path);
            }
            path.push(sent.last().expect("the look-up goes on").0);
        }
    }

    /// Checks that every peer finds the true owner. Returns the most hops, and the most crossings
    /// between regions, that a look-up took.
    #[track_caller]
    fn check(&mut self) -> (usize, usize) {
        let mut most = (0, 0);
        for from in Vec::from_iter(self.peers.keys().copied()).repeat(5) {
            let point = Point::of(&self.sim.rng.random::<[u8; 8]>());
            let (owner, path) = self.trace(from, point);
            assert_eq!(owner, self.owner(point));
            let crossings =
                path.windows(2).filter(|hop| self.regions[&hop[0]] != self.regions[&hop[1]]);
            most = (most.0.max(path.len() - 1), most.1.max(crossings.count()));
        }
        most
    }
}

fn halves(peer: u16) -> &'static str {
    ["east", "west"][usize::from(peer % 2)]
}

#[test]
fn groups_of_any_size_agree_on_every_owner_in_few_hops() {
    for (count, most_hops) in [(1, 0), (2, 1), (3, 1), (9, 1), (10, 2), (256, 8)] {
        assert!(World::of(1, count, |_| "").check().0 <= most_hops, "{count}");
    }
}

#[test]
fn with_two_regions_a_look_up_crosses_once_at_most_however_small_one_of_them_is() {
    let few = |peer| if peer % 50 == 7 { "east" } else { "west" };
    for seed in 0..3 {
        assert_eq!(World::of(seed, 150, halves).check().1, 1);
        assert_eq!(World::of(seed, 150, few).check().1, 1);
    }
}

#[test]
fn the_rings_recover_after_churn_that_replaces_every_peer() {
    for seed in 0..3 {
        let mut world = World::of(seed, 60, halves);
        for peer in 60..120 {
            world.peers.remove(&address(peer - 60));
            world.start(peer, halves(peer), peer - 20);
            world.run(1);
        }
        world.run(70);
        assert_eq!(world.check().1, 1);
    }
}

#[test]
fn a_look_up_goes_round_the_dead() {
    let mut world = World::of(1, 100, |_| "");
    world.peers.retain(|address, _| address.port() % 5 != 4);
    for ticket in 0..50_u64 {
        let now = world.sim.now();
        world.call(address(0), |ring| ring.look_up(now, Point::of(&ticket.to_be_bytes()), ticket));
    }
    world.run(12);
    let ring = &mut world.peers.get_mut(&address(0)).expect("a peer").ring;
    let found = Vec::from_iter(std::iter::from_fn(|| ring.poll_found()));
    assert_eq!(BTreeSet::from_iter(found.iter().map(|it| it.ticket)).len(), 50);
    for found in found {
        let first_alive =
            found.owners.into_iter().find(|it| world.peers.contains_key(&it.address()));
        assert_eq!(first_alive, world.owner(Point::of(&found.ticket.to_be_bytes())));
    }
}

#[test]
fn rings_that_a_partition_has_made_become_one_again() {
    for seed in 0..3 {
        let mut world = World::of(seed, 60, halves);
        world.sim.network.sides = (0..60).step_by(3).map(|peer| (address(peer), 1)).collect();
        world.run(90);
        world.sim.network.sides.clear();
        world.run(70);
        assert_eq!(world.check().1, 1);
    }
}

#[test]
fn the_first_peer_is_taken_back_after_a_restart_though_it_knows_nobody() {
    for (away, region) in [(0, "east"), (60, "east"), (0, "west")] {
        let mut world = World::of(1, 30, halves);
        world.peers.remove(&address(0));
        world.run(away);
        world.start(0, region, 0);
        world.run(70);
        assert_eq!(world.check().1, 1);
    }
}
