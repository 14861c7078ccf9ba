//! Whether this proxy's public ports can be reached, by the results of other nodes' checks.
//!
//! The proxy itself combines the results, and reports its conclusion. So all DNS nodes agree, a
//! node behind NAT need not reach its own address, and a firewall at one checker does no harm.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::protocol::reports::PublicPort;
use crate::time::Time;

/// A result stays valid long enough to overlap the next two checks.
const RESULT_LIFETIME: Duration = Duration::from_secs(5);

/// At this many requests a second, a port that fails a check is taken to be crowded, and not
/// closed. Leaving the proxy out of DNS would only crowd the other proxies.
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

    /// Whether a recent check has failed, and none has succeeded. `rate` is this node's requests a
    /// second.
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

    /// Runs checks two seconds apart, each accepted (`y`) or not (`n`).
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
    fn a_port_is_unreachable_once_no_check_has_succeeded_for_a_while() {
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
