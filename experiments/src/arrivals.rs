//! When visitors arrive, and what they ask for.

use std::time::Duration;

use rand::RngExt;
use rand_chacha::ChaCha8Rng;
use rand_distr::{Exp1, Zipf};

/// The time to the next arrival of a Poisson stream of `rate` a second.
pub(crate) fn gap(rate: f64, rng: &mut ChaCha8Rng) -> Duration {
    Duration::from_secs_f64(rng.sample::<f64, _>(Exp1) / rate)
}

/// A choice by Zipf's law.
pub(crate) struct Popularity(Zipf<f64>);

impl Popularity {
    pub(crate) fn new(choices: usize, exponent: f64) -> Self {
        Self(Zipf::new(choices as f64, exponent).expect("a choice, and no negative exponent"))
    }

    /// In a large site, a tenth of the objects get nine tenths of the requests, as in real crowds.
    pub(crate) fn of_objects(objects: usize) -> Self {
        Self::new(objects, 1.2)
    }

    /// The most popular choice is 0.
    pub(crate) fn draw(&self, rng: &mut ChaCha8Rng) -> usize {
        rng.sample(self.0) as usize - 1
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    #[test]
    fn a_tenth_of_a_large_site_gets_nine_tenths_of_the_requests() {
        let (site, mut rng) = (Popularity::of_objects(20_000), ChaCha8Rng::seed_from_u64(0));
        let popular = (0..10_000).filter(|_| site.draw(&mut rng) < 2000).count();
        assert!((9000..9300).contains(&popular), "{popular}");
    }
}
