//! An operator who keeps correcting pages and reloading the pool, whatever state it is in.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::thread::sleep;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rand::seq::IteratorRandom;
use rand_chacha::ChaCha8Rng;

use crate::pages::Url;
use crate::world::World;

const PERIOD: Duration = Duration::from_millis(500);
const PURGES_PER_RELOAD: usize = 4;
/// How long the crowd is given to fetch a purged page through `HOLDERS` proxies.
const REFILL_TIME: Duration = Duration::from_secs(15);
const HOLDERS: usize = 3;

/// For each page and node: the oldest version that it may serve, and the last that it served.
#[derive(Default)]
pub(crate) struct Versions {
    oldest_allowed: Mutex<BTreeMap<(Url, Ipv4Addr), u64>>,
    served: Mutex<BTreeMap<Url, BTreeMap<Ipv4Addr, u64>>>,
    being_purged: Mutex<Option<Url>>,
}

impl Versions {
    pub(crate) fn oldest_allowed(&self, url: Url, node: Ipv4Addr) -> u64 {
        self.oldest_allowed.lock().get(&(url, node)).copied().unwrap_or(0)
    }

    pub(crate) fn note_served(&self, url: Url, node: Ipv4Addr, version: u64) {
        self.served.lock().entry(url).or_default().insert(node, version);
    }

    /// Whether the node may have had no copy of the page since its last purge.
    pub(crate) fn may_lack(&self, url: Url, node: Ipv4Addr) -> bool {
        *self.being_purged.lock() == Some(url)
            || self.served.lock().get(&url).is_none_or(|served| !served.contains_key(&node))
    }

    fn holders(&self, url: Url, version: u64) -> usize {
        self.served.lock()[&url].values().filter(|&&served| served == version).count()
    }
}

pub(crate) fn run(world: &World, end: Instant, mut rng: ChaCha8Rng) {
    for round in (1..).take_while(|_| Instant::now() < end) {
        sleep(PERIOD);
        if let Some(_origin_stays) = world.upstream.try_lock() {
            let url = Url::popular().choose(&mut rng).unwrap();
            let version = world.origin.edit(url);
            *world.versions.being_purged.lock() = Some(url);
            purge(world, url, version);
            // Those that fetched the new version before the purge arrived have lost it again.
            world.versions.served.lock().entry(url).or_default().clear();
            *world.versions.being_purged.lock() = None;
            let deadline = end.min(Instant::now() + REFILL_TIME);
            while world.versions.holders(url, version) < HOLDERS && Instant::now() < deadline {
                sleep(PERIOD / 10);
            }
        }
        if round % PURGES_PER_RELOAD == 0 {
            world.nodes.reload(round / PURGES_PER_RELOAD);
            world.results.lock().note_event("pool reloaded");
        }
    }
}

/// Purges `url`. Every node that the command does not report as down must then serve at least
/// `version`.
fn purge(world: &World, url: Url, version: u64) {
    let output = world.visitors.command(&format!("floodway purge {url}")).output().unwrap();
    let stderr = String::from_utf8_lossy(&output.stderr);
    if !output.status.success() {
        world.log(&format!("the purge of {url} failed: {}", stderr.trim()));
        return world.results.lock().note_event("purge that said it failed");
    }
    let hosts = world.nodes.all.iter().map(|node| &node.host);
    let reached = hosts.filter(|host| !stderr.contains(&format!("node {} is down", host.name)));
    world.versions.oldest_allowed.lock().extend(reached.map(|host| ((url, host.address), version)));
    world.results.lock().note_event("page purged");
}
