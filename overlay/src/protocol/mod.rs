//! The plain data that nodes send to each other, or keep in the ledger.
//!
//! Nodes of different versions share a pool, so **the layout of everything here is frozen**. On the
//! wire (postcard), fields and variants are known by their position: never reorder or remove them,
//! and add variants only at the end. A [`Record`] is also stored as JSON, which freezes the names
//! of its fields and variants too.
//!
//! - `message` has [`Message`], the list of all that a node can send, and its encoding.
//! - `record` has [`Record`], the list of all that the ledger can hold.
//! - Each public module has one feature's part of those two.

pub mod acme;
pub mod admission;
pub mod divert;
pub mod handover;
mod message;
pub mod origin_limit;
pub mod overwritten;
pub mod placement;
pub mod publish;
pub mod purge;
mod record;
pub mod reports;
pub mod search;
#[cfg(test)]
mod tests;
pub mod ticket_keys;

pub use self::message::{DecodeError, Message};
pub use self::record::{Fact, LedgerDigest, Record, Version};
pub(crate) use self::record::{RecordKey, checksum};
