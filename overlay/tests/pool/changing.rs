//! Pool files that change under running nodes, and nodes that leave in good order.

use floodway_overlay::{Event, Leftovers, Pin, Roster, SiteState};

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

fn without_the_site() -> Roster {
    Roster { sites: [].into(), ..roster(3) }
}

/// What `name` finds left over, once it has asked the others as a node does.
fn leftovers(network: &Network, name: &str) -> Option<Leftovers> {
    let mut leftovers = network.member(name).leftovers()?;
    for node in Vec::from_iter(leftovers.to_ask().cloned()) {
        let roster = network.member(node.as_str()).roster();
        leftovers.handle_sites(&node, |site| roster.sites.contains_key(site));
    }
    Some(leftovers)
}

/// Says whether anything was dropped.
fn drop_leftovers(network: &mut Network, name: &str, leftovers: Option<Leftovers>) -> bool {
    leftovers
        .is_some_and(|it| !network.act(name, |node, now| node.drop_leftovers(now, it)).is_empty())
}

fn tidy(network: &mut Network, name: &str) -> bool {
    let leftovers = leftovers(network, name);
    drop_leftovers(network, name, leftovers)
}

fn pinned_in_a_crowd() -> Network {
    let mut network = under_a_crowd(0);
    network.act("p0", |member, now| member.pin(now, site(), Pin::Diverted));
    network.host("p0").rate = 0.0;
    network.run(seconds(0.1));
    network
}

#[test]
fn a_removed_site_returns_neither_pinned_nor_diverted_even_at_a_node_that_was_away() {
    let mut network = pinned_in_a_crowd();
    network.crash("p2");
    network.until(seconds(10.0), Network::is_settled);
    for name in ["p0", "home", "p1", "ns"] {
        reload(&mut network, name, without_the_site());
        assert_eq!(tidy(&mut network, name), name == "ns", "only the last to reload may");
    }
    reload(&mut network, "ns p1 p0 home", roster(3));
    network.start("p2");
    network.until(seconds(2.0), |network| {
        network.running().all(|member| member.state(&site()) == SiteState::Direct)
    });
}

#[test]
fn nodes_with_a_wrong_roster_drop_no_pin_though_they_are_cut_off_from_the_rest() {
    let mut network = pinned_in_a_crowd();
    reload(&mut network, "p0 p1", without_the_site());
    assert!(!tidy(&mut network, "p0"));
    let unasked = network.member("p0").leftovers();
    assert!(!drop_leftovers(&mut network, "p0", unasked));
    ["p0", "p1"].into_iter().for_each(|name| network.host(name).side = 1);
    network.until(seconds(15.0), Network::is_settled);
    assert!(!tidy(&mut network, "p0"));
}

#[test]
fn a_pin_that_is_set_while_the_nodes_are_asked_stays() {
    let mut network = pinned_in_a_crowd();
    reload(&mut network, "p0 p1 p2 ns home", without_the_site());
    let leftovers = leftovers(&network, "p0");
    reload(&mut network, "p1", roster(3));
    network.act("p1", |member, now| member.pin(now, site(), Pin::Direct));
    network.run(seconds(0.1));
    drop_leftovers(&mut network, "p0", leftovers);
    assert_eq!(network.member("p0").pin_of(&site()), Pin::Direct);
}
