//! What the pool's cache and the visitors' cache share: the rules of HTTP caching, bodies, an
//! HTTP client and TLS. It knows nothing of sites, nodes or stored copies.

pub mod body;
pub mod budget;
#[cfg(any(test, feature = "checks"))]
pub mod checks;
pub mod client;
pub mod descriptors;
pub mod log_throttle;
pub mod max_forwards;
pub mod net;
pub mod policy;
pub mod refusal;
pub mod response;
pub mod tls;
