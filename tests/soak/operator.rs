//! An operator who publishes files, and keeps correcting pages and reloading the pool, whatever
//! state it is in.

use std::fs;
use std::thread::sleep;
use std::time::{Duration, Instant};

use rand::seq::IteratorRandom;
use rand_chacha::ChaCha8Rng;

use crate::common::namespaces::Host;
use crate::pages::{Site, Url};
use crate::results::Event;
use crate::world::World;

const PERIOD: Duration = Duration::from_millis(500);
const ROUNDS_PER_RELOAD: usize = 4;
/// How long the crowd is given to fetch a purged page through `HOLDERS` proxies.
const REFILL_TIME: Duration = Duration::from_secs(15);
const HOLDERS: usize = 3;

/// Publishes files that only the store holds, so a proxy must read each from there.
pub(crate) fn publish(host: &Host) {
    fs::create_dir(host.path("release")).unwrap();
    for url in Url::stored() {
        fs::write(host.path(&format!("release{}", url.1.path())), url.body(0, None)).unwrap();
    }
    host.run(&format!("floodway publish {} release", Site::Published.name()));
    assert_eq!(host.run("floodway store list --json").lines().count(), Url::stored().count());
}

pub(crate) fn run(world: &World, end: Instant, mut rng: ChaCha8Rng) {
    for round in (1..).take_while(|_| Instant::now() < end) {
        sleep(PERIOD);
        let url = Url::popular().choose(&mut rng).unwrap();
        // A soft purge must cost no visitor a page, so it needs no origin.
        let origin_stays = (round % 2 == 1).then(|| world.upstream.try_lock()).flatten();
        match origin_stays {
            Some(_origin_stays) => replace(world, url),
            None => correct(world, url),
        }
        if round % ROUNDS_PER_RELOAD == 0 {
            world.nodes.reload(round / ROUNDS_PER_RELOAD);
            world.note(Event::Reloaded);
        }
    }
}

/// Purges a page while the origin is away, so that nobody may get it until the origin is back.
pub(crate) fn take_down(world: &World, url: Url) {
    world.log(&format!("{url} is taken down"));
    world.versions.take_down(url);
    assert!(hard_purge(world, url, world.origin.edit(url)), "every node is up, yet a purge failed");
}

fn correct(world: &World, url: Url) {
    world.origin.edit(url);
    if purge(world, &format!("--soft {url}")).is_some() {
        world.note(Event::SoftPurged);
    }
}

/// Returns once a few proxies have the new page.
fn replace(world: &World, url: Url) {
    let version = world.origin.edit(url);
    hard_purge(world, url, version);
    // The far side of a split drops its copies only afterwards, so those must not count.
    world.versions.during_purge(url, || {
        while world.nodes.split.has_held_since(Instant::now()) {
            sleep(PERIOD / 10);
        }
    });
    let deadline = Instant::now() + REFILL_TIME;
    while world.versions.holders(url, version) < HOLDERS && Instant::now() < deadline {
        sleep(PERIOD / 10);
    }
}

/// Returns whether the command succeeded. Every node that it does not report as down must then
/// serve at least `version`.
fn hard_purge(world: &World, url: Url, version: u64) -> bool {
    let Some(warnings) = world.versions.during_purge(url, || purge(world, &url.to_string())) else {
        return false;
    };
    let hosts = world.nodes.all.iter().map(|node| &node.host);
    let reached = hosts.filter(|host| !warnings.contains(&format!("node {} is down", host.name)));
    reached.for_each(|host| world.versions.require(url, host.address, version));
    world.note(Event::Purged);
    true
}

/// Returns the warnings of a purge that succeeds.
fn purge(world: &World, arguments: &str) -> Option<String> {
    let output = world.visitors.command(&format!("floodway purge {arguments}")).output().unwrap();
    let stderr = String::from_utf8_lossy(&output.stderr).into_owned();
    if !output.status.success() {
        world.announce(Event::PurgeFailed, &format!("{arguments}: {}", stderr.trim()));
    }
    output.status.success().then_some(stderr)
}
