//! Whether a proxy's public ports can be reached, going by the word of the nodes that knock.
//!
//! The proxy itself weighs what they say, and reports the result. So all DNS nodes agree, a node
//! behind NAT need not reach its own address, and one knocker's firewall shuts out nobody.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::Time;

/// A knock speaks for this long, which is that of two more.
const KNOCK_LIFE: Duration = Duration::from_secs(5);

/// With this many requests a second, a port that misses a knock is crowded, and not closed.
/// Leaving the proxy out would crowd the others in turn.
const BUSY_RATE: f64 = 10.0;

/// A public port.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Door {
    Http,
    Https,
}

#[derive(Default)]
struct Knocks {
    accepted: Option<Time>,
    failed: Option<Time>,
}

#[derive(Default)]
pub(crate) struct Doors(BTreeMap<Door, Knocks>);

impl Doors {
    pub(crate) fn handle_knock(&mut self, now: Time, door: Door, accepted: bool) {
        let knocks = self.0.entry(door).or_default();
        *if accepted { &mut knocks.accepted } else { &mut knocks.failed } = Some(now);
    }

    /// Someone has failed to connect of late, and nobody has managed to. `rate` is this node's.
    pub(crate) fn is_shut(&self, now: Time, door: Door, rate: f64) -> bool {
        let is_recent = |knock: Option<Time>| knock.is_some_and(|at| now - at < KNOCK_LIFE);
        self.0.get(&door).is_some_and(|&Knocks { accepted, failed }| {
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
    fn is_shut(knocks: &str, rate: f64) -> bool {
        let (mut doors, mut now) = (Doors::default(), at(0));
        for knock in knocks.chars() {
            now += Duration::from_secs(2);
            doors.handle_knock(now, Door::Https, knock == 'y');
        }
        assert!(!doors.is_shut(now, Door::Http, rate));
        assert!(!doors.is_shut(now + KNOCK_LIFE, Door::Https, rate));
        doors.is_shut(now, Door::Https, rate)
    }

    #[test]
    fn a_port_is_shut_once_nobody_has_got_in_for_a_while() {
        let shut =
            ["", "n", "ny", "yn", "ynn", "ynnn", "ynynyn"].map(|knocks| is_shut(knocks, 0.0));
        assert_eq!(shut, [false, true, false, false, false, true, false]);
    }

    #[test]
    fn a_crowd_excuses_only_a_port_that_has_been_open() {
        assert!(!is_shut("ynnnnn", 500.0));
        assert!(is_shut("nnnnnn", 500.0));
    }
}
