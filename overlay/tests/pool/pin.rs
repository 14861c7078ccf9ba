//! An operator's pin overrides the monitor until the pin is removed.

use floodway_overlay::event::Event;
use floodway_overlay::protocol::divert::Pin;

use crate::divert::{ALL, all_say, answers};
use crate::driver::Pool;
use crate::{roster, seconds, site};

fn pin(pool: &mut Pool, node: &str, pin: Pin) {
    pool.call(node, |member, now| member.set_pin(now, site(), pin));
    pool.run(seconds(0.1));
}

/// The nodes whose records diverted the site or returned it to direct, as the DNS node saw them.
fn authors(pool: &Pool) -> Vec<&str> {
    let authors = pool.events("ns").iter().filter_map(|event| match event {
        Event::State { changed_by, .. } => Some(changed_by.as_ref()?.as_str()),
        _ => None,
    });
    authors.collect()
}

#[test]
fn a_site_pinned_direct_diverts_the_moment_that_the_pin_is_removed() {
    let mut pool = Pool::settled(0, roster(3));
    pin(&mut pool, "p0", Pin::Direct);
    pool.host("home").rate = 1000.0;
    pool.throughout(seconds(5.0), all_say("direct"));
    pin(&mut pool, "p1", Pin::Auto);
    assert!(all_say("rate")(&pool) && answers(ALL)(&pool));
    assert_eq!(authors(&pool), ["p1"]);
}

#[test]
fn pinning_a_diverted_site_changes_no_answer_and_outlasts_the_crowd() {
    let mut pool = Pool::settled(0, roster(3));
    pool.host("home").rate = 1000.0;
    pool.until(seconds(1.0), answers(ALL));
    pool.host("home").rate = 0.0;
    pin(&mut pool, "p0", Pin::Diverted);
    pool.throughout(seconds(60.0), all_say("pinned"));
    pin(&mut pool, "p1", Pin::Auto);
    assert_eq!(pool.answer("ns"), "direct");
    assert_eq!(authors(&pool), ["home", "p1"]);
}

#[test]
fn a_pin_reaches_a_node_that_was_away_and_survives_a_restart_of_all() {
    let mut pool = Pool::settled(0, roster(3));
    pool.crash("ns");
    pin(&mut pool, "p0", Pin::Diverted);
    pool.names().iter().for_each(|name| pool.start(name));
    pool.until(seconds(1.0), answers(ALL));
    pool.throughout(seconds(60.0), all_say("pinned"));
}

#[test]
fn a_site_with_no_monitor_can_be_pinned_direct() {
    let mut roster = roster(3);
    roster.sites.insert(site(), None);
    let mut pool = Pool::settled(0, roster);
    pin(&mut pool, "p0", Pin::Direct);
    assert_eq!(pool.answer("ns"), "direct");
}
