//! Floodway's authoritative name server.
//!
//! A [`Catalog`] holds the zones. `layout` builds it from [`ZoneFile`]s and the pool's sites, and
//! the daemon tells it each site's [`Answer`]. A [`Server`] carries packets to and from `respond`,
//! which does no I/O: it reads a `request`, follows its name's `trail` to a `zone`, and takes a
//! site's addresses from `live`, for the asker's place among the `regions`. Over UDP, a query with
//! the `gist` of an earlier one is answered from the `memo` instead, and a client without a valid
//! `cookie` is held to the `limit`.

mod catalog;
mod challenge;
#[cfg(any(test, feature = "checks"))]
pub mod checks;
mod cookie;
mod delegation;
mod flatten;
mod gist;
mod layout;
mod limit;
mod live;
mod memo;
mod networks;
mod port;
mod regions;
mod request;
mod respond;
mod review;
mod server;
mod service;
mod subnet;
mod tcp;
#[cfg(test)]
mod tests;
mod trail;
mod typos;
mod udp;
mod wire;
mod zone;
mod zonefile;

pub use catalog::{Catalog, Node, Site};
pub use cookie::CookieSecrets;
pub use delegation::Delegation;
pub use floodway_overlay::Answer;
pub use layout::CatalogError;
pub use limit::DEFAULT_RATE_LIMIT;
pub use port::UdpPort;
pub use regions::{Countries, Regions, Visitors};
pub use server::Server;
pub use zonefile::{Fault, Place, ZoneFile};
