//! `growth`: what each node sends and receives as the pool grows, at the same load for each proxy.
//!
//! `pool` drives the members, `visitors` is their load, `tally` counts the messages, and `report`
//! makes the table and the charts.

mod pool;
mod report;
mod tally;
mod visitors;

use std::collections::BTreeSet;
use std::time::Duration;

use floodway_overlay::names::NodeId;
use floodway_overlay::roster::{Monitoring, Role, Roster};

use self::pool::Pool;
use self::tally::Tally;
use crate::findings::Findings;
use crate::sweep::sweep;

const SIZES: [usize; 4] = [10, 20, 50, 100];

/// The first nodes each monitor a site, and the rest are proxies.
const MONITORS: usize = 2;
const NAME_SERVERS: usize = 3;

/// Long enough for the pool to recover from any one event, and for a crowd to fill the queues.
const SETTLING: Duration = Duration::from_secs(5);
/// How long a lasting state is watched.
const STEADY: Duration = Duration::from_secs(30);

/// Which nodes have the `dns` role.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Dns {
    Few,
    All,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Phase {
    Calm,
    Purge,
    Death,
    Return,
    Crowd,
}

#[derive(Clone, Copy)]
struct Case {
    dns: Dns,
    nodes: usize,
}

struct CaseResult {
    case: Case,
    phase: Phase,
    tally: Tally,
}

pub fn run(seed: u64) -> Findings {
    let cases = [Dns::Few, Dns::All].map(|dns| SIZES.map(|nodes| Case { dns, nodes })).concat();
    let results = sweep(&cases, |case| case.simulate(seed));
    report::findings(&results.into_iter().flatten().collect::<Vec<_>>())
}

impl Case {
    fn simulate(self, seed: u64) -> Vec<CaseResult> {
        let mut pool = Pool::new(self.roster(), seed);
        let result = |phase, tally| CaseResult { case: self, phase, tally };
        let plain_proxy = self.nodes - 1;

        pool.run(SETTLING);
        let calm = result(Phase::Calm, pool.run(STEADY));
        pool.purge(plain_proxy);
        let purge = result(Phase::Purge, pool.run(SETTLING));
        pool.kill(plain_proxy);
        let death = result(Phase::Death, pool.run(SETTLING));
        pool.start(plain_proxy);
        let back = result(Phase::Return, pool.run(SETTLING));
        pool.start_crowd();
        pool.run(SETTLING);
        vec![calm, purge, death, back, result(Phase::Crowd, pool.run(STEADY))]
    }

    fn roster(self) -> Roster {
        // All names have the same length, so that message sizes do not depend on them.
        let name = |n| format!("node{n:03}").parse::<NodeId>().expect("a node's name");
        let roles = |n| {
            let main = if n < MONITORS { Role::Monitor } else { Role::Proxy };
            let is_dns = self.dns == Dns::All || (MONITORS..MONITORS + NAME_SERVERS).contains(&n);
            is_dns.then_some(Role::Dns).into_iter().chain([main]).collect::<BTreeSet<_>>()
        };
        let site = |n| {
            let site = format!("www{n}.example.org").parse().expect("a host name");
            (site, Some(Monitoring::by(name(n))))
        };
        Roster {
            nodes: (0..self.nodes).map(|n| (name(n), roles(n))).collect(),
            sites: (0..MONITORS).map(site).collect(),
            slots: (0..self.nodes).map(|n| (name(n), 1)).collect(),
            ..Roster::default()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::tally::Kind;
    use super::*;

    fn brief_crowd(nodes: usize, seed: u64) -> Tally {
        let mut pool = Pool::new(Case { dns: Dns::Few, nodes }.roster(), seed);
        // Until the nodes have found their coordinates, they favour the few nodes that have.
        pool.run(Duration::from_secs(10));
        pool.start_crowd();
        pool.run(Duration::from_secs(1));
        pool.run(Duration::from_secs(6))
    }

    #[test]
    fn a_crowd_costs_a_proxy_as_much_among_fifty_nodes_as_among_ten_and_waits_no_longer() {
        let [ten, fifty] = [10, 50].map(|nodes| brief_crowd(nodes, 1));
        for amount in [Tally::messages, Tally::bytes] {
            let [ten, fifty] = [&ten, &fifty].map(|tally| amount(tally, Kind::All));
            assert!(fifty.median < 1.4 * ten.median, "{ten:?}, then {fifty:?}");
        }
        let [ten, fifty] = [ten, fifty].map(|tally| tally.mean_wait_ms().unwrap());
        assert!(fifty < 1.2 * ten, "{ten} ms, then {fifty}");
    }

    #[test]
    fn the_same_seed_gives_the_same_bytes_and_another_does_not() {
        let [first, again, other] = [1, 1, 2].map(|seed| {
            let (case, tally) = (Case { dns: Dns::Few, nodes: 6 }, brief_crowd(6, seed));
            report::findings(&[CaseResult { case, phase: Phase::Crowd, tally }]).table.to_string()
        });
        assert_eq!(first, again);
        assert_ne!(first, other);
    }
}
