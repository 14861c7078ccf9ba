//! One node at a time orders a site's certificate, and no more often than it must.
//!
//! Every order in these tests also checks that each live DNS node answers its challenges.

mod world;

use std::time::Duration;

use floodway_overlay::acme::{FailureKind, OrderReason};
use floodway_overlay::event::Event;

use self::world::{DAY, HOUR, LIFE, World};
use crate::driver::Pool;
use crate::site;

#[test]
fn a_pool_orders_once_however_its_messages_fare_and_then_drops_the_challenges() {
    for seed in 0..12 {
        let mut world = World::new(seed, &["example.net"]);
        (world.pool.network().loss, world.pool.network().duplicates) = (0.1, 0.1);
        world.pool.set_delay(1..=90);
        for name in ["c", "p", "b", "a"] {
            world.start(name);
            world.run(seed % 3);
        }
        world.until(60, World::is_certified);
        world.run(40);
        assert_eq!(world.signed, 1, "seed {seed}");
        assert!(world.answers.values().all(Vec::is_empty), "seed {seed}");
    }
}

#[test]
fn of_two_nodes_that_claim_at_once_only_one_goes_on() {
    for seed in 0..12 {
        let mut world = World::new(seed, &[]);
        world.start("b c p");
        // `b` may order once its grace period ends, and `a` may as soon as it starts.
        world.run(4);
        world.pool.run(Duration::from_millis(100 * seed));
        world.start("a");
        for _ in 0..45 {
            world.until(1, |world| world.open.len() <= 1);
            world.run(1);
        }
        assert_eq!(world.placed.len(), 1, "seed {seed}: {}", world.orderers());
    }
}

#[test]
fn a_node_that_starts_with_nothing_learns_the_certificate_and_orders_none() {
    for seed in 0..12 {
        let mut world = World::certified(seed, &[]);
        for name in ["a", "b", "c"] {
            world.crash(name);
            world.pool.host(name).disk.clear();
        }
        world.pool.network().loss = 0.2;
        world.start("a b c");
        world.run(15);
        assert!(world.is_certified() && world.placed.len() == 1, "seed {seed}");
    }
}

#[test]
fn the_next_node_takes_over_from_one_that_dies_in_mid_order() {
    for seed in 0..6 {
        let mut world = World::new(seed, &[]);
        world.start("a b c p");
        world.until(10, |world| !world.answers["b"].is_empty());
        world.crash("a");
        world.until(15, World::is_certified);
        world.start("a");
        world.run(10);
        assert!(world.is_certified() && world.answers.values().all(Vec::is_empty), "seed {seed}");
        assert_eq!(world.orderers(), "b", "seed {seed}");
    }
}

#[test]
fn a_node_that_restarts_in_mid_order_gives_up_its_claim() {
    let mut world = World::new(0, &[]);
    world.start("a b c p");
    world.until(10, |world| !world.answers["b"].is_empty());
    world.start("a");
    world.until(15, World::is_certified);
}

#[test]
fn a_node_that_cannot_reach_the_authority_leaves_the_next_try_to_another() {
    let mut world = World::new(0, &[]);
    world.offline = Some("a");
    world.start("a b c p");
    world.until(15, World::is_certified);
    assert_eq!(world.orderers(), "ab");
}

#[test]
fn every_node_knows_why_an_order_failed_until_none_is_needed() {
    let mut world = World::certified(0, &[]);
    world.failure = Some(FailureKind::Counted);
    world.start_with("a b c p", &["example.net"]);
    world.until(30, |world| world.knows_a_failure("p"));

    world.start_with("a b c p", &[]);
    world.run(10);
    assert!(world.is_certified() && !world.knows_a_failure("p"));
}

#[test]
fn a_dns_node_that_lacks_a_name_holds_up_validation_and_is_named() {
    let mut world = World::new(0, &[]);
    world.start("c p");
    world.start_with("a b", &["example.net"]);
    world.run(24);
    let names_c = |event: &Event| matches!(event, Event::OrderFailed { reason, .. } if reason.contains("DNS node c did not"));
    assert!(world.placed.is_empty() && world.pool.events("p").iter().any(names_c));
    world.start("c");
    world.until(10, World::is_certified);
}

#[test]
fn renewal_comes_with_a_third_of_the_life_left_whoever_is_alive() {
    let mut world = World::certified(0, &[]);
    world.skip(59 * DAY, 59 * DAY);
    world.crash("a");
    world.run(40);
    assert_eq!(world.orderers(), "a");
    world.skip(DAY, DAY);
    assert_eq!(
        (world.orderers().as_str(), world.placed[1].order.cause),
        ("ab", OrderReason::Expiring)
    );
    assert!(world.is_certified());
}

#[test]
fn failures_back_off_across_restarts_and_stay_under_five_in_any_hour() {
    let mut world = World::new(0, &[]);
    world.failure = Some(FailureKind::Counted);
    for _ in 0..10 {
        world.start("a b c p");
        world.run(15);
    }
    assert_eq!(world.orderers(), "abc");
    world.skip(2 * HOUR, 120);
    world.skip(DAY, HOUR);
    let times: Vec<_> = world.placed.iter().map(|placed| placed.at).collect();
    assert!(times.windows(5).all(|five| five[4] - five[0] > HOUR), "{times:?}");
    assert_eq!(times.len(), 9);

    world.failure = None;
    world.skip(6 * HOUR, HOUR);
    assert!(world.is_certified());
}

#[test]
fn the_pool_stays_away_for_as_long_as_the_authority_asks() {
    let mut world = World::new(0, &[]);
    world.failure = Some(FailureKind::RetryAfter(Duration::from_secs(2 * DAY)));
    world.start("a b c p");
    world.run(5);
    world.failure = None;
    world.start("a b c p");
    world.skip(47 * HOUR, HOUR);
    assert_eq!(world.placed.len(), 1);
    world.skip(2 * HOUR, HOUR);
    assert!(world.is_certified());
}

#[test]
fn a_change_of_names_is_ordered_at_once_even_during_a_back_off() {
    let mut world = World::certified(0, &[]);
    world.failure = Some(FailureKind::RetryAfter(Duration::from_secs(DAY)));
    world.start_with("a b c p", &["typo.example.net"]);
    world.run(10);
    world.failure = None;
    world.start_with("a b c p", &["example.net"]);
    world.run(10);
    assert_eq!(
        (world.placed.len(), world.names()),
        (3, "*.example.org example.net example.org".into())
    );
}

#[test]
fn nodes_with_different_pool_files_neither_undo_each_other_nor_escape_the_back_off() {
    let mut world = World::certified(0, &["one.test", "two.test"]);
    world.start_with("a", &["one.test"]);
    world.run(120);
    assert_eq!((world.signed, world.names()), (2, "*.example.org example.org one.test".into()));

    let mut world = World::new(0, &[]);
    world.failure = Some(FailureKind::Counted);
    world.start("a c p");
    let mut other = world::roster(&[]);
    other.acme.values_mut().for_each(|spec| spec.email = Some("b@example.org".into()));
    world.pool.roster = other.into();
    world.start("b");
    world.run(300);
    assert_eq!(world.placed.len(), 4, "{}", world.orderers());
}

#[test]
fn a_rejected_name_is_tried_ever_more_rarely_and_costs_no_certificate_until_it_works() {
    let mut world = World::new(0, &["example.net"]);
    world.invalid_names.insert("example.net".into());
    world.start("a b c p");
    world.until(10, World::is_certified);
    world.skip(4 * DAY, HOUR);
    assert_eq!((world.signed, world.names()), (1, "*.example.org example.org".into()));
    assert!((7..=10).contains(&world.placed.len()), "{}", world.placed.len());

    world.invalid_names.clear();
    world.skip(DAY, DAY);
    assert_eq!((world.signed, world.names()), (2, "*.example.org example.net example.org".into()));
}

#[test]
fn a_renewal_gives_up_a_name_only_when_the_old_certificate_is_running_out() {
    let mut world = World::certified(0, &["example.net"]);
    world.invalid_names.insert("example.net".into());
    world.skip(74 * DAY, 2 * DAY);
    assert!(world.placed.len() > 5 && world.signed == 1);
    world.skip(2 * DAY, 2 * DAY);
    assert_eq!((world.signed, world.names()), (2, "*.example.org example.org".into()));
}

#[test]
fn a_clock_that_is_far_ahead_costs_one_certificate_and_stops_no_renewal() {
    let mut world = World::certified(0, &[]);
    world.clocks_ahead.insert("b", 10 * LIFE);
    world.run(120);
    assert_eq!(world.orderers(), "ab");
    world.clocks_ahead.clear();
    world.skip(61 * DAY, 61 * DAY);
    assert_eq!(world.orderers(), "aba");
}

#[test]
fn a_clock_that_was_ahead_at_the_order_leaves_a_sixth_of_the_life_for_renewal() {
    for days in [30, 45, 59, 60] {
        let mut world = World::new(0, &[]);
        world.clocks_ahead.insert("a", days * DAY);
        world.start("a b c p");
        world.until(10, World::is_certified);
        world.clocks_ahead.clear();
        world.skip(76 * DAY, 2 * DAY);
        assert_eq!(world.signed, 2, "{days} days ahead");
    }
}

#[test]
fn proxies_without_a_certificate_are_listed_only_where_dns_has_nothing_else_to_say() {
    for (addressless, uncertified, answer) in
        [(true, "p0 p1", "p0 p1"), (true, "p0", "p1"), (false, "p0 p1", "direct")]
    {
        let mut roster = crate::roster(2);
        roster.sites.insert(site(), None);
        roster.addressless.extend(addressless.then(site));
        let mut pool = Pool::settled(0, roster);
        for proxy in uncertified.split(' ') {
            pool.call(proxy, |member, _| member.set_uncertified([site()].into()));
        }
        pool.run(Duration::from_secs(3));
        assert_eq!(pool.answer("ns"), answer);
    }
}

#[test]
fn two_sides_of_a_partition_each_get_a_certificate_and_then_agree_on_one() {
    let mut world = World::new(0, &[]);
    world.pool.set_side("c", 1);
    world.start("a b c p");
    world.run(15);
    world.pool.set_side("c", 0);
    world.until(30, World::is_certified);
    world.run(40);
    assert_eq!(world.signed, 2);
}
