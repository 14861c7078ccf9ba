//! An operator's pin overrides the monitor until it is taken out.

use floodway_overlay::{Event, Pin};

use crate::diverting::{ALL, all_say, answers};
use crate::network::Network;
use crate::{pool, roster, seconds, site};

fn pin(network: &mut Network, node: &str, pin: Pin) {
    network.act(node, |member, now| member.pin(now, site(), pin));
    network.run(seconds(0.1));
}

/// Whose records diverted or released the site, as the DNS node heard it.
fn flippers(network: &Network) -> Vec<&str> {
    let flippers = network.events("ns").iter().filter_map(|event| match event {
        Event::State { flipped_by, .. } => Some(flipped_by.as_ref()?.as_str()),
        _ => None,
    });
    flippers.collect()
}

#[test]
fn a_site_pinned_direct_diverts_the_moment_that_the_pin_is_out() {
    let mut network = pool(0, roster(3));
    pin(&mut network, "p0", Pin::Direct);
    network.host("home").rate = 1000.0;
    network.throughout(seconds(5.0), all_say("direct"));
    pin(&mut network, "p1", Pin::Auto);
    assert!(all_say("rate")(&network) && answers(ALL)(&network));
    assert_eq!(flippers(&network), ["p1"]);
}

#[test]
fn pinning_a_diverted_site_flips_nothing_and_outlasts_the_crowd() {
    let mut network = pool(0, roster(3));
    network.host("home").rate = 1000.0;
    network.until(seconds(1.0), answers(ALL));
    network.host("home").rate = 0.0;
    pin(&mut network, "p0", Pin::Diverted);
    network.throughout(seconds(60.0), all_say("pinned"));
    pin(&mut network, "p1", Pin::Auto);
    assert_eq!(network.answer("ns"), "direct");
    assert_eq!(flippers(&network), ["home", "p1"]);
}

#[test]
fn a_pin_reaches_a_node_that_was_away_and_survives_a_restart_of_all() {
    let mut network = pool(0, roster(3));
    network.crash("ns");
    pin(&mut network, "p0", Pin::Diverted);
    network.names().iter().for_each(|name| network.start(name));
    network.until(seconds(1.0), answers(ALL));
    network.throughout(seconds(60.0), all_say("pinned"));
}

#[test]
fn a_site_with_no_monitor_can_be_pinned_direct() {
    let mut roster = roster(3);
    roster.sites.insert(site(), None);
    let mut network = pool(0, roster);
    pin(&mut network, "p0", Pin::Direct);
    assert_eq!(network.answer("ns"), "direct");
}
