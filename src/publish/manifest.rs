//! The list of a release's files.
//!
//! It is cut into sheets by the hashes of the paths, under a small root. So a change to one file
//! makes one new sheet, and only that and the root are sent, stored and parsed.

use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::sync::Arc;

use floodway_overlay::{Blob, ContentHash};
use floodway_proxies::{Published, Routing, RuleFiles};
use serde::{Deserialize, Serialize};

/// Rises when a release holds something that an older node could not read.
const FORMAT: NonZeroU32 = NonZeroU32::MIN;
/// Rises when a release can ask for something that an older node would read but not do.
pub(crate) const ROUTING_VERSION: u32 = 1;
const SHEETS: u8 = 64;
/// Of a root or a sheet, either of which is read into memory whole.
pub(crate) const MAX_BYTES: u64 = 64 << 20;

/// Files by their paths, which have no slash before them.
pub(crate) type Sheet = BTreeMap<String, Published>;

/// Its hash is the release's name.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Root {
    format: NonZeroU32,
    pub(crate) sheets: BTreeMap<u8, SheetEntry>,
    /// Without it, files are served by their exact names only. The rules are in the root itself, so
    /// that a node that does not know this field keeps them and passes them on all the same.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) routing: Option<RuleFiles>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct SheetEntry {
    pub(crate) blob: Blob,
    /// Of its paths and their plain bytes. A publisher who has the same has no need to read it.
    pub(crate) sources: ContentHash,
    /// Those of its files that are in the store, so that the root alone says what must stay there.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) stored: Vec<ContentHash>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Unreadable {
    #[error("is damaged ({0})")]
    Damaged(#[from] serde_json::Error),
    #[error("is from a newer Floodway (format {0})")]
    Newer(NonZeroU32),
}

/// A root with its sheets. Releases share those that they have in common.
pub(crate) struct Manifest {
    pub(crate) root: Blob,
    pub(crate) sheets: BTreeMap<u8, (Blob, Arc<Sheet>)>,
    pub(crate) routing: Option<Routing>,
}

impl Root {
    pub(crate) fn new(sheets: BTreeMap<u8, SheetEntry>, routing: Option<RuleFiles>) -> Self {
        Self { format: FORMAT, sheets, routing }
    }

    /// The release that has no files, and so withdraws the one before.
    pub(crate) fn of_nothing() -> ContentHash {
        ContentHash::of(&Self::new(BTreeMap::new(), None).to_bytes())
    }

    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        serde_json::to_vec(self).expect("every key of a root is a number")
    }

    pub(crate) fn parse(bytes: &[u8]) -> Result<Self, Unreadable> {
        #[derive(Deserialize)]
        struct Preamble {
            format: NonZeroU32,
        }
        match serde_json::from_slice(bytes)? {
            Preamble { format } if format > FORMAT => Err(Unreadable::Newer(format)),
            _ => Ok(serde_json::from_slice(bytes)?),
        }
    }
}

pub(crate) fn sheet_of(path: &str) -> u8 {
    ContentHash::of(path.as_bytes()).as_bytes()[0] % SHEETS
}

impl Manifest {
    pub(crate) fn file(&self, path: &str) -> Option<&Published> {
        self.sheets.get(&sheet_of(path))?.1.get(path)
    }

    /// All that a node must have to serve the release, and to pass it on.
    pub(crate) fn blobs(&self) -> impl Iterator<Item = Blob> {
        let sheets = self.sheets.values();
        let files =
            sheets.clone().flat_map(|(_, sheet)| sheet.values().flat_map(Published::local_blobs));
        [self.root].into_iter().chain(sheets.map(|(blob, _)| *blob)).chain(files)
    }
}
