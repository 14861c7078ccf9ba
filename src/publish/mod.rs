//! What `floodway publish` and the nodes both know of a release: its manifest, and how its blobs
//! cross a connection.

pub(crate) mod manifest;
pub(crate) mod transfer;
