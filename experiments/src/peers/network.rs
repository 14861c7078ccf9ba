//! The way between peers: distance, new connections, and each peer's own line.

use std::collections::BTreeMap;
use std::time::Duration;

use floodway_overlay::Time;
use rand::RngExt;
use rand_chacha::ChaCha8Rng;

pub(super) const ROUND_TRIP: Duration = Duration::from_micros(75_800);
const BITS_A_SECOND: f64 = 10e6;
/// As the daemon keeps an idle connection.
const IDLE_LIFE: Duration = Duration::from_secs(45);

/// One peer's line. Messages take none of its bandwidth, and bodies take it in turn.
pub(super) struct Line {
    /// One way to the middle of the network.
    reach: Duration,
    /// When each connection that it has dialled is usable from, which is also its last use.
    connections: BTreeMap<(usize, Use), Time>,
    sending_until: Time,
    receiving_until: Time,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Use {
    Messages,
    Chunks,
}

#[derive(Default)]
pub(super) struct Network(Vec<Line>);

impl Network {
    /// Round trips are spread from nothing to twice the mean.
    pub(super) fn add(&mut self, rng: &mut ChaCha8Rng) {
        let (connections, sending_until, receiving_until) = Default::default();
        let reach = ROUND_TRIP.mul_f64(rng.random_range(0.0..0.5));
        self.0.push(Line { reach, connections, sending_until, receiving_until });
    }

    /// When something small arrives. A new connection first takes two round trips, for TCP and TLS.
    pub(super) fn send(&mut self, now: Time, from: usize, to: usize, on: Use) -> Time {
        let way = self.way(from, to);
        let connections = &mut self.0[from].connections;
        let kept = connections.get(&(to, on)).filter(|&&used| now - used < IDLE_LIFE).copied();
        if kept.is_none() {
            connections.retain(|_, used| now - *used < IDLE_LIFE);
        }
        let usable = kept.map_or(now + way * 4, |from| from.max(now));
        connections.insert((to, on), usable);
        usable + way
    }

    /// When the last of so many bytes arrives. With no sender they are from the site, whose own line is wide.
    pub(super) fn carry(&mut self, now: Time, from: Option<usize>, to: usize, bytes: u64) -> Time {
        let time = Duration::from_secs_f64(bytes as f64 * 8.0 / BITS_A_SECOND);
        let sent = from.map_or(now, |from| {
            let until = &mut self.0[from].sending_until;
            *until = now.max(*until) + time;
            *until + self.way(from, to)
        });
        let until = &mut self.0[to].receiving_until;
        *until = now.max(*until) + time;
        sent.max(*until)
    }

    fn way(&self, from: usize, to: usize) -> Duration {
        self.0[from].reach + self.0[to].reach
    }
}
