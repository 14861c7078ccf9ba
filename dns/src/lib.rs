//! Floodway's authoritative name server. Each module uses only those that are listed after it.
//!
//! - [`transport`]: the UDP and TCP loops.
//! - [`server`]: what those loops share, and the steps that each query goes through.
//! - [`answer`]: makes replies, with no I/O. It has the packet cache and the rate limit.
//! - [`zone`]: the zones, built from zone files and from the pool's sites and nodes.
//! - [`zonefile`]: the parser of zone files.
//! - [`region`]: finds the region of a client's address.
//! - `wire`: the binary form of queries, EDNS options and record data.

pub mod answer;
#[cfg(any(test, feature = "checks"))]
pub mod checks;
pub mod region;
pub mod server;
#[cfg(test)]
mod tests;
pub mod transport;
mod wire;
pub mod zone;
pub mod zonefile;
