//! Pool files that change under running nodes, and nodes that leave cleanly.

use floodway_overlay::divert::OrphanedRecords;
use floodway_overlay::event::Event;
use floodway_overlay::protocol::divert::{Pin, SiteState};
use floodway_overlay::roster::Roster;

use crate::divert::{ALL, all_say, answers};
use crate::driver::Pool;
use crate::{roster, seconds, site};

/// Gives the roster to these nodes, a little while apart.
fn reload(pool: &mut Pool, names: &str, roster: Roster) {
    pool.roster = roster.into();
    for name in names.split(' ') {
        let roster = pool.roster.clone();
        pool.call(name, |member, now| member.reconfigure(now, roster));
        pool.run(seconds(0.7));
    }
}

fn under_a_crowd(seed: u64) -> Pool {
    let mut pool = Pool::settled(seed, roster(3));
    pool.host("p0").rate = 200.0;
    pool.until(seconds(3.0), answers(ALL));
    pool.host("p0").rate = 50.0;
    pool
}

#[test]
fn a_node_is_taken_out_and_put_back_one_reload_at_a_time_and_no_other_is_missed() {
    for seed in 0..10 {
        let mut pool = under_a_crowd(seed);
        reload(&mut pool, "p0 ns home p1", roster(2));
        pool.throughout(seconds(10.0), answers("p0 p1"));
        reload(&mut pool, "home p1 p0 ns", roster(3));
        pool.until(seconds(5.0), |pool| pool.is_settled() && answers(ALL)(pool));

        let is_missed = |event: &Event| matches!(event, Event::Down(node) if node.as_str() != "p2");
        assert!(!pool.events("ns").iter().any(is_missed), "seed {seed}");
    }
}

#[test]
fn new_rules_do_not_return_a_site_to_direct_in_mid_crowd() {
    let mut pool = under_a_crowd(0);
    pool.run(seconds(30.0));
    for (rate, is_direct) in [(30.0, false), (60.0, true)] {
        let mut changed = roster(3);
        changed.sites.values_mut().flatten().for_each(|rules| rules.release.rate = rate);
        reload(&mut pool, "home", changed);
        pool.throughout(seconds(9.0), answers(ALL));
        pool.run(seconds(2.0));
        assert_eq!(all_say("direct")(&pool), is_direct);
    }
}

#[test]
fn a_site_that_loses_its_monitor_is_diverted_and_one_that_is_removed_has_no_answer_left() {
    let (mut pool, mut changed) = (Pool::settled(0, roster(3)), roster(3));
    changed.sites.insert(site(), None);
    reload(&mut pool, "ns", changed.clone());
    assert_eq!(pool.answer("ns"), ALL);
    changed.sites.clear();
    reload(&mut pool, "ns", changed);
    assert_eq!(pool.answer("ns"), "direct");
}

#[test]
fn a_leaving_proxy_is_out_of_dns_at_once_and_back_when_it_restarts() {
    let mut pool = under_a_crowd(0);
    pool.call("p1", |member, now| member.leave(now));
    pool.run(seconds(0.02));
    pool.throughout(seconds(10.0), answers("p0 p2"));
    pool.start("p1");
    pool.until(seconds(0.3), answers(ALL));
}

#[test]
fn the_proxies_stand_in_for_a_shield_just_while_it_restarts_but_not_for_a_plain_monitor() {
    for (is_shield, meanwhile) in [(true, ALL), (false, "direct")] {
        let mut roster = roster(3);
        roster.shielded.extend(is_shield.then(site));
        let mut pool = Pool::settled(0, roster);
        pool.call("home", |member, now| member.leave(now));
        pool.run(seconds(0.02));
        pool.throughout(seconds(20.0), answers(meanwhile));
        pool.crash("home");
        pool.throughout(seconds(1.0), answers(meanwhile));
        pool.start("home");
        pool.until(seconds(0.3), answers("direct"));
    }
}

fn without_the_site() -> Roster {
    Roster { sites: [].into(), ..roster(3) }
}

/// The records of removed sites that `name` finds, after it has asked the other nodes for their sites.
fn find_orphans(pool: &Pool, name: &str) -> Option<OrphanedRecords> {
    let mut orphans = pool.member(name).orphaned_records()?;
    for node in Vec::from_iter(orphans.to_ask().cloned()) {
        let roster = pool.member(node.as_str()).roster();
        orphans.handle_sites(&node, |site| roster.sites.contains_key(site));
    }
    Some(orphans)
}

/// Returns whether anything was dropped.
fn drop_orphans(pool: &mut Pool, name: &str, orphans: Option<OrphanedRecords>) -> bool {
    orphans.is_some_and(|it| {
        !pool.call(name, |node, now| node.drop_orphaned_records(now, it)).is_empty()
    })
}

fn clean_up(pool: &mut Pool, name: &str) -> bool {
    let orphans = find_orphans(pool, name);
    drop_orphans(pool, name, orphans)
}

fn pinned_in_a_crowd() -> Pool {
    let mut pool = under_a_crowd(0);
    pool.call("p0", |member, now| member.set_pin(now, site(), Pin::Diverted));
    pool.host("p0").rate = 0.0;
    pool.run(seconds(0.1));
    pool
}

#[test]
fn a_removed_site_returns_neither_pinned_nor_diverted_even_at_a_node_that_was_away() {
    let mut pool = pinned_in_a_crowd();
    pool.crash("p2");
    pool.until(seconds(10.0), Pool::is_settled);
    for name in ["p0", "home", "p1", "ns"] {
        reload(&mut pool, name, without_the_site());
        assert_eq!(clean_up(&mut pool, name), name == "ns", "only the last to reload may");
    }
    reload(&mut pool, "ns p1 p0 home", roster(3));
    pool.start("p2");
    pool.until(seconds(2.0), |pool| {
        pool.running().all(|member| member.site_state(&site()) == SiteState::Direct)
    });
}

#[test]
fn nodes_with_a_wrong_roster_drop_no_pin_though_they_are_cut_off_from_the_rest() {
    let mut pool = pinned_in_a_crowd();
    reload(&mut pool, "p0 p1", without_the_site());
    assert!(!clean_up(&mut pool, "p0"));
    let unasked = pool.member("p0").orphaned_records();
    assert!(!drop_orphans(&mut pool, "p0", unasked));
    ["p0", "p1"].into_iter().for_each(|name| pool.set_side(name, 1));
    pool.until(seconds(15.0), Pool::is_settled);
    assert!(!clean_up(&mut pool, "p0"));
}

#[test]
fn a_pin_that_is_set_while_the_nodes_are_asked_stays() {
    let mut pool = pinned_in_a_crowd();
    reload(&mut pool, "p0 p1 p2 ns home", without_the_site());
    let orphans = find_orphans(&pool, "p0");
    reload(&mut pool, "p1", roster(3));
    pool.call("p1", |member, now| member.set_pin(now, site(), Pin::Direct));
    pool.run(seconds(0.1));
    drop_orphans(&mut pool, "p0", orphans);
    assert_eq!(pool.member("p0").ledger().pin(&site()), Pin::Direct);
}
