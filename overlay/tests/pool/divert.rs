//! What DNS answers as crowds come and go and nodes fail.

use floodway_overlay::event::Event;
use floodway_overlay::names::ObjectRef;
use floodway_overlay::protocol::divert::SiteState;
use floodway_overlay::protocol::reports::{PublicPort, UnfitReason};

use crate::driver::{Pool, id};
use crate::{roster, seconds, site};

pub(crate) const ALL: &str = "p0 p1 p2";

pub(crate) fn answers(expected: &str) -> impl Fn(&Pool) -> bool {
    move |pool| pool.answer("ns") == expected
}

/// `expected` is the name of a reason, or `direct`.
pub(crate) fn all_say(expected: &str) -> impl Fn(&Pool) -> bool {
    move |pool| {
        pool.running().all(|member| match member.site_state(&site()) {
            SiteState::Direct => expected == "direct",
            SiteState::Diverted(reason) => expected == reason.name,
        })
    }
}

fn load_proxies(pool: &mut Pool, each: f64) {
    ALL.split(' ').for_each(|name| pool.host(name).rate = each);
}

/// A crowd has hit the shield and moved to the proxies.
fn diverted(seed: u64) -> Pool {
    let mut pool = Pool::settled(seed, roster(3));
    pool.host("home").rate = 1000.0;
    pool.until(seconds(0.4), answers(ALL));
    pool.host("home").rate = 0.0;
    load_proxies(&mut pool, 10.0);
    pool
}

#[test]
fn a_crowd_is_held_while_the_pool_sees_it_and_the_site_returns_to_direct_after() {
    for seed in 0..5 {
        let mut pool = diverted(seed);
        (pool.network().loss, pool.network().duplicates) = (0.02, 0.1);
        pool.throughout(seconds(30.0), answers(ALL));
        assert!(pool.running().all(|member| (member.request_rate(&site()) - 30.0).abs() < 1.0));
        load_proxies(&mut pool, 0.0);
        pool.throughout(seconds(3.0), answers(ALL));
        pool.until(seconds(7.0), all_say("direct"));
        assert_eq!(pool.answer("ns"), "direct");
    }
}

#[test]
fn traffic_at_the_proxies_counts_towards_the_trigger_at_its_true_rate() {
    for seed in 0..5 {
        let mut pool = Pool::settled(seed, roster(3));
        (pool.network().loss, pool.network().duplicates) = (0.05, 0.2);
        load_proxies(&mut pool, 30.0);
        pool.throughout(seconds(30.0), answers("direct"));
        pool.network().loss = 0.0;
        load_proxies(&mut pool, 37.0);
        pool.until(seconds(3.5), answers(ALL));
    }
}

#[test]
fn a_dead_proxy_leaves_the_answer_within_five_seconds_and_returns_at_once() {
    for seed in 0..40 {
        let mut pool = diverted(seed);
        pool.crash("p1");
        pool.until(seconds(5.0), answers("p0 p2"));
        pool.start("p1");
        pool.until(seconds(0.3), answers(ALL));
    }
}

#[test]
fn a_live_proxy_leaves_the_answer_when_its_reports_stop() {
    let mut pool = diverted(0);
    let mut without_ns = roster(3);
    without_ns.nodes.remove("ns");
    pool.roster = without_ns.into();
    pool.start("p1");
    pool.until(seconds(4.5), answers("p0 p2"));
}

#[test]
fn with_no_live_proxy_the_answer_is_direct() {
    let mut pool = diverted(0);
    ALL.split(' ').for_each(|name| pool.crash(name));
    pool.until(seconds(5.0), answers("direct"));
}

#[test]
fn a_site_with_no_monitor_is_always_diverted() {
    let mut roster = roster(3);
    roster.sites.insert(site(), None);
    Pool::settled(0, roster).throughout(seconds(30.0), answers(ALL));
}

#[test]
fn a_silent_monitor_changes_nothing_while_the_site_answers() {
    let mut pool = Pool::settled(0, roster(3));
    pool.crash("home");
    pool.throughout(seconds(24.0), answers("direct"));
    let probes = pool.events("ns").iter().filter(|event| **event == Event::ProbeDirect(site()));
    assert_eq!(probes.count(), 11);
}

#[test]
fn a_site_that_does_not_answer_is_diverted_by_dns_and_returned_to_direct_slowly_by_its_monitor() {
    for seed in 0..10 {
        let mut pool = Pool::settled(seed, roster(3));
        pool.run(seconds(5.0));
        pool.direct_answers = false;
        pool.crash("home");
        pool.until(seconds(5.0), all_say("silent"));
        pool.throughout(seconds(15.0), answers(ALL));
        pool.start("home");
        pool.throughout(seconds(10.0), answers(ALL));
        pool.until(seconds(0.5), answers("direct"));
    }
}

#[test]
fn a_starting_dns_node_gives_the_monitor_five_seconds() {
    let mut pool = Pool::new(0, roster(3));
    pool.direct_answers = false;
    ["ns", "p0"].iter().for_each(|name| pool.start(name));
    pool.throughout(seconds(4.9), answers("direct"));
    pool.until(seconds(0.5), answers("p0"));
}

#[test]
fn a_dns_node_that_is_cut_off_diverts_nothing() {
    for seed in 0..20 {
        let mut pool = Pool::settled(seed, roster(3));
        pool.run(seconds(5.0));
        pool.direct_answers = false;
        pool.set_side("ns", 1);
        pool.run(seconds(10.0));
        pool.set_side("ns", 0);
        pool.throughout(seconds(5.0), all_say("direct"));
    }
}

#[test]
fn a_restart_of_the_whole_pool_forgets_no_diversion() {
    let mut pool = diverted(0);
    pool.run(seconds(9.0));
    load_proxies(&mut pool, 0.0);
    pool.host("ns").disk.clear();
    pool.names().iter().for_each(|name| pool.start(name));
    pool.until(seconds(0.3), answers(ALL));
    pool.throughout(seconds(9.5), answers(ALL));
    pool.until(seconds(1.0), answers("direct"));
}

#[test]
fn a_node_that_missed_a_record_is_repaired() {
    for seed in 0..10 {
        let mut pool = Pool::settled(seed, roster(3));
        pool.set_side("ns", 1);
        pool.host("home").rate = 1000.0;
        pool.run(seconds(0.5));
        assert_eq!(pool.answer("ns"), "direct");
        pool.set_side("ns", 0);
        pool.until(seconds(1.2), answers(ALL));
    }
}

#[test]
fn a_push_reaches_every_proxy_whole_and_nobody_else() {
    let mut pool = Pool::settled(0, roster(3));
    let url = |n| format!("http://example.org/{n}/{}", "x".repeat(1000));
    let wanted: Vec<_> = (0..100).map(|n| ObjectRef { url: url(n), coding: 1 }).collect();
    pool.call("p0", |member, _| member.push(&wanted));
    pool.run(seconds(0.1));
    let pushed = |name| {
        let sizes = pool.events(name).iter().map(|event| match event {
            Event::Fetch(objects) => objects.len(),
            _ => 0,
        });
        sizes.sum::<usize>()
    };
    assert_eq!(["p0", "p1", "p2", "ns", "home"].map(pushed), [100, 100, 100, 0, 0]);
}

#[test]
fn dns_spares_overloaded_proxies_while_the_others_can_carry_them() {
    let mut roster = roster(4);
    roster.sites.insert(site(), None);
    roster.families[1] = [id("p3")].into();
    for (saturated, answer) in [
        (&["p0"][..], "p1 p2 p3"),
        (&["p0", "p1"], "p2 p3"),
        (&["p0", "p1", "p2"], "p0 p1 p2 p3"),
        // The only proxy with IPv6.
        (&["p3"], "p0 p1 p2 p3"),
    ] {
        let mut pool = Pool::settled(0, roster.clone());
        saturated.iter().for_each(|node| pool.host(node).is_cpu_saturated = true);
        pool.throughout(seconds(2.0), |pool| pool.answer("ns") == "p0 p1 p2 p3");
        pool.run(seconds(3.0));
        pool.throughout(seconds(10.0), |pool| pool.answer("ns") == answer);
        saturated.iter().for_each(|node| pool.host(node).is_cpu_saturated = false);
        pool.until(seconds(8.0), |pool| pool.answer("ns") == "p0 p1 p2 p3");
    }
}

#[test]
fn a_proxy_is_left_out_while_nobody_can_connect_to_a_port_that_the_site_needs() {
    for (is_secure, port, answer) in [
        (false, PublicPort::Http, "p0 p2"),
        (false, PublicPort::Https, ALL),
        (true, PublicPort::Https, "p0 p2"),
    ] {
        let mut roster = roster(3);
        roster.sites.insert(site(), None);
        roster.secure.extend(is_secure.then(site));
        let mut pool = Pool::settled(0, roster);
        pool.call("ns", |member, _| member.report_port_check(&id("p1"), port, false));
        pool.run(seconds(1.5));
        assert_eq!(pool.answer("ns"), answer);

        pool.call("home", |member, _| member.report_port_check(&id("p1"), port, true));
        pool.call("ns", |member, _| member.report_port_check(&id("p1"), port, false));
        pool.until(seconds(1.5), answers(ALL));
    }
}

#[test]
fn a_proxy_with_no_good_certificate_is_left_out_and_everyone_knows_why() {
    let mut pool = diverted(0);
    pool.call("p1", |member, _| member.set_uncertified([site()].into()));
    pool.until(seconds(1.5), answers("p0 p2"));
    pool.run(seconds(1.0));
    let p1 = id("p1");
    assert!(
        pool.running()
            .all(|member| member.unfit_sites(&p1).eq([(&site(), &UnfitReason::Certificate)]))
    );
}

#[test]
fn a_name_server_that_hears_no_proxy_still_has_an_answer_for_a_site_with_no_address() {
    let sites = [(crate::site(), None)].into();
    let addressless = [crate::site()].into();
    let mut pool =
        Pool::settled(0, floodway_overlay::roster::Roster { sites, addressless, ..roster(3) });
    pool.crash("p2");
    pool.until(seconds(6.0), |pool| pool.answer("ns") == "p0 p1");
    pool.set_side("ns", 1);
    pool.throughout(seconds(10.0), |pool| pool.answer("ns") != "direct");
    assert_eq!(pool.answer("ns"), "p0 p1 p2");
}

#[test]
fn the_first_answer_of_a_starting_name_server_has_every_live_proxy() {
    for (dead, expected) in [(None, "p0 p1 p2"), (Some("p1"), "p0 p2")] {
        let sites = [(crate::site(), None)].into();
        let mut pool = Pool::settled(0, floodway_overlay::roster::Roster { sites, ..roster(3) });
        dead.into_iter().for_each(|dead| pool.crash(dead));
        pool.start("ns");
        while pool.answer("ns") == "direct" {
            pool.step(pool.now() + seconds(1.0));
        }
        assert_eq!(pool.answer("ns"), expected);
    }
}
