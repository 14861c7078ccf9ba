//! What the pool's cache and the visitors' cache share. It knows nothing of sites, nodes or stored
//! copies.
//!
//! - [`policy`]: the rules of HTTP caching, as functions of requests and responses.
//! - [`body`]: the body type of all requests and responses.
//! - [`compression`]: the gzip and Brotli codings.
//! - [`client`]: an HTTP/1.1 client, which uses [`net`] for sockets and [`tls`] for certificates.
//! - [`response`], [`refusal`] and [`max_forwards`]: the responses that a cache builds itself.
//! - [`budget`] and [`descriptors`]: limits on memory, disk and file descriptors.
//! - [`memory`]: how much memory the process may use.
//! - [`durable`]: writes files so that they outlast a power cut.
//! - [`log_throttle`]: limits how often an error is logged.
//! - `checks`: the properties that the fuzz targets test.

pub mod body;
pub mod budget;
#[cfg(any(test, feature = "checks"))]
pub mod checks;
pub mod client;
pub mod compression;
pub mod descriptors;
pub mod durable;
pub mod log_throttle;
pub mod max_forwards;
pub mod memory;
pub mod net;
pub mod policy;
pub mod refusal;
pub mod response;
pub mod tls;
