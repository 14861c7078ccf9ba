//! The network between peers: distance, new connections, and each peer's bandwidth.

use std::collections::BTreeMap;
use std::time::Duration;

use floodway_overlay::time::Time;
use floodway_sim::network::Latency;
use rand::RngExt;
use rand_chacha::ChaCha8Rng;

pub(super) const ROUND_TRIP: Duration = Duration::from_micros(75_800);
const BITS_A_SECOND: f64 = 10e6;
/// How long the daemon keeps an idle connection.
const IDLE_TIMEOUT: Duration = Duration::from_secs(45);

/// One peer's access link. Messages use none of its bandwidth, and bodies use it one at a time.
pub(super) struct Link {
    /// One way to the middle of the network.
    to_core: Duration,
    /// For each connection that the peer has opened: when it is ready, or was last used if that is later.
    connections: BTreeMap<(usize, Purpose), Time>,
    sending_until: Time,
    receiving_until: Time,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Purpose {
    Messages,
    Chunks,
}

#[derive(Default)]
pub(super) struct Links(Vec<Link>);

impl Links {
    /// Round trips are spread from nothing to twice the mean.
    pub(super) fn add(&mut self, rng: &mut ChaCha8Rng) {
        let (connections, sending_until, receiving_until) = Default::default();
        let to_core = ROUND_TRIP.mul_f64(rng.random_range(0.0..0.5));
        self.0.push(Link { to_core, connections, sending_until, receiving_until });
    }

    /// Returns when a small message arrives. A new connection first takes two round trips, for TCP and TLS.
    pub(super) fn request(&mut self, now: Time, from: usize, to: usize, purpose: Purpose) -> Time {
        let one_way = self.one_way(from, to);
        let connections = &mut self.0[from].connections;
        let kept =
            connections.get(&(to, purpose)).filter(|&&used| now - used < IDLE_TIMEOUT).copied();
        if kept.is_none() {
            connections.retain(|_, used| now - *used < IDLE_TIMEOUT);
        }
        let usable = kept.map_or(now + one_way * 4, |from| from.max(now));
        connections.insert((to, purpose), usable);
        usable + one_way
    }

    /// Returns when the last of `bytes` arrives. With no sender they come from the site, whose
    /// bandwidth has no limit.
    pub(super) fn transfer(
        &mut self,
        now: Time,
        from: Option<usize>,
        to: usize,
        bytes: u64,
    ) -> Time {
        let time = Duration::from_secs_f64(bytes as f64 * 8.0 / BITS_A_SECOND);
        let sent = from.map_or(now, |from| {
            let until = &mut self.0[from].sending_until;
            *until = now.max(*until) + time;
            *until + self.one_way(from, to)
        });
        let until = &mut self.0[to].receiving_until;
        *until = now.max(*until) + time;
        sent.max(*until)
    }

    fn one_way(&self, from: usize, to: usize) -> Duration {
        self.0[from].to_core + self.0[to].to_core
    }
}

impl Latency<usize> for Links {
    fn delay(&mut self, now: Time, from: &usize, to: &usize, _: &mut ChaCha8Rng) -> Duration {
        self.request(now, *from, *to, Purpose::Messages) - now
    }
}
