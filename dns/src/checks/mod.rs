//! Properties that must hold for any input. The fuzz targets and the seeded tests both check them.
//!
//! There is one check for `packets` and one for a `zone_file`. `sample` has the fixtures.

#![allow(clippy::unwrap_used, reason = "a check reports by panicking")]

pub(crate) mod packets;
pub(crate) mod sample;
mod zone_file;

pub use packets::packets;
pub use zone_file::zone_file;
