//! After healing, all nodes agree on states and pins, and any of them can change those.

use floodway_overlay::protocol::divert::{DivertReason, Pin, SiteState};
use rand::seq::{IndexedRandom, IteratorRandom};

use super::{Invariant, World};
use crate::{seconds, site};

#[derive(Default)]
pub(super) struct Records;

impl Invariant for Records {
    fn tick(&mut self, world: &mut World) {
        if let Some(node) = world.sometimes(1.0, None) {
            let pins = [Pin::Auto, Pin::Auto, Pin::Direct, Pin::Diverted];
            let pin = *pins.choose(&mut world.rng).expect("a pin");
            world.pool.call(node.as_str(), |member, now| member.set_pin(now, site(), pin));
        }
    }

    fn check_healed(&mut self, World { pool, rng, .. }: &mut World) {
        let agreed = pool.member("home").records();
        assert!(pool.running().all(|member| member.records() == agreed), "the ledgers differ");

        // The crowd is long gone, so no fault may have left the site diverted.
        let pinned = SiteState::Diverted(DivertReason::PINNED);
        for (pin, state) in [(Pin::Auto, SiteState::Direct), (Pin::Diverted, pinned)] {
            let node = pool.awake().choose(rng).expect("a running node");
            pool.call(node.as_str(), |member, now| member.set_pin(now, site(), pin));
            pool.run(seconds(0.1));
            pool.running().for_each(|member| assert_eq!(member.site_state(&site()), state));
        }
    }
}
