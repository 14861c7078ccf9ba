//! Rounds of restarts: a few while the origin is there, and then of every node while it is away.

use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use rand::RngExt;
use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;

use crate::crowd::{self, Crowd, Stage};
use crate::nodes::SHIELD;
use crate::operator;
use crate::origin::Health;
use crate::pages::{ARTICLES, Page, Site, Url};
use crate::results::Event;
use crate::world::World;

/// How long no node at all is up.
const DOWNTIME: Duration = Duration::from_millis(500);

/// Runs one round, and more until `end`.
pub(crate) fn run(world: &World, crowd: &mut Crowd, end: Instant, mut rng: ChaCha8Rng) {
    loop {
        // Nodes that lost their disks, or a page, must get the whole mirror back by themselves.
        crowd.during(Stage::Recovery, || world.await_whole_mirrors());
        world.versions.restore_taken_down();
        crowd.during(Stage::Restart, || restart_the_shield_and_a_proxy(world, &mut rng));

        let health = *[Health::HangingUp, Health::Failing].choose(&mut rng).unwrap();
        world.log(&format!("the origin is away until every node has restarted twice: {health:?}"));
        world.origin.set(health);
        // The crash comes first, because a graceful restart would write all that is not on disk yet.
        crowd.during(Stage::CrashInOutage, || take_a_page_down_and_crash_all(world, &mut rng));
        crowd.during(Stage::RestartInOutage, || restart_all(world));
        world.origin.set(Health::Healthy);
        if Instant::now() >= end {
            return;
        }
    }
}

fn restart_the_shield_and_a_proxy(world: &World, rng: &mut ChaCha8Rng) {
    for node in [world.nodes.named(SHIELD), world.nodes.proxies().choose(rng).unwrap()] {
        world.announce(Event::Restarted, node.host.name);
        node.restart();
    }
}

fn take_a_page_down_and_crash_all(world: &World, rng: &mut ChaCha8Rng) {
    let article = Page::Article(rng.random_range(0..ARTICLES));
    operator::take_down(world, Url(*Site::MIRRORED.choose(rng).unwrap(), article));
    world.announce(Event::AllCrashed, "");
    world.nodes.crash_all(|| sleep(DOWNTIME));
    world.log("every node runs again");
    crowd::read_everything(world, Stage::CrashInOutage);
    world.nodes.await_meeting(&world.visitors);
}

fn restart_all(world: &World) {
    world.announce(Event::AllRestarted, "");
    thread::scope(|scope| {
        for node in &world.nodes.all {
            scope.spawn(|| node.restart());
        }
    });
    world.log("every node runs again");
    crowd::read_everything(world, Stage::RestartInOutage);
}
