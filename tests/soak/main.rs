//! Ten real nodes under a crowd, in namespaces of their own, while nodes, links and the origin
//! fail.
//!
//! First `faults`, an `operator` and a rush for the `waiting_room` run side by side on one `world`.
//! Then come rounds of `restarts`. A `crowd` visits throughout. `results`, `origin`, `leaks` and
//! `nodes` then each report the promises that were broken.
//!
//! `SOAK_SECONDS` says for how long, `SOAK_RATE` how many visits a second, `SOAK_SEED` picks the
//! faults, and `FLOODWAY` names another binary than the one that Cargo has built for the tests.

#![allow(clippy::unwrap_used, reason = "a panic here fails a test, as it should")]

mod client;
#[path = "../common/mod.rs"]
mod common;
mod condition;
mod crowd;
mod faults;
mod leaks;
mod nodes;
mod operator;
mod origin;
mod pages;
mod resolver;
mod restarts;
mod results;
mod versions;
mod visitor;
mod waiting_room;
mod world;

use std::time::{Duration, Instant};
use std::{env, thread};

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use crate::common::namespaces;
use crate::crowd::{Crowd, Stage};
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
    let mut crowd = Crowd::new(&world, setting("SOAK_RATE", 80) as u32, rng(3));
    faults::read_from_parity(&world);
    crowd.warm_up();
    let (start, span) = (Instant::now(), Duration::from_secs(seconds));

    // The restarts come last, so that a leak has two thirds of the run to show.
    let end = start + span * 2 / 3;
    let usage = crowd.during(Stage::Faults, || {
        thread::scope(|scope| {
            scope.spawn(|| faults::run_node_faults(&world, end, rng(0)));
            scope.spawn(|| faults::run_link_faults(&world, end, rng(1)));
            scope.spawn(|| operator::run(&world, end, rng(2)));
            scope.spawn(|| waiting_room::run(&world, end));
            ResourceUsage::follow(&world, end)
        })
    });
    restarts::run(&world, &mut crowd, start + span, rng(4));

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
