//! Floodway's HTTP cache, which proxies and shields both run.
//!
//! Start reading at `pipeline/mod.rs`, which is a request's whole path. [`proxy::Proxy`] builds the
//! parts. Each module imports only those below it in this list.
//!
//! - `server` takes connections and speaks HTTP on them.
//! - `egress` paces large responses, and hands them over to idler proxies.
//! - `placement` takes and drops copies by demand.
//! - `mirror` keeps the pages of a site's mirror.
//! - `warm` gets copies before any visitor asks.
//! - `pipeline` answers a request.
//! - `publish` answers from a release.
//! - `purge` drops or outdates what is purged or has changed.
//! - `refresh` swaps copies at an agreed instant.
//! - `fill` gets a copy for all who wait, from another node if it can.
//! - `upstream` sends a request to the origin or to another node.
//! - `message` has the request and the reply that the stages pass on.
//! - `site` has the sites and their names.
//! - `origin_limit` gives requests their turn at an origin.
//! - `metrics` counts and logs.
//! - `cache` keeps copies in memory and on disk.
//! - `rate_limit` rations work that outsiders can cause.
//! - `settings` is what the pool file says.
//! - `pages` has the waiting page and the error page.
//!
//! The crate knows the rest of the pool only through five traits: [`upstream::Liveness`],
//! [`upstream::Dial`], [`fill::Neighbours`], [`purge::PoolPurge`] and [`egress::SlotQueue`].
//! The rules of HTTP caching and of privacy are in `floodway_http::policy`.

pub mod cache;
#[cfg(any(test, feature = "checks"))]
pub mod checks;
pub mod egress;
pub mod fill;
mod message;
pub mod metrics;
pub mod mirror;
pub mod origin_limit;
pub mod pages;
mod pipeline;
pub mod placement;
pub mod proxy;
pub mod publish;
pub mod purge;
mod rate_limit;
pub mod refresh;
pub mod server;
pub mod settings;
pub mod site;
pub mod upstream;
pub mod warm;
