//! In a connected pool, an origin never has more requests than its limit, even if every proxy
//! wants the whole limit.

use std::collections::BTreeMap;
use std::time::Duration;

use floodway_overlay::names::NodeId;
use floodway_overlay::origin_limit::PERMIT_LIFETIME;
use floodway_overlay::roster::Role;
use floodway_overlay::time::Time;

use super::injector::Severity;
use super::{Invariant, World, addressless_site};
use crate::driver::Pool;

const READING_PERIOD: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(super) struct Origin(BTreeMap<NodeId, Gate>);

#[derive(Default)]
struct Gate {
    permits: usize,
    /// When the member last set `permits`.
    updated: Time,
    /// When the origin will have answered each request.
    requests: Vec<Time>,
}

impl Origin {
    fn in_flight(&self, now: Time) -> usize {
        self.0.values().flat_map(|gate| &gate.requests).filter(|&&end| end > now).count()
    }
}

impl Invariant for Origin {
    fn tick(&mut self, world: &mut World) {
        let (now, roster, site) = (world.pool.now(), world.pool.roster.clone(), addressless_site());
        for node in roster.with(Role::Proxy) {
            if !world.pool.is_awake(node) {
                continue;
            }
            let gate = self.0.entry(node.clone()).or_default();
            gate.requests.retain(|&end| end > now);
            while gate.requests.len() < gate.permits && now - gate.updated < PERMIT_LIFETIME {
                gate.requests.push(now + world.random_duration(20..1500));
            }
            if now - gate.updated >= READING_PERIOD {
                world.pool.call(node.as_str(), |member, now| {
                    member.grant_origin_permits(now, |of, permits| {
                        if *of != site {
                            return 0;
                        }
                        (gate.permits, gate.updated) = (permits, now);
                        gate.requests.len()
                    });
                });
            }
        }
        let (in_flight, limit) = (self.in_flight(now), roster.origin_limits[&site]);
        assert!(in_flight <= limit || world.severity == Severity::Lossy, "{in_flight} of {limit}");
    }

    fn forget(&mut self, _: &Pool, node: &NodeId) {
        self.0.remove(node);
    }

    fn check_healed(&mut self, World { pool, .. }: &mut World) {
        let limit = pool.roster.origin_limits[&addressless_site()];
        assert_eq!(self.0.values().map(|gate| gate.permits).sum::<usize>(), limit);
        assert!(self.in_flight(pool.now()) <= limit);
    }
}
