//! What `floodway publish` and the nodes both know of a release.
//!
//! - [`manifest`]: the list of a release's files.
//! - [`protocol`]: the messages on a connection that carries a release.
//! - [`transfer`]: sending and receiving the blobs themselves, checked by [`hashing`].

pub(crate) mod hashing;
pub(crate) mod manifest;
pub(crate) mod protocol;
pub(crate) mod transfer;
