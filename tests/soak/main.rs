//! Ten real nodes under a crowd, in namespaces of their own, while nodes, links and the origin
//! fail.
//!
//! `crowd`, `faults` and `operator` run side by side on one `world`. `results`, `origin`, `leaks`
//! and `nodes` then each report the promises that were broken.
//!
//! `SOAK_SECONDS` says for how long, `SOAK_RATE` how many visits a second, `SOAK_SEED` picks the
//! faults, and `FLOODWAY` names another binary than the one that Cargo has built for the tests.

#![allow(clippy::unwrap_used, reason = "a panic here fails a test, as it should")]

#[path = "../common/mod.rs"]
mod common;
mod crowd;
mod faults;
mod leaks;
mod nodes;
mod operator;
mod origin;
mod pages;
mod resolver;
mod results;
mod visitor;
mod world;

use std::time::{Duration, Instant};
use std::{env, thread};

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use crate::common::namespaces;
use crate::leaks::ResourceUsage;
use crate::world::World;

#[test]
fn ten_nodes_keep_their_promises_under_a_crowd_and_faults() {
    if !namespaces::is_possible(&["nft"]) {
        return;
    }
    let setting = |name, default| env::var(name).map_or(default, |text| text.parse().unwrap());
    let (seconds, seed) = (setting("SOAK_SECONDS", 60), setting("SOAK_SEED", 1));
    let rng = |track: u64| ChaCha8Rng::seed_from_u64(seed * 8 + track);
    println!("SOAK_SECONDS={seconds} SOAK_SEED={seed}");

    let world = World::start();
    world.visitors.block_on(crowd::warm_up(&world));
    let end = Instant::now() + Duration::from_secs(seconds);
    let usage = thread::scope(|scope| {
        scope.spawn(|| faults::run_node_faults(&world, end, rng(0)));
        scope.spawn(|| faults::run_link_faults(&world, end, rng(1)));
        scope.spawn(|| operator::run(&world, end, rng(2)));
        let usage = scope.spawn(|| ResourceUsage::follow(&world, end));
        world.visitors.block_on(crowd::run(&world, end, setting("SOAK_RATE", 80) as u32, rng(3)));
        usage.join().unwrap()
    });

    let results = world.results.lock();
    println!("\n{results}\n{}\n{usage}", world.origin);
    let violations = [
        results.violations(),
        world.origin.violations(),
        usage.violations(),
        world.nodes.violations(),
    ];
    assert!(violations.iter().all(Vec::is_empty), "{}", violations.concat().join("\n"));
}
