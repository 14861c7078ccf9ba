//! Who is up: joining, dying, stalling and being cut off.

use std::sync::Arc;
use std::time::Duration;

use floodway_overlay::Event;

use crate::network::{Network, id};
use crate::{pool, roster, seconds};

fn nobody_went_down(network: &Network, names: &[String]) -> bool {
    let is_down = |event: &Event| matches!(event, Event::Down(_));
    !names.iter().any(|name| network.events(name).iter().any(is_down))
}

#[test]
fn nodes_started_together_find_each_other_though_messages_are_lost() {
    for seed in 0..20 {
        let mut network = Network::new(seed, roster(8));
        network.loss = 0.2;
        network.names().iter().for_each(|name| network.start(name));
        network.until(seconds(1.2), Network::is_settled);
    }
}

#[test]
fn a_node_that_starts_late_is_known_to_all_at_once() {
    let mut network = Network::new(0, roster(6));
    for name in network.names().iter().rev() {
        network.start(name);
        network.until(seconds(0.1), Network::is_settled);
        network.throughout(seconds(3.3), Network::is_settled);
    }
}

#[test]
fn a_dead_node_is_down_everywhere_within_five_seconds_and_mostly_three() {
    let mut times = Vec::new();
    for (proxies, seeds) in [(1, 40), (4, 60), (20, 10)] {
        for seed in 0..seeds {
            let mut network = pool(seed, roster(proxies));
            network.loss = 0.02;
            network.crash("p0");
            times.push(network.until(seconds(5.0), Network::is_settled));
        }
    }
    times.sort();
    assert!(times[times.len() / 2] < seconds(3.0), "{times:?}");
}

#[test]
fn long_round_trips_and_one_second_stalls_kill_nobody() {
    for seed in 0..10 {
        let mut network = pool(seed, roster(5));
        network.delay = 140..=160;
        let names = network.names();
        for name in &names {
            network.stall(name, seconds(1.0));
            network.run(seconds(2.1));
        }
        names.iter().for_each(|name| network.stall(name, seconds(1.0)));
        network.run(seconds(5.0));
        assert!(nobody_went_down(&network, &names), "seed {seed}");
    }
}

#[test]
fn a_node_that_was_frozen_returns_at_once_and_takes_nobody_down() {
    for seed in 0..20 {
        let mut network = pool(seed, roster(3));
        network.stall("p0", seconds(8.0));
        network.run(seconds(7.9));
        assert!(!network.member("ns").is_up(&id("p0")));
        network.until(seconds(1.0), Network::is_settled);
        network.throughout(seconds(4.0), Network::is_settled);
        assert!(nobody_went_down(&network, &["p0".into()]), "seed {seed}");
    }
}

#[test]
fn a_restarted_node_rejoins_at_once_even_with_its_clock_set_back() {
    for seed in 0..10 {
        let mut network = pool(seed, roster(3));
        for (days_back, away) in [(0, 0.1), (0, 6.0), (1, 0.1), (2, 2.0), (3, 6.0)] {
            network.crash("p0");
            network.run(seconds(away));
            network.host("ns").events.clear();
            network.host("p0").clock_behind = Duration::from_hours(24 * days_back);
            network.start("p0");
            network.run(seconds(0.3));
            assert!(network.events("ns").contains(&Event::Up(id("p0"))), "seed {seed}");
            network.throughout(seconds(4.0), Network::is_settled);
        }
    }
}

#[test]
fn a_partition_heals_however_long_it_lasted() {
    for seed in 0..30 {
        let mut network = pool(seed, roster(5));
        let cut_off = &["p0", "p1", "ns"][..=seed as usize % 3];
        cut_off.iter().for_each(|name| network.host(name).side = 1);
        network.run(seconds(1.0 + seed as f64 * 0.3));
        cut_off.iter().for_each(|name| network.host(name).side = 0);
        network.run(seconds(3.0));
        network.throughout(seconds(4.0), Network::is_settled);
    }
}

#[test]
fn a_node_with_an_older_pool_file_neither_sees_nor_harms_a_new_node() {
    let mut network = pool(0, roster(3));
    network.roster = Arc::new(roster(2));
    network.start("p0");
    network.run(seconds(20.0));
    assert!(!network.member("p0").is_up(&id("p2")));
    assert!(nobody_went_down(&network, &network.names()));
}

#[test]
fn a_proxy_sends_no_more_in_a_pool_of_a_hundred_than_in_one_of_ten() {
    let [ten, hundred] = [8, 98].map(|proxies| {
        let mut network = pool(0, roster(proxies));
        network.run(seconds(2.0));
        network.host("p0").bytes_sent = 0;
        network.run(seconds(5.0));
        network.host("p0").bytes_sent as f64
    });
    assert!(hundred < ten * 1.25, "{ten} bytes, then {hundred}");
}

#[test]
fn a_watched_peer_is_silent_when_it_freezes_and_not_while_it_answers() {
    let mut network = pool(0, roster(3));
    let silent = |network: &Network| network.events("p0").contains(&Event::Silent(id("p1")));
    network.delay = 150..=150;
    network.act("p0", |member, now| member.watch(now, &id("p1")));
    network.throughout(seconds(30.0), |network| !silent(network));
    network.stall("p1", seconds(1.5));
    network.until(seconds(1.4), silent);
    network.until(seconds(1.0), |network| !network.member("p0").is_silent(&id("p1")));
}

#[test]
fn one_seed_gives_one_history() {
    let [first, second] = [7, 7].map(|seed| {
        let mut network = pool(seed, roster(4));
        network.loss = 0.4;
        network.run(seconds(20.0));
        (network.events("ns").to_vec(), network.host("ns").bytes_sent)
    });
    assert_eq!(first, second);
}
