//! Switches of content, and what DNS does about a proxy that has missed one.

use std::collections::BTreeSet;
use std::time::Duration;

use floodway_overlay::content::ContentHash;
use floodway_overlay::event::{Event, SwitchError};
use floodway_overlay::protocol::divert::Pin;
use floodway_overlay::protocol::publish::{ContentChange, ReleaseMode, SwitchId, SwitchReport};

use crate::blob_stores::BlobStores;
use crate::driver::{Pool, id};
use crate::{roster, seconds, site};

const PROXIES: [&str; 3] = ["p0", "p1", "p2"];

struct World {
    pool: Pool,
    stores: BlobStores,
}

fn release(name: &str) -> ContentHash {
    ContentHash::of(name.as_bytes())
}

impl World {
    /// Three proxies that are in DNS, and serve the release "old".
    fn new(seed: u64) -> Self {
        let mut world =
            Self { pool: Pool::settled(seed, roster(3)), stores: BlobStores::default() };
        world.pool.call("ns", |member, now| member.set_pin(now, site(), Pin::Diverted));
        let id = world.publish("p0", "old");
        world.finish("p0", id).expect("nothing is wrong yet");
        world
    }

    fn publish(&mut self, leader: &str, name: &str) -> SwitchId {
        self.stores.stored.insert((id(leader), release(name)));
        let change = ContentChange::Release {
            site: site(),
            release: release(name),
            mode: ReleaseMode::Usual,
        };
        self.pool.call(leader, |member, now| member.begin_switch(now, change))
    }

    fn run_a_millisecond(&mut self) {
        self.pool.run(Duration::from_millis(1));
        for node in self.pool.names() {
            let events = &mut self.pool.host(&node).events;
            for event in events.extract_if(.., |event| matches!(event, Event::Publish(_))) {
                let Event::Publish(action) = event else { continue };
                self.stores.handle_event(&id(&node), &action);
            }
        }
        self.stores.work(&mut self.pool);
    }

    fn throughout(&mut self, span: f64, holds: impl Fn(&Self) -> bool) {
        for millisecond in 0..seconds(span).as_millis() {
            self.run_a_millisecond();
            assert!(holds(self), "broken after {millisecond} ms");
        }
    }

    fn finish(&mut self, leader: &str, switch: SwitchId) -> Result<SwitchReport, SwitchError> {
        for _ in 0..30_000 {
            self.run_a_millisecond();
            for event in self.pool.events(leader) {
                if let Event::SwitchEnded { id, result } = event
                    && *id == switch
                {
                    return result.clone();
                }
            }
        }
        panic!("the switch never ended");
    }

    fn served(&self, nodes: &[&str]) -> BTreeSet<Option<ContentHash>> {
        nodes.iter().map(|node| self.stores.served(&id(node), &site(), self.pool.now())).collect()
    }

    fn all_serve(&self, name: &str) -> bool {
        self.served(&PROXIES) == [Some(release(name))].into()
    }

    fn restart(&mut self, name: &str) {
        self.stores.forget(&id(name));
        self.pool.start(name);
    }
}

#[test]
fn a_switch_is_announced_a_fifth_beyond_the_notice_time_and_no_node_is_early_or_out_of_dns() {
    for (delay, lead) in [(1, 20), (100, 120)] {
        let mut world = World::new(1);
        world.pool.set_delay(delay..=delay);
        let id = world.publish("p1", "new");
        world.throughout(3.0, |it| {
            it.served(&PROXIES).len() == 1 && it.pool.answer("ns") == "p0 p1 p2"
        });
        assert_eq!(world.finish("p1", id).map(|it| it.lead), Ok(Duration::from_millis(lead)));
        assert!(world.all_serve("new"));
    }
}

#[test]
fn a_release_that_a_proxy_cannot_store_or_that_is_cancelled_is_seen_nowhere() {
    let mut world = World::new(1);
    world.pool.host("p2").is_disk_stuck = true;
    let first = world.publish("p0", "new");
    assert_eq!(
        world.finish("p0", first),
        Err(SwitchError::Failed(id("p2"), "has a full disk".into()))
    );

    world.pool.host("p2").is_disk_stuck = false;
    world.stores.stored.insert((id("p2"), release("new")));
    world.stores.slow.insert(id("p2"));
    let second = world.publish("p0", "new");
    world.throughout(20.0, |it| it.all_serve("old"));
    world.pool.call("p0", |member, now| member.cancel_switch(now, second));
    world.stores.slow.clear();
    assert_eq!(world.finish("p0", second), Err(SwitchError::CalledOff));
    world.throughout(3.0, |it| it.all_serve("old"));
}

#[test]
fn a_leader_that_dies_at_any_moment_leaves_the_others_all_old_or_all_new() {
    let mut outcomes = BTreeSet::new();
    for moment in (0..200).step_by(10) {
        let mut world = World::new(moment);
        world.publish("p0", "new");
        world.throughout(moment as f64 / 1000.0, |_| true);
        // The leader's last messages reach only one of the others.
        world.pool.network().cuts.insert((id("p0"), id("p2")));
        world.throughout(0.015, |_| true);
        world.pool.crash("p0");
        world.throughout(6.0, |_| true);
        let served = world.served(&["p1", "p2"]);
        assert_eq!(served.len(), 1, "it died after {moment} ms");
        outcomes.extend(served);
    }
    assert_eq!(outcomes.len(), 2);
}

#[test]
fn of_two_at_once_the_same_one_wins_everywhere() {
    for seed in 0..10 {
        let mut world = World::new(seed);
        let begun =
            [("p0", "one"), ("p2", "other")].map(|(at, name)| (at, name, world.publish(at, name)));
        let endings =
            begun.map(|(at, name, id)| (name, world.finish(at, id).expect("both are made")));
        let (_, winner) = endings.iter().find(|(name, _)| world.all_serve(name)).expect("a winner");
        assert!(!winner.is_superseded);
    }
}

#[test]
fn a_proxy_that_was_away_is_in_no_answer_until_it_has_caught_up() {
    let mut world = World::new(1);
    world.pool.crash("p2");
    world.throughout(5.0, |_| true);
    let switch = world.publish("p0", "new");
    assert_eq!(world.finish("p0", switch).map(|it| it.down), Ok(vec![id("p2")]));

    // `p2` has the old release on its disk, and hears of no other.
    world.pool.network().cuts.extend(["home", "ns", "p0", "p1"].map(|from| (id(from), id("p2"))));
    world.restart("p2");
    world.throughout(1.0, |it| it.pool.answer("ns") == "p0 p1");
    world.pool.network().cuts.clear();
    world.stores.slow.insert(id("p2"));
    world.throughout(8.0, |it| it.pool.answer("ns") == "p0 p1");
    assert_eq!(world.served(&["p2"]), [Some(release("old"))].into());

    world.stores.slow.clear();
    world.throughout(0.1, |_| true);
    assert!(world.all_serve("new"));
    assert_eq!(world.pool.answer("ns"), "p0 p1 p2");
}

#[test]
fn the_leader_names_the_servers_that_a_release_waits_for() {
    let mut world = World::new(0);
    let awaited = |world: &World| world.pool.member("p0").publish_waits_for(&site());
    world.stores.slow.insert(id("p2"));
    let switch = world.publish("p0", "new");
    world.throughout(1.0, |_| true);
    assert_eq!(awaited(&world), [id("p2")].into());
    world.stores.slow.clear();
    world.finish("p0", switch).expect("every server is ready");
    assert_eq!(awaited(&world), BTreeSet::new());
}
