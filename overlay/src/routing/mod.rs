//! Where a proxy looks for an object that it lacks.
//!
//! - `search` asks a few near proxies for a fresh copy.

mod search;

pub use self::search::{Query, Search, SearchId, SearchMessage};
