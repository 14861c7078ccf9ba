//! Where a proxy looks for an object that it lacks.
//!
//! - [`fill`] decides whom a fill asks next.
//! - `search` asks a few near proxies for a fresh copy.

pub mod fill;
mod search;

pub use self::search::Search;
