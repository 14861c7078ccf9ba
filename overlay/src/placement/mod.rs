//! Where nodes are, and where copies and visitors should go: ExaPeer (Asahara et al. 2006).
//!
//! Each node finds its [`coordinate`] by [`vivaldi`]. Those give its peers' [`nearness`], and the
//! [`route`] of a miss. Along that route [`demand`] decides who keeps a copy, and a DNS node's
//! [`recruiting`] says which proxies help a region out.

mod coordinate;
mod demand;
mod home;
pub(crate) mod nearness;
mod route;
mod vivaldi;

pub use self::coordinate::Coordinate;
pub use self::demand::{Decision, Demand, Hop, Thresholds};
pub use self::home::rank;
pub(crate) use self::nearness::Nearness;
pub use self::route::next_hop;
pub use self::vivaldi::Fix;
pub(crate) use self::vivaldi::Vivaldi;
