//! Where nodes are, and where copies should be.
//!
//! - `home` ranks the proxies for an object. The first is its home.
//! - `vivaldi` measures the nodes' `coordinates`, and `nearness` sorts the nodes by them.
//! - `relay` chooses the next hop of a miss, and `demand` decides which nodes on that path keep a
//!   copy. Both follow ExaPeer (Asahara et al. 2006).

mod coordinates;
mod demand;
mod home;
mod nearness;
mod relay;
mod vivaldi;

pub use self::coordinates::Coordinates;
pub use self::demand::{CopyDecision, Demand, DemandThresholds, Hop};
pub use self::home::rank;
pub(crate) use self::nearness::{Nearness, distance_band};
pub(crate) use self::relay::neighbours_to_credit;
pub use self::relay::next_hop;
pub(crate) use self::vivaldi::Vivaldi;
