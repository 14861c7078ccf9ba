//! Where a proxy looks for an object that it lacks.
//!
//! - [`fill`] decides whom a fill asks next.
//! - `search` asks a few near proxies for a fresh copy, and keeps `hints` of what they have asked for.

pub mod fill;
mod hints;
mod search;

pub use self::search::{Advice, Miss, Search};
