//! Small pools, in which the right counts can be worked out.

use super::tally::Tally;
use super::*;

const SMALL: Setting = Setting {
    pools: [2, 5, 12],
    objects: 200,
    capacity: 10,
    warm_up: Duration::ZERO,
    requests: 400,
};

/// A pool of 12 in its first seconds.
fn cold_start(objects: usize, design: Design) -> Tally {
    SMALL.plan(&Site::new(objects, 12), design).simulate(1)
}

#[test]
fn the_same_seed_gives_the_same_bytes_and_another_does_not() {
    let [first, again, other] = [1, 1, 2].map(|seed| SMALL.compare(seed).render().unwrap());
    assert_eq!(first, again);
    assert_ne!(first[0], other[0]);
}

#[test]
fn only_the_home_step_collapses_misses_at_different_proxies() {
    for reach in [Reach::None, Reach::Scoped, Reach::Flooding] {
        let fetches =
            |home_step| cold_start(1, Design { reach, home_step, ..WAITING }).origin_fetches;
        assert_eq!(fetches(true), 1, "{reach:?}");
        assert!((6..=12).contains(&fetches(false)), "{reach:?}");
    }
}

#[test]
fn a_flood_costs_a_query_and_an_answer_for_every_other_proxy() {
    let tally = cold_start(1, Design { reach: Reach::Flooding, home_step: false, ..WAITING });
    assert_eq!(tally.origin_fetches + tally.search_hits, 12);
    assert_eq!(tally.messages, 12 * 2 * 11 + 2 * tally.search_hits);
}

#[test]
fn only_path_and_random_replication_make_copies_that_nobody_asked_for() {
    let unasked = |replication| {
        let tally = cold_start(200, Design { replication, home_step: false, ..WAITING });
        (tally.transfers - tally.search_hits) as f64 / tally.search_hits as f64
    };
    assert_eq!(unasked(Replication::Owner), 0.0);
    // A path of two hops has one proxy in its middle, and a path of one has none.
    for replication in [Replication::Path, Replication::Random] {
        assert!((0.2..0.8).contains(&unasked(replication)), "{replication:?}");
    }
}

#[test]
fn hints_relieve_the_homes_and_add_little_to_a_miss() {
    let (warm_up, site) = (Duration::from_secs(10), Site::new(2000, 30));
    let setting = Setting { capacity: 100, warm_up, requests: 6000, ..SMALL };
    let [hinted, waiting, home_only] = [DAEMON, WAITING, Design { reach: Reach::None, ..DAEMON }]
        .map(|design| setting.plan(&site, design).simulate(1));
    let slowdown = |tally: &Tally| tally.miss_wait_ms() / home_only.miss_wait_ms();
    assert!(slowdown(&hinted) <= 1.2 && slowdown(&waiting) > 1.5, "{hinted:?}\n{waiting:?}");
    assert!(hinted.busiest_home_per_1000() < 0.7 * home_only.busiest_home_per_1000(), "{hinted:?}");
}
