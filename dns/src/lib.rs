//! Floodway's authoritative name server.
//!
//! A [`Catalog`] holds the zones, and the daemon tells it each site's [`Answer`]. A [`Server`]
//! carries packets to and from `respond`, which does no I/O: it reads a `request`, looks its name
//! up in a `zone`, and takes a site's addresses from `live`.

mod catalog;
mod delegation;
mod live;
mod request;
mod respond;
mod server;
mod tcp;
#[cfg(test)]
mod tests;
mod udp;
mod zone;

pub use catalog::{Catalog, CatalogError, Node, Site};
pub use delegation::Delegation;
pub use floodway_overlay::Answer;
pub use server::Server;
