//! Coordinates, and the choices that follow from them.

use std::collections::BTreeSet;

use floodway_overlay::event::{Event, TaskDecision};
use floodway_overlay::handover::Task;
use floodway_overlay::names::{NodeId, ObjectId, ObjectRef};
use floodway_overlay::placement::rank;
use floodway_overlay::protocol::divert::Pin;
use floodway_overlay::roster::{Role, SearchScope};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::driver::{Pool, id};
use crate::{roster, seconds, site};

const REGIONS: [(&str, f64); 3] = [("east", 0.0), ("middle", 30.0), ("west", 100.0)];

/// Proxies `p0` to `p8` are three to a region, on a line. The others are off to one side.
fn three_regions(seed: u64) -> Pool {
    let mut roster = roster(9);
    let proxies = Vec::from_iter((0..9).map(|n| (id(&format!("p{n}")), REGIONS[n / 3])));
    roster.regions.extend(
        proxies.iter().map(|(node, (name, _))| (node.clone(), name.parse().expect("a name"))),
    );
    roster.visitor_regions = roster.regions.values().cloned().collect();
    roster.slots.insert(id("p0"), 1);
    roster.search = SearchScope { fanout: 2, hops: 1 };
    let mut pool = Pool::new(seed, roster);
    pool.set_delay(0..=1);
    proxies.iter().for_each(|(node, (_, x))| pool.set_position(node.as_str(), [*x, 0.0, 0.0]));
    ["home", "ns"].iter().for_each(|name| pool.set_position(name, [50.0, 40.0, 0.0]));
    pool.names().iter().for_each(|name| pool.start(name));
    pool.call("ns", |member, now| member.set_pin(now, site(), Pin::Diverted));
    pool.run(seconds(40.0));
    pool
}

fn answer_for(pool: &Pool, region: &str) -> String {
    let latest = pool.events("ns").iter().rev().find_map(|event| match event {
        Event::Answer { by_region, .. } => Some(by_region),
        _ => None,
    });
    let proxies = latest.and_then(|by_region| by_region.get(region)).into_iter().flatten();
    Vec::from_iter(proxies.map(NodeId::as_str)).join(" ")
}

#[test]
fn within_a_minute_coordinates_predict_round_trips_even_between_other_nodes() {
    for seed in 0..4 {
        let (mut pool, mut rng) = (Pool::new(seed, roster(18)), ChaCha8Rng::seed_from_u64(seed));
        pool.set_delay(0..=2);
        for name in pool.names() {
            pool.set_position(&name, [100.0, 100.0, 10.0].map(|most| rng.random_range(0.0..most)));
            pool.start(&name);
        }
        pool.run(seconds(60.0));
        let (nodes, viewer) = (Vec::from_iter(pool.roster.nodes.keys()), pool.member("ns"));
        let pairs =
            nodes.iter().flat_map(|a| nodes.iter().filter(move |b| a < *b).map(move |b| (a, b)));
        let mut errors = Vec::from_iter(pairs.map(|(a, b)| {
            let predicted =
                viewer.coordinates().of(a).unwrap().distance(viewer.coordinates().of(b).unwrap());
            (predicted.div_duration_f64(pool.distance(a, b) * 2) - 1.0).abs()
        }));
        errors.sort_by(f64::total_cmp);
        let [median, ninth_decile] = [5, 9].map(|tenths| errors[errors.len() * tenths / 10]);
        println!("seed {seed}: errors of {median:.3} and {ninth_decile:.3}");
        assert!(median < 0.05 && ninth_decile < 0.2, "seed {seed}: {median}, {ninth_decile}");
    }
}

#[test]
fn a_search_and_a_hand_over_stay_in_the_region() {
    let (mut pool, object) = (three_regions(1), ObjectId::of("/"));
    let proxies = Vec::from_iter(pool.roster.with(Role::Proxy).cloned());
    proxies.iter().for_each(|node| _ = pool.host(node.as_str()).copies.replace(object));
    let task = Task::Movable {
        object: ObjectRef { url: "/".into(), coding: 0 },
        redirect_targets: proxies.into(),
    };
    (0..4).for_each(|_| _ = pool.call("p0", |member, now| member.queue_task(now, Task::Fixed)));
    for _ in 0..20 {
        pool.call("p0", |member, now| {
            (member.search(now, object), member.queue_task(now, task.clone()))
        });
        pool.run(seconds(5.0));
    }
    let chosen = pool.events("p0").iter().filter_map(|event| match event {
        Event::Searched { holder, .. } => Some(("search", holder.as_ref()?.as_str())),
        Event::Task { decision: TaskDecision::HandOver(taker), .. } => {
            Some(("task", taker.as_str()))
        }
        _ => None,
    });
    let near = [("search", "p1"), ("search", "p2"), ("task", "p1"), ("task", "p2")];
    assert_eq!(BTreeSet::from_iter(chosen), near.into());
}

#[test]
fn the_misses_of_a_region_leave_it_by_one_proxy_and_reach_the_home() {
    for seed in 0..4 {
        let pool = three_regions(seed);
        let proxies = Vec::from_iter(pool.roster.with(Role::Proxy).cloned());
        let region = |node: &NodeId| &pool.roster.regions[node];
        for object in 0..50 {
            let (ranked, mut leaving) =
                (rank(ObjectId::of(&object.to_string()), &proxies), Vec::new());
            for (index, node) in ranked.iter().enumerate().skip(1) {
                let next = pool
                    .member(node.as_str())
                    .coordinates()
                    .next_hop(&ranked[..index])
                    .expect("a hop");
                leaving.extend((region(&next) != region(node)).then(|| region(node)));
            }
            leaving.sort();
            let others = pool.roster.visitor_regions.iter().filter(|it| *it != region(&ranked[0]));
            assert_eq!(leaving, Vec::from_iter(others), "seed {seed}, object {object}");
        }
    }
}

#[test]
fn demand_is_credited_to_the_neighbours_alone() {
    let (mut pool, wanted) = (three_regions(1), ObjectRef { url: "/".into(), coding: 0 });
    pool.call("p0", |member, _| member.credit(&wanted, 3, &id("p1")));
    pool.run(seconds(1.0));
    let is_credited = |name: &String| pool.events(name).contains(&Event::Credit(wanted.clone(), 3));
    assert_eq!(Vec::from_iter(pool.names().into_iter().filter(is_credited)), ["p2"]);
}

#[test]
fn a_dead_region_is_served_by_the_nearest_others_until_it_is_back() {
    let mut pool = three_regions(1);
    assert_eq!(answer_for(&pool, "west"), "p6 p7 p8");
    ["p6", "p7", "p8"].iter().for_each(|name| pool.crash(name));
    pool.until(seconds(6.0), |pool| answer_for(pool, "west") == "p3 p4 p5");
    pool.start("p7");
    pool.until(seconds(2.0), |pool| answer_for(pool, "west") == "p7");
}

#[test]
fn an_overloaded_region_gains_the_nearest_others_and_keeps_them_until_its_crowd_has_gone() {
    let mut pool = three_regions(1);
    let load = |pool: &mut Pool, rate, is_cpu_saturated| {
        for name in ["p0", "p1", "p2"] {
            (pool.host(name).rate, pool.host(name).is_cpu_saturated) = (rate, is_cpu_saturated);
        }
    };
    let east_is = |nodes: &'static str| move |pool: &Pool| answer_for(pool, "east") == nodes;
    pool.host("p0").is_cpu_saturated = true;
    pool.until(seconds(6.0), east_is("p1 p2"));

    load(&mut pool, 900.0, true);
    pool.until(seconds(6.0), east_is("p0 p1 p2 p3 p4 p5"));
    // The crowd is 3,000 a second. Five can carry it with ease, and four could not.
    load(&mut pool, 500.0, false);
    pool.until(seconds(40.0), east_is("p0 p1 p2 p3 p4"));
    load(&mut pool, 600.0, false);
    pool.throughout(seconds(90.0), east_is("p0 p1 p2 p3 p4"));
    assert_eq!(answer_for(&pool, "middle"), "p3 p4 p5");

    load(&mut pool, 100.0, false);
    pool.throughout(seconds(25.0), east_is("p0 p1 p2 p3 p4"));
    pool.until(seconds(10.0), east_is("p0 p1 p2"));
}

#[test]
fn a_region_that_stays_overloaded_gains_one_more_with_each_ttl() {
    let mut pool = three_regions(1);
    ["p1", "p2"].iter().for_each(|name| pool.crash(name));
    pool.host("p0").is_cpu_saturated = true;
    pool.until(seconds(8.0), |pool| answer_for(pool, "east") == "p0 p3");
    pool.throughout(seconds(15.0), |pool| answer_for(pool, "east") == "p0 p3");
    pool.until(seconds(6.0), |pool| answer_for(pool, "east") == "p0 p3 p4");
}

#[test]
fn a_borrowed_proxy_that_cannot_serve_the_site_is_replaced() {
    let mut pool = three_regions(1);
    ["p1", "p2"].iter().for_each(|name| pool.crash(name));
    pool.call("p3", |member, _| member.set_uncertified([site()].into()));
    pool.host("p0").is_cpu_saturated = true;
    pool.until(seconds(8.0), |pool| answer_for(pool, "east") == "p0 p4");
}
