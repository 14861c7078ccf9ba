//! A release as the rest of the node provides it.

use std::io;
use std::ops::{Not, Range};
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use floodway_overlay::content::Blob;
use futures_util::stream::BoxStream;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::rules::Rules;

/// A site's files, which are on this node's disk or in the pool's store.
pub trait Release: Send + Sync {
    /// `path` is as in a file system, with no slash before it.
    fn file(&self, path: &str) -> Option<&PublishedFile>;

    /// `None` for a release from before there were rules, whose files have only their exact names.
    fn routing(&self) -> Option<&Rules>;

    /// An empty release withdraws the release before it.
    fn is_empty(&self) -> bool;

    /// Where the blob's file is on this node.
    fn location(&self, blob: Blob) -> PathBuf;

    /// Reports that the blob's file is missing or has changed.
    fn note_damage(&self, blob: Blob);

    /// Yields all of `range`, or ends with an error.
    fn read_from_store(
        &self,
        blob: Blob,
        range: Range<u64>,
    ) -> BoxStream<'static, io::Result<Bytes>>;
}

/// One file of a release. This is also how manifests store it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PublishedFile {
    #[serde(rename = "type")]
    pub media_type: String,
    pub plain: Blob,
    /// The plain bytes are in the store. Compressed forms are still on each node.
    #[serde(rename = "stored", default, skip_serializing_if = "<&bool>::not")]
    pub is_stored: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub gzip: Option<Blob>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub brotli: Option<Blob>,
}

/// A release, and when it is served.
pub struct Activation {
    pub from: Instant,
    pub release: Arc<dyn Release>,
    /// The release before, and until when its files other than pages are served if this one lacks them.
    pub fallback: Option<(Arc<dyn Release>, Instant)>,
}

impl PublishedFile {
    /// The forms of this file that each node keeps.
    pub fn local_blobs(&self) -> impl Iterator<Item = Blob> {
        [(!self.is_stored).then_some(self.plain), self.gzip, self.brotli].into_iter().flatten()
    }
}
