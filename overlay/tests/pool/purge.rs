//! A purge reaches every node, even a node that was away, and its author learns when it is done.

use floodway_overlay::event::Event;
use floodway_overlay::names::NodeId;
use floodway_overlay::protocol::purge::{Purge, PurgeTarget};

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
fn a_node_that_was_away_catches_up_or_else_empties_its_cache() {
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
