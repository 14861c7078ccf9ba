//! Old names, until their callers have moved.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use floodway_overlay::names::Region;

pub use crate::client::{Reader, Store, ValueInfo as Listed, WriteOutcome as Written};
pub use crate::coding::Coding;
pub use crate::entry::Version;
pub use crate::error::{Error, Failures};
pub use crate::key::{Key, KeyError};
pub use crate::layout::Layout;
pub use crate::local::LocalStore as Shelf;
pub use crate::protocol::Transport as Nodes;
pub use crate::scrub::run as scrub;

impl Coding {
    pub const MOST: u8 = Self::MAX;
}

impl Layout {
    pub fn most_shards(&self) -> BTreeMap<&Region, usize> {
        self.max_shards_by_region()
    }
}

impl Shelf {
    pub fn stir(&self) {
        self.wake_scrub();
    }

    pub async fn answer(self: &Arc<Self>, request: Bytes) -> Bytes {
        self.handle(request).await
    }
}
