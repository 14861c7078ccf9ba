//! Finding a copy among the proxies.

use std::time::Duration;

use floodway_overlay::event::Event;
use floodway_overlay::names::{NodeId, ObjectId};
use floodway_overlay::roster::{Roster, SearchScope};
use floodway_overlay::routing::{Advice, Miss};

use crate::driver::{Pool, id};
use crate::{roster, seconds};

fn object() -> ObjectId {
    ObjectId::of("http://example.org/")
}

fn proxies(count: usize, fanout: usize, hops: u8) -> Pool {
    let mut pool =
        Pool::settled(0, Roster { search: SearchScope { fanout, hops }, ..roster(count) });
    pool.set_delay(10..=10);
    pool
}

/// Searches from `p0`, and returns the holder and the milliseconds that the search took.
fn search(pool: &mut Pool) -> (Option<NodeId>, u64) {
    pool.host("p0").events.clear();
    let begun = pool.call("p0", |member, now| member.search(now, object()));
    for waited in 0..=250 {
        for event in pool.events("p0") {
            if let Event::Searched { id, holder } = event {
                assert_eq!(*id, begun);
                return (holder.clone(), waited);
            }
        }
        pool.run(Duration::from_millis(1));
    }
    panic!("the search outlived its deadline");
}

#[test]
fn a_flood_finds_the_only_copy_in_one_round_trip() {
    let mut pool = proxies(12, usize::MAX, 2);
    assert_eq!(search(&mut pool), (None, 20));
    pool.host("p7").copies.insert(object());
    assert_eq!(search(&mut pool), (Some(id("p7")), 20));
}

#[test]
fn a_holder_two_hops_away_answers_the_asker_directly_though_messages_repeat() {
    let mut pool = proxies(4, 2, 2);
    pool.network().duplicates = 0.5;
    pool.host("p3").copies.insert(object());
    let mut results: Vec<_> = (0..30).map(|_| search(&mut pool)).collect();
    results.sort();
    results.dedup();
    assert_eq!(results, [(Some(id("p3")), 20), (Some(id("p3")), 30)]);
}

#[test]
fn a_search_reaches_only_as_far_as_its_scope() {
    let mut pool = proxies(21, 2, 2);
    pool.host("p7").copies.insert(object());
    let found = (0..200).filter(|_| search(&mut pool).0.is_some()).count();
    // It reaches at most 6 of the other 20.
    assert!((35..75).contains(&found), "{found} of 200");
}

#[test]
fn a_fruitless_search_ends_when_everyone_has_said_no() {
    assert_eq!(search(&mut proxies(8, 2, 2)), (None, 40));
}

#[test]
fn a_frozen_neighbour_costs_only_the_deadline() {
    let mut pool = proxies(3, 2, 2);
    pool.stall("p1", seconds(1.0));
    assert_eq!(search(&mut pool), (None, 250));
}

#[test]
fn with_no_hops_or_no_neighbours_a_search_misses_at_once() {
    assert_eq!(search(&mut proxies(4, 2, 0)), (None, 0));
    assert_eq!(search(&mut proxies(1, 2, 2)), (None, 0));
}

/// Begins a search at `p0`, and returns the advice for it.
fn advice(pool: &mut Pool, home: Option<&str>, expired: Option<Duration>) -> Advice {
    let miss = Miss { object: object(), home: home.map(id), expired };
    let advice = pool.call("p0", |member, now| {
        let search = member.search(now, object());
        member.advise(now, search, &miss)
    });
    pool.run(seconds(0.3));
    advice
}

#[test]
fn a_miss_goes_to_the_proxy_whose_search_was_heard_and_otherwise_waits_for_nobody() {
    let mut pool = proxies(4, usize::MAX, 1);
    pool.call("p2", |member, now| member.search(now, object()));
    pool.run(seconds(0.1));
    assert_eq!(advice(&mut pool, Some("p1"), None), Advice::GoOn, "p2 may still be fetching it");
    assert_eq!(advice(&mut pool, Some("p1"), None), Advice::Ask(id("p2")));
    assert_eq!(advice(&mut pool, Some("p2"), None), Advice::GoOn, "a home is asked as the home");
    assert_eq!(advice(&mut pool, Some("p1"), Some(seconds(0.5))), Advice::GoOn, "it expired too");
}

#[test]
fn a_home_waits_for_its_searches_only_while_they_find_copies() {
    let mut pool = proxies(4, usize::MAX, 1);
    let waits =
        |pool: &mut Pool| (0..9).filter(|_| advice(pool, None, None) == Advice::Wait).count();
    assert_eq!(waits(&mut pool), 4);
    pool.host("p3").copies.insert(object());
    assert_eq!(waits(&mut pool), 8);
}
