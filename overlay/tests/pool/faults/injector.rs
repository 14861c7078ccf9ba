//! Injects random faults, and keeps a log of them to print when a run fails.

use std::fmt;
use std::time::Duration;

use floodway_overlay::names::NodeId;
use floodway_overlay::time::Time;
use rand::RngExt;
use rand::seq::IndexedRandom;

use super::{TICK, World};

const FAULTS_PER_SECOND: f64 = 1.5;
const YEAR: Duration = Duration::from_hours(365 * 24);

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Severity {
    /// Every message between two running nodes arrives, and soon.
    Connected,
    /// Messages are also lost, and links are cut.
    Lossy,
}

#[derive(Default)]
pub(super) struct Injector(Vec<String>);

impl Injector {
    /// May inject a fault, or undo some. Returns the node if it has crashed or restarted.
    pub(super) fn inject(&mut self, world: &mut World) -> Option<NodeId> {
        if !world.is_injecting || !world.rng.random_bool(FAULTS_PER_SECOND * TICK.as_secs_f64()) {
            return None;
        }
        let nodes = Vec::from_iter(world.pool.roster.nodes.keys().cloned());
        let [node, other] = nodes.sample_array(&mut world.rng).expect("two nodes");
        let what = match world.severity {
            Severity::Lossy if world.rng.random_bool(0.5) => network_fault(world, &node, &other),
            _ if world.pool.is_running(&node) => node_fault(world, &node),
            _ => restart(world, &node),
        };
        self.0.push(format!("{:>8.2?} {node}: {what}", world.pool.now() - Time::START));
        let is_new = world.pool[&node].started == world.pool.now();
        (is_new || !world.pool.is_running(&node)).then_some(node)
    }

    pub(super) fn heal(&mut self, World { pool, .. }: &mut World) {
        let network = pool.network();
        (network.loss, network.duplicates, network.stragglers) = (0.0, 0.0, 0.0);
        network.cuts.clear();
        network.sides.clear();
        pool.set_delay(1..=20);
        pool.direct_answers = true;
        for node in pool.roster.clone().nodes.keys() {
            let host = pool.host(node.as_str());
            (host.rate, host.is_disk_stuck) = (0.0, false);
            if !pool.is_running(node) {
                pool.start(node.as_str());
            }
        }
        self.0.push(format!("{:>8.2?} all is healed", pool.now() - Time::START));
    }
}

fn node_fault(world: &mut World, node: &NodeId) -> String {
    let name = node.as_str();
    match world.rng.random_range(0..7) {
        0 => {
            world.pool.crash(name);
            "crashes".into()
        }
        1 | 2 => restart(world, node),
        3 => {
            // To the node, this is also how a jump of its monotonic clock looks.
            let span = world.random_duration(100..6000);
            world.pool.stall(name, span);
            format!("stalls for {span:?}")
        }
        4 => {
            world.pool.host(name).is_disk_stuck = true;
            "stops storing".into()
        }
        5 => {
            let rate = if world.rng.random() { 300.0 } else { 0.0 };
            world.pool.host(name).rate = rate;
            format!("gets {rate} requests/s")
        }
        _ => {
            world.pool.network().duplicates = world.rng.random_range(0.0..0.3);
            let delay = 1..=world.rng.random_range(1..80);
            world.pool.set_delay(delay.clone());
            format!("all messages take {delay:?} ms, and some come twice")
        }
    }
}

fn restart(world: &mut World, node: &NodeId) -> String {
    let (is_wiped, jump) = (world.rng.random_bool(0.4), world.rng.random_range(0..4));
    let host = world.pool.host(node.as_str());
    if is_wiped {
        host.disk.clear();
    }
    host.is_disk_stuck = false;
    let years = |years: u32| if jump == years { YEAR } else { Duration::ZERO };
    (host.clock_behind, host.clock_ahead) = (years(0), years(1));
    world.pool.start(node.as_str());
    let clock = ["a year behind", "a year ahead", "right", "right"][jump as usize];
    format!("starts {} its disk, with its clock {clock}", if is_wiped { "without" } else { "with" })
}

fn network_fault(World { pool, rng, .. }: &mut World, node: &NodeId, other: &NodeId) -> String {
    let all = Vec::from_iter(pool.roster.nodes.keys().cloned());
    match rng.random_range(0..8) {
        0 | 1 => {
            let side = rng.random_range(0..3);
            pool.set_side(node.as_str(), side);
            format!("moves to side {side}")
        }
        2 => {
            pool.network().cuts.insert((node.clone(), other.clone()));
            format!("no longer reaches {other}")
        }
        3 => {
            pool.network().cuts.extend(all.into_iter().map(|to| (node.clone(), to)));
            "hears, and is not heard".into()
        }
        4 => {
            pool.network().cuts.extend(all.into_iter().map(|from| (from, node.clone())));
            "is heard, and does not hear".into()
        }
        5 => {
            (pool.network().loss, pool.network().stragglers) = (rng.random_range(0.0..0.4), 0.02);
            pool.direct_answers = rng.random();
            format!(
                "{:.0}% of all messages are lost, and some take seconds",
                pool.network().loss * 100.0
            )
        }
        _ => {
            pool.network().loss = 0.0;
            pool.network().cuts.clear();
            pool.network().sides.clear();
            "all links are healed".into()
        }
    }
}

impl fmt::Display for Injector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.join("\n"))
    }
}
