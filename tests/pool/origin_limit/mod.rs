//! The limit on requests at the origin: the [`queue`] in front of it, the [`shares`] of proxies
//! that have no shield, and what happens when the origin or its shield is in [`trouble`].

mod queue;
mod shares;
mod trouble;
