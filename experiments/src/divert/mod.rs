//! `flip`: what a crowd costs the origin before, while and after DNS diverts it.
//!
//! Visitors ask the `resolvers`, which cache the answer of the `pool`. `origin` counts the requests
//! that reach the origin, and `report` makes the table and the charts.

mod origin;
mod pool;
mod report;
mod resolvers;

use std::time::Duration;

use floodway_overlay::time::Time;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use self::origin::{Load, Origins};
use self::pool::Pool;
use self::resolvers::Resolvers;
use crate::arrivals;
use crate::findings::Findings;
use crate::sweep::sweep;

/// Requests a second with no crowd.
const CALM: f64 = 10.0;

/// Calm before the crowd, so that every kind of resolver has cached an answer.
const LEAD_IN: Duration = Duration::from_mins(10);

/// A crowd rises evenly to its peak, stays, and falls evenly. The times are in seconds.
#[derive(Clone, Copy)]
struct Crowd {
    peak: f64,
    rise: u32,
    stay: u32,
    fall: u32,
    /// How long the calm after it is watched.
    aftermath: u32,
}

/// What happened from the moment that a crowd began.
struct Timeline {
    crowd: Crowd,
    /// One for each second.
    loads: Vec<Load>,
    /// The seconds at which DNS diverted, went back, and so on.
    changes: Vec<f64>,
}

pub fn run(seed: u64) -> Findings {
    let crowd = |rise| Crowd { peak: 2000.0, rise, stay: 300, fall: 60, aftermath: 380 };
    report::findings(&sweep(&[1, 40, 600].map(crowd), |crowd| crowd.simulate(seed)))
}

impl Crowd {
    fn simulate(self, seed: u64) -> Timeline {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let mut pool = Pool::new(ChaCha8Rng::from_rng(&mut rng));
        let (mut resolvers, mut origins) = (Resolvers::new(), Origins::new());
        let seconds = self.rise + self.stay + self.fall + self.aftermath;
        let (mut loads, mut before) = (vec![Load::default(); seconds as usize], Load::default());
        let (mut now, onset) = (Time::START, Time::START + LEAD_IN);
        let since_onset = |time: Time| (time - onset).as_secs_f64();
        while let Some(load) = loads.get_mut(since_onset(now) as usize) {
            // Thinning: arrivals are drawn at the peak rate, and kept in proportion to the true rate.
            if rng.random_bool(self.rate(since_onset(now)) / self.peak) {
                pool.run_until(now);
                let proxy = resolvers.resolve(now, &pool.answer, &mut rng);
                pool.visit(proxy);
                let load = if now < onset { &mut before } else { load };
                origins.visit(now, proxy.is_none(), load, &mut rng);
            }
            now += arrivals::gap(self.peak, &mut rng);
        }
        Timeline {
            crowd: self,
            loads,
            changes: pool.changes.into_iter().map(since_onset).collect(),
        }
    }

    fn rate(self, second: f64) -> f64 {
        let risen = second / f64::from(self.rise);
        let left = (f64::from(self.rise + self.stay + self.fall) - second) / f64::from(self.fall);
        CALM + (self.peak - CALM) * risen.min(left).clamp(0.0, 1.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SMALL: Crowd = Crowd { peak: 310.0, rise: 1, stay: 30, fall: 1, aftermath: 0 };

    #[test]
    fn the_same_seed_gives_the_same_bytes_and_another_does_not() {
        let render = |seed| report::findings(&[SMALL.simulate(seed)]).render().unwrap();
        let [first, again, other] = [1, 1, 2].map(render);
        assert_eq!(first, again);
        assert_ne!(first[0], other[0]);
    }

    #[test]
    fn a_crowd_is_diverted_at_its_five_hundredth_request_and_returns_to_direct_five_minutes_later()
    {
        let changes = Crowd { stay: 10, aftermath: 300, ..SMALL }.simulate(1).changes;
        let [diverted, returned] = changes[..] else { panic!("{changes:?}") };
        assert!((1.8..2.4).contains(&diverted), "{diverted}");
        assert!((299.9..300.3).contains(&(returned - diverted)), "{returned}");
    }

    #[test]
    fn a_crowd_under_the_trigger_is_left_to_the_shield() {
        let Timeline { loads, changes, .. } = Crowd { peak: 80.0, ..SMALL }.simulate(1);
        assert_eq!(changes, []);
        assert!(loads.iter().all(|load| load.dns_alone == load.unprotected));
        let total = |of: fn(&Load) -> u32| loads.iter().map(of).sum::<u32>();
        assert!(total(|load| load.dns_and_shield) * 4 < total(|load| load.unprotected));
    }
}
