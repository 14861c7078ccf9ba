//! Who asks which proxy, and when. The simulations and the replay share these visits.

use std::time::Duration;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::arrivals::gap;

pub(crate) const PROXIES: usize = 10;
/// How long a proxy takes to send one response.
pub(crate) const RESPONSE_TIME: Duration = Duration::from_millis(50);
/// The crowd's requests a second, at its height.
pub(crate) const CROWD: f64 = 60.0;

#[derive(Clone, Copy)]
pub(crate) struct Demand {
    /// The crowd's requests a second, as a function of time. DNS sends them to the proxies in turn.
    pub(crate) crowd: fn(f64) -> f64,
    /// How many proxies also serve another site.
    pub(crate) busy: usize,
    /// That site's requests a second, at each of them.
    pub(crate) foreign: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Visit {
    pub(crate) after: Duration,
    pub(crate) proxy: usize,
    pub(crate) is_foreign: bool,
}

impl Demand {
    pub(crate) fn steady(busy: usize, foreign: u32) -> Self {
        Self { crowd: |_| CROWD, busy, foreign }
    }

    /// The most responses a second that any policy could give: the lesser of demand and capacity.
    pub(crate) fn limit(&self, second: f64) -> f64 {
        let demand = (self.crowd)(second) + self.busy as f64 * f64::from(self.foreign);
        demand.min(PROXIES as f64 / RESPONSE_TIME.as_secs_f64())
    }

    /// Poisson arrivals, in order of time.
    pub(crate) fn visits(&self, seed: u64, length: Duration) -> Vec<Visit> {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let mut crowd = poisson(&mut rng, CROWD, length);
        // Thinning a Poisson stream gives a stream whose rate varies.
        crowd.retain(|after| rng.random_bool((self.crowd)(after.as_secs_f64()) / CROWD));
        let in_turn = crowd.into_iter().zip((0..PROXIES).cycle());
        let mut visits: Vec<_> =
            in_turn.map(|(after, proxy)| Visit { after, proxy, is_foreign: false }).collect();
        for proxy in 0..self.busy {
            let foreign = poisson(&mut rng, self.foreign.into(), length);
            visits.extend(foreign.into_iter().map(|after| Visit {
                after,
                proxy,
                is_foreign: true,
            }));
        }
        visits.sort();
        visits
    }
}

fn poisson(rng: &mut ChaCha8Rng, rate: f64, length: Duration) -> Vec<Duration> {
    let mut after = Duration::ZERO;
    let next = || {
        after += gap(rate, rng);
        (after < length).then_some(after)
    };
    std::iter::from_fn(next).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_proxy_gets_its_share_of_the_crowd_and_the_busy_get_more() {
        let demand = Demand { crowd: |_| 30.0, busy: 2, foreign: 25 };
        let visits = demand.visits(1, Duration::from_secs(200));
        for (proxy, rate) in [(0, 28.0), (1, 28.0), (2, 3.0), (9, 3.0)] {
            let got = visits.iter().filter(|visit| visit.proxy == proxy).count() as f64 / 200.0;
            assert!((got / rate - 1.0).abs() < 0.05, "proxy {proxy} got {got} a second");
        }
    }

    #[test]
    fn the_limit_is_demand_until_the_pool_is_full() {
        assert_eq!([2, 5, 8].map(|busy| Demand::steady(busy, 25).limit(0.0)), [110., 185., 200.]);
    }
}
