//! The site that the pool serves: its objects, how popular they are, and when they expire.

use std::sync::OnceLock;
use std::time::Duration;

use floodway_overlay::names::{NodeId, ObjectId};
use floodway_overlay::placement::rank;
use floodway_overlay::time::Time;

use crate::arrivals::Popularity;

/// An object's index in the order of popularity.
pub(super) type Object = usize;

/// A proxy's index in the pool.
pub(super) type Node = usize;

const LIFETIME: Duration = Duration::from_secs(60);

/// What every run with one size of pool has in common.
pub(super) struct Site {
    pub popularity: Popularity,
    pub ids: Vec<ObjectId>,
    pub proxies: Vec<NodeId>,
    /// The proxies in the order of their names.
    pub by_name: Vec<NodeId>,
    homes: Vec<OnceLock<Node>>,
}

impl Site {
    pub(super) fn new(objects: usize, proxies: usize) -> Self {
        let name = |node| format!("p{node}").parse().expect("a letter and digits are a name");
        let proxies = Vec::from_iter((0..proxies).map(name));
        let mut by_name = proxies.clone();
        by_name.sort();
        Self {
            popularity: Popularity::of_objects(objects),
            ids: (0..objects).map(|n| ObjectId::of(&format!("http://example.org/{n}"))).collect(),
            proxies,
            by_name,
            homes: vec![OnceLock::new(); objects],
        }
    }

    pub(super) fn node(name: &NodeId) -> Node {
        name.as_str()[1..].parse().expect("a proxy is named after its index")
    }

    pub(super) fn home(&self, object: Object) -> Node {
        *self.homes[object].get_or_init(|| Self::node(&rank(self.ids[object], &self.proxies)[0]))
    }

    /// When a copy that the origin gives `now` expires.
    ///
    /// Each object expires at fixed times of its own, so a short run sees as many expiries a second as a long one.
    pub(super) fn expiry(object: Object, now: Time) -> Time {
        let phase = (object as f64 * std::f64::consts::GOLDEN_RATIO).fract();
        let spent = ((now - Time::START).div_duration_f64(LIFETIME) + phase).fract();
        now + LIFETIME.mul_f64(1.0 - spent)
    }
}
