//! The limit on requests at the origin: the [`queue`] in front of it, and the [`shares`] of proxies
//! that have no shield.

mod queue;
mod shares;
