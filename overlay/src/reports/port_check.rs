//! Whether a proxy's public ports can be reached, going by the word of the nodes that knock.
//!
//! The proxy itself weighs what they say, and reports the result. So all DNS nodes agree, a node
//! behind NAT need not reach its own address, and one knocker's firewall shuts out nobody.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::protocol::reports::PublicPort;
use crate::time::Time;

/// A knock speaks for this long, which is that of two more.
const RESULT_LIFETIME: Duration = Duration::from_secs(5);

/// With this many requests a second, a port that misses a knock is crowded, and not closed.
/// Leaving the proxy out would crowd the others in turn.
const BUSY_RATE: f64 = 10.0;

#[derive(Default)]
struct LastResults {
    accepted: Option<Time>,
    failed: Option<Time>,
}

#[derive(Default)]
pub(crate) struct PortChecks(BTreeMap<PublicPort, LastResults>);

impl PortChecks {
    pub(crate) fn handle_result(&mut self, now: Time, port: PublicPort, accepted: bool) {
        let results = self.0.entry(port).or_default();
        *if accepted { &mut results.accepted } else { &mut results.failed } = Some(now);
    }

    /// Someone has failed to connect of late, and nobody has managed to. `rate` is this node's.
    pub(crate) fn is_unreachable(&self, now: Time, port: PublicPort, rate: f64) -> bool {
        let is_recent = |result: Option<Time>| result.is_some_and(|at| now - at < RESULT_LIFETIME);
        self.0.get(&port).is_some_and(|&LastResults { accepted, failed }| {
            let is_crowded = accepted.is_some() && rate >= BUSY_RATE;
            is_recent(failed) && !is_recent(accepted) && !is_crowded
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::at;

    /// After knocks two seconds apart, each accepted (`y`) or not.
    fn is_unreachable(results: &str, rate: f64) -> bool {
        let (mut checks, mut now) = (PortChecks::default(), at(0));
        for result in results.chars() {
            now += Duration::from_secs(2);
            checks.handle_result(now, PublicPort::Https, result == 'y');
        }
        assert!(!checks.is_unreachable(now, PublicPort::Http, rate));
        assert!(!checks.is_unreachable(now + RESULT_LIFETIME, PublicPort::Https, rate));
        checks.is_unreachable(now, PublicPort::Https, rate)
    }

    #[test]
    fn a_port_is_shut_once_nobody_has_got_in_for_a_while() {
        let unreachable = ["", "n", "ny", "yn", "ynn", "ynnn", "ynynyn"]
            .map(|results| is_unreachable(results, 0.0));
        assert_eq!(unreachable, [false, true, false, false, false, true, false]);
    }

    #[test]
    fn a_crowd_excuses_only_a_port_that_has_been_open() {
        assert!(!is_unreachable("ynnnnn", 500.0));
        assert!(is_unreachable("nnnnnn", 500.0));
    }
}
