//! What must hold of any input, for the fuzz targets and for the seeded tests alike.

#![allow(clippy::unwrap_used, reason = "a check reports by panicking")]

pub mod heads;
mod range;
pub mod request;
pub mod response;
mod url;

pub use self::range::range;
pub use self::url::url;
