//! The list of a release's files.
//!
//! The list is divided into buckets by the hashes of the paths, and a small root lists the buckets.
//! So a change to one file makes one new bucket, and only that bucket and the root are sent, stored
//! and parsed.

use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::sync::Arc;

use floodway_overlay::content::{Blob, ContentHash};
use floodway_proxies::publish::{PublishedFile, RuleFiles, Rules};
use serde::{Deserialize, Serialize};

/// Raise this when a release holds something that an older node could not read.
const FORMAT: NonZeroU32 = NonZeroU32::MIN;
/// Raise this when a release can ask for something that an older node would read but not do.
pub(crate) const ROUTING_VERSION: u32 = 1;
const BUCKETS: u8 = 64;
/// The size limit of a root or a bucket. Each is read into memory whole.
pub(crate) const MAX_BYTES: u64 = 64 << 20;

/// Files by their paths, which have no leading slash.
pub(crate) type Bucket = BTreeMap<String, PublishedFile>;

/// The top of a manifest. Its hash is the release's name.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Root {
    format: NonZeroU32,
    #[serde(rename = "sheets")]
    pub(crate) buckets: BTreeMap<u8, BucketEntry>,
    /// If this is `None`, files are served by their exact names only. The rules are in the root
    /// itself, so that a node that does not know this field still keeps them and passes them on.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) routing: Option<RuleFiles>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct BucketEntry {
    pub(crate) blob: Blob,
    /// A hash of the bucket's paths and their uncompressed contents. A publisher who computes the
    /// same hash need not fetch the bucket.
    #[serde(rename = "sources")]
    pub(crate) fingerprint: ContentHash,
    /// The bucket's files that are in the store, so that the root alone says what must stay there.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) stored: Vec<ContentHash>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum ParseError {
    #[error("is damaged ({0})")]
    Damaged(#[from] serde_json::Error),
    #[error("is from a newer Floodway (format {0})")]
    Newer(NonZeroU32),
}

/// A root with its buckets. Releases share the buckets that they have in common.
pub(crate) struct Manifest {
    pub(crate) root: Blob,
    pub(crate) buckets: BTreeMap<u8, (Blob, Arc<Bucket>)>,
    pub(crate) routing: Option<Rules>,
}

impl Root {
    pub(crate) fn new(buckets: BTreeMap<u8, BucketEntry>, routing: Option<RuleFiles>) -> Self {
        Self { format: FORMAT, buckets, routing }
    }

    /// The name of the release that has no files. Publishing it withdraws the release before.
    pub(crate) fn empty_release() -> ContentHash {
        ContentHash::of(&Self::new(BTreeMap::new(), None).to_bytes())
    }

    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        serde_json::to_vec(self).expect("every key of a root is a number")
    }

    pub(crate) fn parse(bytes: &[u8]) -> Result<Self, ParseError> {
        #[derive(Deserialize)]
        struct FormatOnly {
            format: NonZeroU32,
        }
        match serde_json::from_slice(bytes)? {
            FormatOnly { format } if format > FORMAT => Err(ParseError::Newer(format)),
            _ => Ok(serde_json::from_slice(bytes)?),
        }
    }
}

pub(crate) fn bucket_of(path: &str) -> u8 {
    ContentHash::of(path.as_bytes()).as_bytes()[0] % BUCKETS
}

impl Manifest {
    pub(crate) fn file(&self, path: &str) -> Option<&PublishedFile> {
        self.buckets.get(&bucket_of(path))?.1.get(path)
    }

    /// Every blob that a node needs in order to serve the release, and to pass it on.
    pub(crate) fn blobs(&self) -> impl Iterator<Item = Blob> {
        let buckets = self.buckets.values();
        let files = buckets
            .clone()
            .flat_map(|(_, bucket)| bucket.values().flat_map(PublishedFile::local_blobs));
        [self.root].into_iter().chain(buckets.map(|(blob, _)| *blob)).chain(files)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_root_keeps_its_bytes_since_their_hash_names_the_release() {
        let (blob, hash) = (Blob::of(b""), ContentHash::of(b""));
        let entry = BucketEntry { blob, fingerprint: hash, stored: vec![] };
        assert_eq!(
            String::from_utf8(Root::new([(7, entry)].into(), None).to_bytes()).unwrap(),
            r#"{"format":1,"sheets":{"7":{"blob":{"hash":"H","length":0},"sources":"H"}}}"#
                .replace('H', &hash.to_string())
        );
    }
}
