//! The visitors' resolvers, which keep an answer for its TTL or for longer.

use std::time::Duration;

use floodway_overlay::event::DnsAnswer;
use floodway_overlay::names::NodeId;
use floodway_overlay::time::Time;
use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;

use crate::arrivals::Popularity;

/// The pool file's default.
const TTL: Duration = Duration::from_secs(20);

const RESOLVERS: usize = 5000;

/// A few resolvers serve many visitors: the largest serves one visitor in 23.
const SKEW: f64 = 0.8;

#[derive(Clone, Default)]
struct CachedAnswer {
    /// None for the site's own address.
    proxy: Option<NodeId>,
    until: Time,
}

pub(super) struct Resolvers {
    popularity: Popularity,
    cached: Vec<CachedAnswer>,
}

impl Resolvers {
    pub(super) fn new() -> Self {
        Self {
            popularity: Popularity::new(RESOLVERS, SKEW),
            cached: vec![CachedAnswer::default(); RESOLVERS],
        }
    }

    /// The proxy that the next visitor goes to, if any, while the name server says `answer`.
    pub(super) fn resolve(
        &mut self,
        now: Time,
        answer: &DnsAnswer,
        rng: &mut ChaCha8Rng,
    ) -> Option<&NodeId> {
        let resolver = self.popularity.draw(rng);
        let cached = &mut self.cached[resolver];
        if now >= cached.until {
            cached.until = now + keeps_for(resolver);
            cached.proxy = match answer {
                DnsAnswer::Direct => None,
                DnsAnswer::Proxies(proxies) => proxies.choose(rng).cloned(),
            };
        }
        cached.proxy.as_ref()
    }
}

/// Three resolvers in twenty keep an answer beyond its TTL. They are spread evenly by size, so that
/// the result does not depend on a lucky seed.
fn keeps_for(resolver: usize) -> Duration {
    match resolver % 20 {
        9 => Duration::from_mins(5),
        4 | 14 => Duration::from_mins(1),
        _ => TTL,
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    #[test]
    fn after_a_change_of_answer_visitors_move_in_three_steps() {
        let (mut resolvers, mut rng) = (Resolvers::new(), ChaCha8Rng::seed_from_u64(0));
        let mut percent_direct = |second, answer: &DnsAnswer| {
            let now = Time::START + Duration::from_secs(second);
            (0..50_000).filter(|_| resolvers.resolve(now, answer, &mut rng).is_none()).count() / 500
        };
        assert_eq!(percent_direct(0, &DnsAnswer::Direct), 100);
        let diverted = DnsAnswer::Proxies(vec!["a".parse().unwrap()]);
        assert_eq!(
            [19, 20, 60, 300].map(|second| percent_direct(second, &diverted)),
            [99, 14, 4, 0]
        );
    }
}
