//! Floodway's store: values of any size, erasure-coded across the nodes that have the role.
//!
//! A value is cut into stripes, and its [`Coding`] makes each stripe into blocks. A shard is one
//! block of every stripe. The [`Layout`] gives each key its homes, which hold one shard apiece.
//!
//! - A [`Store`] puts, gets, deletes and lists. It does all the coding, and nodes only keep bytes.
//! - A [`Shelf`] is what one node keeps, and answers the requests in `wire`.
//! - [`scrub`] keeps a shelf as the layout says, and its shards sound.
//!
//! The network is behind [`Nodes`], so the daemon, the simulated faults and the experiment all run
//! this same code.

mod block;
mod client;
mod coding;
mod disk;
mod entry;
mod error;
mod key;
mod layout;
mod scrub;
mod shelf;
#[cfg(test)]
mod tests;
mod wire;

pub use client::{Listed, Reader, Store, Written};
pub use coding::Coding;
pub use entry::Version;
pub use error::{Error, Failures};
pub use key::{Key, KeyError};
pub use layout::Layout;
pub use scrub::scrub;
pub use shelf::Shelf;
pub use wire::Nodes;
