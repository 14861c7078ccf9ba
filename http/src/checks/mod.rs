//! Properties that must hold for any input. The fuzz targets and the seeded tests both run them.
//!
//! `url` and `range` check the parsers of those names. [`request`] and [`response`] check the
//! policy for header fields, which [`heads`] builds from the input.

#![allow(clippy::unwrap_used, reason = "a check reports by panicking")]

pub mod heads;
mod range;
pub mod request;
pub mod response;
mod url;

pub use self::range::range;
pub use self::url::url;
