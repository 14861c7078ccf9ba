//! Checks that need the whole pool, and so run after every section has been read.
//!
//! - [`origin_route`] refuses an origin that requests cannot reach, or that leads back to the pool.
//! - [`extra_warnings`] has the warnings that only `floodway check` gives.

mod cache_warnings;
pub(crate) mod extra_warnings;
pub(crate) mod origin_route;
