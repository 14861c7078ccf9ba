//! What nodes and commands both need in order to use the store.
//!
//! - `transport`: the connections to the store nodes.
//! - `keys`: the keys of published files, and the version of a new write.
//! - `census`: the count of all shards, for the status.

mod census;
mod keys;
mod transport;

pub(crate) use self::census::take_census;
pub(crate) use self::keys::{RELEASES_PREFIX, file_key, new_version, site_prefix};
pub(crate) use self::transport::{MAX_CALLS, StoreTransport, local_region};
