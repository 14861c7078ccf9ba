//! Who is up: joining, dying, stalling and being cut off.

use std::sync::Arc;
use std::time::Duration;

use floodway_overlay::event::Event;

use crate::driver::{Pool, id};
use crate::{roster, seconds};

fn nobody_went_down(pool: &Pool, names: &[String]) -> bool {
    let is_down = |event: &Event| matches!(event, Event::Down(_));
    !names.iter().any(|name| pool.events(name).iter().any(is_down))
}

#[test]
fn nodes_started_together_find_each_other_though_messages_are_lost() {
    for seed in 0..20 {
        let mut pool = Pool::new(seed, roster(8));
        pool.network().loss = 0.2;
        pool.names().iter().for_each(|name| pool.start(name));
        pool.until(seconds(1.2), Pool::is_settled);
    }
}

#[test]
fn a_node_that_starts_late_is_known_to_all_at_once() {
    let mut pool = Pool::new(0, roster(6));
    for name in pool.names().iter().rev() {
        pool.start(name);
        pool.until(seconds(0.1), Pool::is_settled);
        pool.throughout(seconds(3.3), Pool::is_settled);
    }
}

#[test]
fn a_dead_node_is_down_everywhere_within_five_seconds_and_mostly_three() {
    let mut times = Vec::new();
    for (proxies, seeds) in [(1, 40), (4, 60), (20, 10)] {
        for seed in 0..seeds {
            let mut pool = Pool::settled(seed, roster(proxies));
            pool.network().loss = 0.02;
            pool.crash("p0");
            times.push(pool.until(seconds(5.0), Pool::is_settled));
        }
    }
    times.sort();
    assert!(times[times.len() / 2] < seconds(3.0), "{times:?}");
}

#[test]
fn long_round_trips_and_one_second_stalls_kill_nobody() {
    for seed in 0..10 {
        let mut pool = Pool::settled(seed, roster(5));
        pool.set_delay(140..=160);
        let names = pool.names();
        for name in &names {
            pool.stall(name, seconds(1.0));
            pool.run(seconds(2.1));
        }
        names.iter().for_each(|name| pool.stall(name, seconds(1.0)));
        pool.run(seconds(5.0));
        assert!(nobody_went_down(&pool, &names), "seed {seed}");
    }
}

#[test]
fn a_node_that_was_frozen_returns_at_once_and_takes_nobody_down() {
    for seed in 0..20 {
        let mut pool = Pool::settled(seed, roster(3));
        pool.stall("p0", seconds(8.0));
        pool.run(seconds(7.9));
        assert!(!pool.member("ns").is_up(&id("p0")));
        pool.until(seconds(1.0), Pool::is_settled);
        pool.throughout(seconds(4.0), Pool::is_settled);
        assert!(nobody_went_down(&pool, &["p0".into()]), "seed {seed}");
    }
}

#[test]
fn a_restarted_node_rejoins_at_once_even_with_its_clock_set_back() {
    for seed in 0..10 {
        let mut pool = Pool::settled(seed, roster(3));
        for (days_back, away) in [(0, 0.1), (0, 6.0), (1, 0.1), (2, 2.0), (3, 6.0)] {
            pool.crash("p0");
            pool.run(seconds(away));
            pool.host("ns").events.clear();
            pool.host("p0").clock_behind = Duration::from_hours(24 * days_back);
            pool.start("p0");
            pool.run(seconds(0.3));
            assert!(pool.events("ns").contains(&Event::Up(id("p0"))), "seed {seed}");
            pool.throughout(seconds(4.0), Pool::is_settled);
        }
    }
}

#[test]
fn a_partition_heals_however_long_it_lasted() {
    for seed in 0..30 {
        let mut pool = Pool::settled(seed, roster(5));
        let cut_off = &["p0", "p1", "ns"][..=seed as usize % 3];
        cut_off.iter().for_each(|name| pool.set_side(name, 1));
        pool.run(seconds(1.0 + seed as f64 * 0.3));
        cut_off.iter().for_each(|name| pool.set_side(name, 0));
        pool.run(seconds(3.0));
        pool.throughout(seconds(4.0), Pool::is_settled);
    }
}

#[test]
fn a_node_with_an_older_pool_file_neither_sees_nor_harms_a_new_node() {
    let mut pool = Pool::settled(0, roster(3));
    pool.roster = Arc::new(roster(2));
    pool.start("p0");
    pool.run(seconds(20.0));
    assert!(!pool.member("p0").is_up(&id("p2")));
    assert!(nobody_went_down(&pool, &pool.names()));
}

#[test]
fn a_proxy_sends_no_more_in_a_pool_of_a_hundred_than_in_one_of_ten() {
    let [ten, hundred] = [8, 98].map(|proxies| {
        let mut pool = Pool::settled(0, roster(proxies));
        pool.run(seconds(2.0));
        pool.host("p0").bytes_sent = 0;
        pool.run(seconds(5.0));
        pool.host("p0").bytes_sent as f64
    });
    assert!(hundred < ten * 1.25, "{ten} bytes, then {hundred}");
}

#[test]
fn a_watched_node_is_silent_when_it_freezes_and_not_while_it_answers() {
    let mut pool = Pool::settled(0, roster(3));
    let silent = |pool: &Pool| pool.events("p0").contains(&Event::Unresponsive(id("p1")));
    pool.set_delay(150..=150);
    pool.call("p0", |member, now| member.watch(now, &id("p1")));
    pool.throughout(seconds(30.0), |pool| !silent(pool));
    pool.stall("p1", seconds(1.5));
    pool.until(seconds(1.4), silent);
    pool.until(seconds(1.0), |pool| !pool.member("p0").is_unresponsive(&id("p1")));
}

#[test]
fn one_seed_gives_one_history() {
    let [first, second] = [7, 7].map(|seed| {
        let mut pool = Pool::settled(seed, roster(4));
        pool.network().loss = 0.4;
        pool.run(seconds(20.0));
        (pool.events("ns").to_vec(), pool.host("ns").bytes_sent)
    });
    assert_eq!(first, second);
}
