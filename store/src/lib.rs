//! Floodway's store: values of any size, erasure-coded across the nodes that have the role.
//!
//! A value is cut into stripes, and each stripe is coded into blocks. A shard is one block of every
//! stripe. Each key has a set of nodes, its homes, which hold one shard each.
//!
//! - [`client`] puts, gets, deletes, lists and counts. It does all the coding, and nodes only keep
//!   bytes.
//! - [`local`] is one node's part of the store, which it keeps on a `disk`.
//! - [`scrub`] repairs that part in the background.
//! - [`protocol`] has the requests and replies. The network is behind its `Transport` trait, so the
//!   daemon, the fault tests and the experiment all run this same code.
//! - [`layout`] chooses a key's homes, and [`coding`] is the Reed-Solomon code.
//! - [`key`], [`entry`], `write_id` and `block` are the data that is both sent and stored.

mod block;
pub mod client;
pub mod coding;
mod disk;
pub mod entry;
pub mod error;
pub mod key;
pub mod layout;
pub mod local;
pub mod protocol;
pub mod scrub;
#[cfg(test)]
mod tests;
mod write_id;
