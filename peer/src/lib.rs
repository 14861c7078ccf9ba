//! The visitors' shared cache: what one machine of a group has fetched, the others get from it.
//!
//! Each module uses only those below it.
//!
//! - [`proxy`]: the forward proxy, and the [`Peer`](proxy::Peer) that holds all the parts.
//! - `cache`: the responses that this peer holds, as encrypted chunks.
//! - [`group`]: runs the directory on real time, over a transport that the binary provides.
//! - [`directory`]: a state machine that knows who holds a response, and who is to fetch it.

// The lists in clippy.toml apply to the directory alone.
#![allow(clippy::disallowed_methods, clippy::disallowed_types)]

mod cache;
#[warn(clippy::disallowed_methods, clippy::disallowed_types)]
pub mod directory;
pub mod group;
pub mod proxy;
