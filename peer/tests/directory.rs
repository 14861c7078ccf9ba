//! Groups of peers on a simulated network: who is told to fetch, and what outlasts a peer.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use floodway_overlay::chord::Contact;
use floodway_overlay::names::ObjectId;
use floodway_overlay::time::Time;
use floodway_peer::directory::{BodyId, Decision, Directory, Message, Report, ResponseMeta};
use floodway_sim::machine::{Input, Machine, Output};
use floodway_sim::simulation::Simulation;
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

const LATENCY: Duration = Duration::from_millis(20);

/// A message to a peer that has gone is lost, and its sender is not told.
struct World {
    sim: Simulation<u16, (Contact, Message), Duration>,
    /// By their ports.
    peers: BTreeMap<u16, Peer>,
}

struct Peer {
    contact: Contact,
    directory: Directory,
}

impl Machine<u16, (Contact, Message)> for Peer {
    fn handle(&mut self, now: Time, input: Input<u16, (Contact, Message)>) {
        match input {
            Input::Message { message: (from, message), .. } => {
                self.directory.handle_message(now, from, message);
            }
            Input::Timeout => self.directory.handle_timeout(now),
        }
    }
}

impl Output<u16, (Contact, Message)> for Peer {
    fn poll_transmit(&mut self) -> Option<(u16, (Contact, Message))> {
        self.directory.poll_transmit().map(|(to, message)| (to.port(), (self.contact, message)))
    }

    fn poll_timeout(&self) -> Time {
        self.directory.poll_timeout()
    }
}

fn address(peer: u16) -> SocketAddr {
    ([10, 0, 0, 1], peer).into()
}

fn key(n: u8) -> ObjectId {
    ObjectId::of(&n.to_string())
}

fn meta(body: u8, [minor, major]: [u64; 2]) -> ResponseMeta {
    let [age, minor, major] = [0, minor, major].map(Duration::from_secs);
    let (head, hashes) = (vec![body].into(), Some([[0; 16]].into()));
    ResponseMeta {
        head,
        body: BodyId(body.into()),
        length: Some(100),
        hashes,
        delay: Duration::ZERO,
        age,
        minor,
        major,
    }
}

/// The answer as short text, with the body and the holders if it has them.
fn describe(decision: &Decision) -> String {
    match decision {
        Decision::Take(it) => {
            let mut holders = Vec::from_iter(it.holders.iter().map(|it| it.address().port()));
            holders.sort_unstable();
            format!("take {} from {holders:?}", it.meta.body.0)
        }
        Decision::Fetch(Some(expired)) => format!("refresh {}", expired.meta.body.0),
        Decision::Fetch(None) => "fetch".into(),
        Decision::Alone => "alone".into(),
    }
}

impl World {
    /// The even peers are in one region, and the odd ones in another.
    fn of(count: u16) -> Self {
        let sim = Simulation::new(LATENCY, ChaCha8Rng::seed_from_u64(0));
        let mut world = Self { sim, peers: BTreeMap::new() };
        (0..count).for_each(|peer| world.start(peer));
        world.run(10.0);
        world
    }

    fn start(&mut self, peer: u16) {
        let me = Contact::new(
            address(peer),
            ["even", "odd"][usize::from(peer % 2)].parse().ok().as_ref(),
        );
        let seeds = Vec::from_iter(self.peers.keys().take(1).map(|&it| address(it)));
        let directory = Directory::new(self.sim.now(), me, &seeds, 0);
        self.peers.insert(peer, Peer { contact: me, directory });
        self.sim.set_alarm(&peer, self.sim.now());
    }

    fn run(&mut self, seconds: f64) {
        self.sim.run_until(self.sim.now() + Duration::from_secs_f64(seconds), &mut self.peers);
    }

    fn call(&mut self, port: u16, call: impl FnOnce(&mut Directory, Time)) {
        let peer = self.peers.get_mut(&port).expect("a running peer");
        call(&mut peer.directory, self.sim.now());
        self.sim.pump(&port, peer);
    }

    fn begin_to_ask(&mut self, peer: u16, key: ObjectId, within: Duration) {
        self.call(peer, |directory, now| _ = directory.ask(now, key, within));
    }

    fn decisions(&mut self) -> Vec<(u16, String)> {
        let all = self.peers.iter_mut();
        all.filter_map(|(&peer, Peer { directory, .. })| {
            Some((peer, describe(&directory.poll_decision()?.1)))
        })
        .collect()
    }

    /// Waits for the decision.
    fn ask(&mut self, peer: u16, key: ObjectId) -> String {
        self.begin_to_ask(peer, key, Duration::MAX);
        let decision = (0..2000).find_map(|_| {
            self.run(0.02);
            self.decisions().pop()
        });
        decision.expect("a decision always comes").1
    }

    fn report(&mut self, peer: u16, key: ObjectId, report: Report) {
        self.call(peer, |directory, now| directory.report(now, key, report));
        self.run(0.5);
    }

    fn fetched(&mut self, peer: u16, key: ObjectId, meta: ResponseMeta) {
        self.report(peer, key, Report::Fetched { meta, is_held: true });
    }

    /// All peers ask at once. Returns the peer that is told to fetch.
    fn crowd(&mut self, key: ObjectId) -> u16 {
        Vec::from_iter(self.peers.keys().copied())
            .into_iter()
            .for_each(|it| self.begin_to_ask(it, key, Duration::MAX));
        self.run(10.0);
        let decisions = self.decisions();
        assert!(matches!(&decisions[..], [(_, decision)] if decision == "fetch"), "{decisions:?}");
        decisions[0].0
    }
}

#[test]
fn of_all_who_miss_at_once_one_fetches_however_slow_the_site_and_the_others_take_from_it() {
    for count in [1, 2, 20] {
        let mut world = World::of(count);
        let fetcher = world.crowd(key(1));
        world.fetched(fetcher, key(1), meta(1, [0, 0]));
        let decisions = Vec::from_iter(world.decisions().into_iter().map(|(_, decision)| decision));
        assert_eq!(decisions, vec![format!("take 1 from [{fetcher}]"); usize::from(count) - 1]);
        assert_eq!(
            world.ask(0, key(1)),
            "refresh 1",
            "what has no life is only for those who waited"
        );
    }
}

#[test]
fn a_fetcher_that_dies_is_replaced_by_one_waiter_and_a_site_that_fails_frees_them_all() {
    for n in 0..8 {
        let mut world = World::of(6);
        let fetcher = world.crowd(key(n));
        world.peers.remove(&fetcher);
        world.run(8.0);
        let decisions = world.decisions();
        let [(successor, decision)] = &decisions[..] else { panic!("{decisions:?}") };
        assert_eq!(decision, "fetch");
        world.report(
            *successor,
            key(n),
            if n % 2 == 0 { Report::Failed } else { Report::Unshareable },
        );
        assert_eq!(world.decisions().iter().filter(|(_, decision)| decision == "alone").count(), 4);
        assert_eq!(world.ask(*successor, key(n)), ["fetch", "alone"][usize::from(n % 2)]);
    }
}

#[test]
fn after_the_minor_expiry_one_refreshes_while_the_others_use_it_until_the_major() {
    let mut world = World::of(6);
    world.fetched(0, key(1), meta(1, [5, 10]));
    assert_eq!(world.ask(1, key(1)), "take 1 from [0]");
    world.run(5.0);
    assert_eq!([2, 3].map(|peer| world.ask(peer, key(1))), ["refresh 1", "take 1 from [0]"]);
    world.run(5.0);
    world.begin_to_ask(4, key(1), Duration::MAX);
    world.run(2.0);
    assert_eq!(world.decisions(), []);
    let confirmed = ResponseMeta { head: "304".into(), ..meta(1, [5, 10]) };
    world.report(2, key(1), Report::Fetched { meta: confirmed, is_held: false });
    assert_eq!(world.decisions(), [(4, "take 1 from [0]".into())]);
}

#[test]
fn metadata_that_comes_back_from_a_holder_neither_prolongs_a_response_nor_revives_an_outdated_one()
{
    let mut world = World::of(4);
    world.fetched(0, key(1), meta(1, [5, 5]));
    world.run(4.0);
    world.report(1, key(1), Report::Holds(meta(1, [5, 5])));
    world.run(1.0);
    assert_eq!(world.ask(2, key(1)), "refresh 1");

    world.fetched(0, key(2), meta(2, [600, 600]));
    world.report(3, key(2), Report::Outdated);
    world.report(1, key(2), Report::Holds(meta(2, [600, 600]).older_by(Duration::from_secs(1))));
    world.fetched(1, key(2), ResponseMeta { delay: Duration::from_secs(2), ..meta(3, [600, 600]) });
    assert_eq!(world.ask(2, key(2)), "fetch");
}

#[test]
fn a_visitor_who_reloads_has_a_fresh_response_confirmed() {
    let mut world = World::of(3);
    world.fetched(0, key(1), meta(1, [600, 600]));
    world.begin_to_ask(1, key(1), Duration::ZERO);
    world.run(1.0);
    assert_eq!(world.decisions(), [(1, "refresh 1".into())]);
    assert_eq!(world.ask(2, key(1)), "take 1 from [0]");
}

#[test]
fn records_outlast_every_peer_but_their_holder_and_follow_their_keys_to_new_peers() {
    let mut world = World::of(9);
    (0..20).for_each(|n| world.fetched(8, key(n), meta(n, [9000, 9000])));
    for step in 0..8 {
        world.peers.remove(&step);
        world.start(100 + step);
        world.start(200 + step);
        world.run(12.0);
    }
    for n in 0..20 {
        assert_eq!(world.ask(100, key(n)), format!("take {n} from [8]"));
    }
}

#[test]
fn a_question_is_answered_from_a_replica_just_after_any_one_peer_has_gone() {
    for gone in 1..6 {
        let mut world = World::of(7);
        (0..10).for_each(|n| world.fetched(6, key(n), meta(n, [600, 600])));
        world.peers.remove(&gone);
        (0..10).for_each(|n| assert_eq!(world.ask(0, key(n)), format!("take {n} from [6]")));
    }
}

#[test]
fn holders_of_the_askers_region_are_named_first_and_one_that_lacks_it_no_more() {
    let mut world = World::of(16);
    (0..14).for_each(|peer| world.report(peer, key(1), Report::Holds(meta(1, [600, 600]))));
    let peer = world.peers[&3].contact;
    world.report(15, key(1), Report::Lacks { body: BodyId(1), peer });
    assert_eq!(world.ask(15, key(1)), "take 1 from [1, 5, 7, 9, 11, 13]");
}

#[test]
fn a_peer_whose_whole_group_has_gone_silent_is_soon_on_its_own() {
    let mut world = World::of(12);
    world.peers.retain(|&peer, _| peer == 5);
    let began = world.sim.now();
    assert!(["alone", "fetch"].contains(&&*world.ask(5, key(1))));
    assert!(world.sim.now() - began < Duration::from_secs(10));
    world.run(40.0);
    assert!(world.peers[&5].directory.is_alone() && world.ask(5, key(2)) == "fetch");
}

#[test]
fn a_peer_that_is_asked_as_it_starts_joins_first() {
    let mut world = World::of(12);
    world.fetched(3, key(1), meta(1, [600, 600]));
    for peer in 20..30 {
        world.start(peer);
        assert_eq!(world.ask(peer, key(1)), "take 1 from [3]");
        world.run(2.0);
    }
}

#[test]
fn a_crowd_for_a_large_body_is_let_through_as_its_holders_multiply() {
    let (mut world, large) =
        (World::of(12), ResponseMeta { length: Some(1_000_000), ..meta(1, [600, 600]) });
    world.fetched(0, key(1), large.clone());
    (1..12).for_each(|peer| world.begin_to_ask(peer, key(1), Duration::MAX));
    for expected in [2, 6, 3] {
        world.run(0.5);
        let decisions = world.decisions();
        assert_eq!(decisions.len(), expected);
        for (peer, _) in decisions {
            world.call(peer, |directory, now| {
                directory.report(now, key(1), Report::Holds(large.clone()))
            });
        }
    }
}
