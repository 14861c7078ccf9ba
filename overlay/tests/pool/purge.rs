//! A purge reaches every node, even a node that was away, and its author learns when it is done.

use floodway_overlay::event::Event;
use floodway_overlay::names::{NodeId, SiteName};
use floodway_overlay::protocol::purge::{Purge, PurgeMode, PurgeTarget};

use crate::driver::{Pool, id};
use crate::{roster, seconds, site};

fn purge(pool: &mut Pool, author: &str, path: &str) -> u64 {
    let purge = Purge { site: site(), targets: vec![PurgeTarget::Path(path.into())] };
    pool.call(author, |member, now| member.purge(now, purge))
}

/// The nodes that did not confirm the purge. `None` until it has ended.
fn unconfirmed_nodes(pool: &Pool, author: &str, wanted: u64) -> Option<Vec<NodeId>> {
    pool.events(author).iter().find_map(|event| match event {
        Event::PurgeEnded { stamp, unconfirmed, .. } if *stamp == wanted => {
            Some(unconfirmed.clone())
        }
        _ => None,
    })
}

#[test]
fn a_purge_ends_only_when_every_live_node_has_obeyed_it() {
    for seed in 0..20 {
        let mut pool = Pool::settled(seed, roster(4));
        pool.crash("p3");
        (pool.network().loss, pool.network().duplicates) = (0.1, 0.3);
        let stamp = purge(&mut pool, "p0", "/news");
        pool.until(seconds(9.0), |pool| unconfirmed_nodes(pool, "p0", stamp).is_some());
        assert_eq!(unconfirmed_nodes(&pool, "p0", stamp), Some(vec![]), "seed {seed}");
        for node in ["p0", "p1", "p2", "home"] {
            assert_eq!(pool.host(node).purged.len(), 1, "seed {seed}, {node}");
        }
    }
}

#[test]
fn a_live_node_that_does_not_obey_is_named() {
    let mut pool = Pool::settled(0, roster(2));
    pool.host("p1").ignores_purges = true;
    let stamp = purge(&mut pool, "p0", "/news");
    pool.run(seconds(11.0));
    assert_eq!(unconfirmed_nodes(&pool, "p0", stamp), Some(vec![id("p1")]));
}

#[test]
fn a_node_that_was_away_catches_up_or_else_drops_the_whole_site() {
    for (missed, empties) in [(128, false), (129, true), (1000, true)] {
        let mut pool = Pool::settled(0, roster(2));
        purge(&mut pool, "p0", "/before");
        pool.run(seconds(0.1));
        pool.set_side("p1", 1);
        for n in 0..missed {
            purge(&mut pool, "p0", &format!("/{n}"));
            pool.run(seconds(0.001));
        }
        pool.run(seconds(5.0));
        let ahead = pool.host("p0").mark.clone();
        assert!(!pool.host("p1").mark.has_reached(&ahead));

        pool.set_side("p1", 0);
        pool.run(seconds(10.0));
        assert_eq!(pool.host("p1").mark, ahead);
        assert_eq!(pool.host("p1").emptied.is_some(), empties, "{missed} missed");
        assert!(empties || pool.host("p1").purged.len() == 1 + missed);
        let kept = pool.host("p1").disk.iter().filter(|it| it.version.author == id("p0"));
        assert_eq!(kept.count(), 128);
        assert_eq!(pool.host("home").emptied, None);
    }
}

#[test]
fn a_node_that_comes_up_during_a_purge_is_waited_for() {
    let mut pool = Pool::settled(0, roster(3));
    pool.set_side("p1", 1);
    pool.until(seconds(9.0), Pool::is_settled);
    pool.host("p2").ignores_purges = true;
    let stamp = purge(&mut pool, "p0", "/news");
    pool.set_side("p1", 0);
    pool.host("p1").ignores_purges = true;
    pool.run(seconds(11.0));
    assert_eq!(unconfirmed_nodes(&pool, "p0", stamp), Some(vec![id("p1"), id("p2")]));
}

#[test]
fn no_purge_is_lost_when_its_author_has_forgotten_which_numbers_it_has_used() {
    for (earlier, clock_behind) in [(1, 0.0), (1, 1e6), (200, 0.0), (200, 1e6)] {
        let mut pool = Pool::settled(0, roster(3));
        (1..earlier).for_each(|n| _ = purge(&mut pool, "p0", &format!("/{n}")));
        pool.run(seconds(1.0));
        pool.set_side("p2", 1);
        purge(&mut pool, "p0", "/old");
        pool.run(seconds(1.0));

        (pool.host("p0").disk, pool.host("p0").clock_behind) = (vec![], seconds(clock_behind));
        pool.start("p0");
        purge(&mut pool, "p0", "/new");
        pool.run(seconds(5.0));
        pool.set_side("p2", 0);
        pool.run(seconds(10.0));
        for (node, path) in [("p1", "/new"), ("p2", "/new"), ("p2", "/old")] {
            let (host, target) = (pool.host(node), [PurgeTarget::Path(path.into())]);
            let has_purged = host.purged.iter().any(|purge| purge.targets == target);
            assert!(has_purged || host.emptied.is_some(), "{node}, {path}, after {earlier}");
        }
    }
}

#[test]
fn missed_purges_cost_only_their_own_site_and_soft_ones_stay_soft() {
    let mut pool = Pool::settled(0, roster(2));
    pool.set_side("p1", 1);
    pool.until(seconds(9.0), Pool::is_settled);
    let busy: SiteName = "busy.example".parse().unwrap();
    for n in 0..300 {
        let targets = vec![PurgeTarget::Path(format!("/{n}"))];
        let soft = Purge::of(&busy, targets, PurgeMode::Soft).unwrap().remove(0);
        pool.call("p0", |member, now| member.purge(now, soft));
        pool.run(seconds(0.01));
    }
    pool.host("p1").ignores_purges = true;
    pool.set_side("p1", 0);
    pool.run(seconds(10.0));

    let work = pool.call("p1", |member, _| member.take_purge_work());
    let whole = Purge::of(&busy, vec![PurgeTarget::Prefix("/".into())], PurgeMode::Soft).unwrap();
    assert_eq!((work.everything, work.purges), (false, whole));
}

#[test]
fn a_long_queue_of_purges_costs_only_the_site_that_has_most() {
    let mut pool = Pool::settled(0, roster(1));
    pool.host("p0").ignores_purges = true;
    let targets = vec![PurgeTarget::Path("/one".into())];
    let quiet = Purge { site: "quiet.example".parse().unwrap(), targets };
    pool.call("p0", |member, now| member.purge(now, quiet.clone()));
    (0..2000).for_each(|n| _ = purge(&mut pool, "p0", &format!("/{n}")));

    let work = pool.call("p0", |member, _| member.take_purge_work());
    let whole = Purge { site: site(), targets: vec![PurgeTarget::Prefix("/".into())] };
    assert_eq!((work.everything, work.purges), (false, vec![quiet, whole]));
}

fn has_purged(pool: &Pool, node: &str, path: &str) -> bool {
    pool[&id(node)].purged.iter().any(|purge| purge.targets == [PurgeTarget::Path(path.into())])
}

#[test]
fn stored_copies_are_not_used_before_the_purges_that_they_missed() {
    for seed in 0..20 {
        let mut pool = Pool::settled(seed, roster(4));
        // One purge has reached the node's ledger and not its cache, and one neither.
        (pool.host("p1").stores_copies, pool.host("p1").ignores_purges) = (true, true);
        purge(&mut pool, "p0", "/recorded");
        pool.run(seconds(1.0));
        ["p1", "p2", "p3"].into_iter().for_each(|node| pool.crash(node));
        purge(&mut pool, "p0", "/missed");
        pool.run(seconds(15.0));

        (pool.host("p1").ignores_purges, pool.network().loss) = (false, 0.05);
        pool.start("p2");
        pool.start("p1");
        pool.until(seconds(3.1), |pool| pool[&id("p1")].is_caught_up);
        assert!(has_purged(&pool, "p1", "/recorded"), "seed {seed}");
        assert!(has_purged(&pool, "p1", "/missed"), "seed {seed}");
    }
}

#[test]
fn a_node_catches_up_at_once_from_one_other_and_waits_three_seconds_for_none() {
    for (others_down, wait) in [(&["p2"][..], 0.0..0.5), (&["p2", "p0", "home", "ns"], 2.9..3.3)] {
        let mut pool = Pool::settled(0, roster(3));
        pool.run(seconds(3.0));
        others_down.iter().for_each(|node| pool.crash(node));
        pool.host("p1").stores_copies = true;
        pool.start("p1");
        let began = pool.now();
        pool.until(seconds(4.0), |pool| pool[&id("p1")].is_caught_up);
        let waited = (pool.now() - began).as_secs_f64();
        assert!(wait.contains(&waited), "{waited} s without {others_down:?}");
    }
}
