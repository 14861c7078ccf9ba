//! Which requests reach the origin, under each kind of protection.

use std::time::Duration;

use floodway_overlay::time::Time;
use rand::RngExt;
use rand_chacha::ChaCha8Rng;

use crate::arrivals::Popularity;

const OBJECTS: usize = 200;

/// The pool file's default, for a response that states no lifetime.
const LIFETIME: Duration = Duration::from_secs(10);

/// The share of requests that no cache may answer.
const PERSONAL: f64 = 0.01;

/// The requests of one second.
#[derive(Clone, Copy, Default)]
pub(super) struct Load {
    /// All that visitors made, which is what an origin with no protection gets.
    pub unprotected: u32,
    /// Those that came to the site's own address.
    pub direct: u32,
    pub dns_alone: u32,
    pub dns_and_shield: u32,
}

/// When each object is next fetched. Requests during a fill join it, so they count as hits.
struct Cache([Time; OBJECTS]);

impl Cache {
    fn misses(&mut self, now: Time, object: Option<usize>) -> bool {
        let Some(expires) = object.map(|object| &mut self.0[object]) else { return true };
        let has_expired = now >= *expires;
        if has_expired {
            *expires = now + LIFETIME;
        }
        has_expired
    }
}

/// Three origins that meet the same visitors.
pub(super) struct Origins {
    popularity: Popularity,
    /// The proxies fetch as one cache, since only an object's home goes upstream.
    proxies: Cache,
    /// Proxies fetch through the shield and their copies expire with its copy, so only it matters.
    shield: Cache,
}

impl Origins {
    pub(super) fn new() -> Self {
        let empty = || Cache([Time::START; OBJECTS]);
        Self { popularity: Popularity::of_objects(OBJECTS), proxies: empty(), shield: empty() }
    }

    /// Adds to `load` what one more visitor costs.
    pub(super) fn visit(
        &mut self,
        now: Time,
        is_direct: bool,
        load: &mut Load,
        rng: &mut ChaCha8Rng,
    ) {
        let object = (!rng.random_bool(PERSONAL)).then(|| self.popularity.draw(rng));
        load.unprotected += 1;
        load.direct += u32::from(is_direct);
        load.dns_alone += u32::from(is_direct || self.proxies.misses(now, object));
        load.dns_and_shield += u32::from(self.shield.misses(now, object));
    }
}
