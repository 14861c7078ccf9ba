//! Pool files that change under running nodes, and nodes that leave in good order.

use floodway_overlay::{Event, Roster};

use crate::diverting::{ALL, all_say, answers};
use crate::network::Network;
use crate::{pool, roster, seconds, site};

/// Gives the roster to these nodes, a little while apart.
fn reload(network: &mut Network, names: &str, roster: Roster) {
    network.roster = roster.into();
    for name in names.split(' ') {
        let roster = network.roster.clone();
        network.act(name, |member, now| member.reconfigure(now, roster));
        network.run(seconds(0.7));
    }
}

fn under_a_crowd(seed: u64) -> Network {
    let mut network = pool(seed, roster(3));
    network.host("p0").rate = 200.0;
    network.until(seconds(3.0), answers(ALL));
    network.host("p0").rate = 50.0;
    network
}

#[test]
fn a_node_is_taken_out_and_put_back_one_reload_at_a_time_and_no_other_is_missed() {
    for seed in 0..10 {
        let mut network = under_a_crowd(seed);
        reload(&mut network, "p0 ns home p1", roster(2));
        network.throughout(seconds(10.0), answers("p0 p1"));
        reload(&mut network, "home p1 p0 ns", roster(3));
        network.until(seconds(5.0), |network| network.is_settled() && answers(ALL)(network));

        let is_missed = |event: &Event| matches!(event, Event::Down(node) if node.as_str() != "p2");
        assert!(!network.events("ns").iter().any(is_missed), "seed {seed}");
    }
}

#[test]
fn new_rules_do_not_release_a_site_in_mid_crowd() {
    let mut network = under_a_crowd(0);
    network.run(seconds(30.0));
    for (rate, is_released) in [(30.0, false), (60.0, true)] {
        let mut changed = roster(3);
        changed.sites.values_mut().flatten().for_each(|rules| rules.release.rate = rate);
        reload(&mut network, "home", changed);
        network.throughout(seconds(9.0), answers(ALL));
        network.run(seconds(2.0));
        assert_eq!(all_say("direct")(&network), is_released);
    }
}

#[test]
fn a_site_that_loses_its_monitor_is_diverted_and_one_that_is_removed_has_no_answer_left() {
    let (mut network, mut changed) = (pool(0, roster(3)), roster(3));
    changed.sites.insert(site(), None);
    reload(&mut network, "ns", changed.clone());
    assert_eq!(network.answer("ns"), ALL);
    changed.sites.clear();
    reload(&mut network, "ns", changed);
    assert_eq!(network.answer("ns"), "direct");
}

#[test]
fn a_leaving_proxy_is_out_of_dns_at_once_and_back_when_it_restarts() {
    let mut network = under_a_crowd(0);
    network.act("p1", |member, now| member.leave(now));
    network.run(seconds(0.02));
    network.throughout(seconds(10.0), answers("p0 p2"));
    network.start("p1");
    network.until(seconds(0.3), answers(ALL));
}

#[test]
fn the_proxies_stand_in_for_a_shield_just_while_it_restarts_but_not_for_a_watcher() {
    for (is_shield, meanwhile) in [(true, ALL), (false, "direct")] {
        let mut roster = roster(3);
        roster.shielded.extend(is_shield.then(site));
        let mut network = pool(0, roster);
        network.act("home", |member, now| member.leave(now));
        network.run(seconds(0.02));
        network.throughout(seconds(20.0), answers(meanwhile));
        network.crash("home");
        network.throughout(seconds(1.0), answers(meanwhile));
        network.start("home");
        network.until(seconds(0.3), answers("direct"));
    }
}
