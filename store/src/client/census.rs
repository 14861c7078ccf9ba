//! Counts every value's shards, to tell what can be read and what each node has yet to rebuild.
//!
//! It needs only the nodes' lists. Unlike a listing, it goes on however few nodes answer.

use std::collections::BTreeMap;
use std::time::Duration;

use floodway_overlay::names::NodeId;
use tokio::time::sleep;

use super::Store;
use super::list::{ListedKey, Listing};
use crate::coding::Coding;
use crate::error::Failures;
use crate::key::Key;
use crate::layout::Layout;

/// Someone waits for a census, so a node gets less time for a page than in a listing.
const PAGE_TIMEOUT: Duration = Duration::from_secs(5);
/// Long enough for a commit that has reached one home to reach the others.
const COMMIT_TIME: Duration = Duration::from_millis(300);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    Complete,
    /// It lacks shards, and can be read.
    Degraded,
    /// It cannot be read now, but the silent nodes may have enough of its shards.
    Unreachable,
    /// It has too few shards, whatever the silent nodes have.
    Lost,
    Deleted,
}

#[derive(Debug, Default)]
pub struct Census {
    coding: Coding,
    conditions: BTreeMap<Key, Condition>,
    /// How many more shards the worst of the degraded values can lose.
    pub spare_shards: Option<usize>,
    /// The most shards that any value should have. It exceeds the layout's after a change of coding.
    pub widest: usize,
    pub nodes: BTreeMap<NodeId, NodeShards>,
    /// The nodes whose shards are not counted.
    pub silent: Failures,
    /// Whether any node has another layout, and so does not repair towards this one.
    pub has_met_another_layout: bool,
    /// Whether a home that answered had yet to hear of a value.
    has_met_a_commit: bool,
}

/// One node's part of the values that are not lost.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct NodeShards {
    pub held: Shards,
    /// A silent node misses all its shards. Another misses those that it could rebuild now.
    pub missing: Shards,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Shards {
    pub count: usize,
    pub bytes: u64,
    /// The size of their values, which is what a rebuild fetches.
    pub value_bytes: u64,
}

impl Store {
    /// Counts the values whose keys begin with `prefix`. Nodes that seem down are not asked.
    pub async fn census(&self, prefix: &str) -> Census {
        let store = Self { max_timeout: PAGE_TIMEOUT, ..self.clone() };
        let mut down = Failures::default();
        for node in self.layout.nodes().iter().filter(|node| !self.transport.seems_up(node)) {
            down.add(node.clone(), "it is down");
        }
        let first = Census::take(&store, prefix, down).await;
        if !first.has_met_a_commit {
            return first;
        }
        // A value that is being committed looks as if it lacked shards.
        sleep(COMMIT_TIME).await;
        Census::take(&store, prefix, first.silent).await
    }
}

impl Census {
    /// A key that no node has listed counts as a value with no shards.
    pub fn condition(&self, key: &Key) -> Condition {
        self.conditions.get(key).copied().unwrap_or_else(|| judge(self.coding, 0, &self.silent))
    }

    /// The keys in that condition, in order.
    pub fn keys(&self, condition: Condition) -> impl Iterator<Item = &Key> {
        self.conditions.iter().filter(move |(_, its)| **its == condition).map(|(key, _)| key)
    }

    /// How many keys the nodes have listed, including the deleted ones.
    pub fn listed(&self) -> usize {
        self.conditions.len()
    }

    async fn take(store: &Store, prefix: &str, silent: Failures) -> Self {
        let mut census = Self { coding: store.layout.coding(), ..Self::default() };
        let mut listing = Listing::new(store, prefix, silent);
        while let Some(page) = listing.next_page().await {
            for listed in page {
                let condition = census.count(&listed, &store.layout, &listing.silent);
                census.conditions.insert(listed.entry.key, condition);
            }
        }
        let has_met_another_layout = store.has_met_another_layout();
        Self { silent: listing.silent, has_met_another_layout, ..census }
    }

    fn count(&mut self, listed: &ListedKey, layout: &Layout, silent: &Failures) -> Condition {
        let Some(value) = listed.entry.value else { return Condition::Deleted };
        let (coding, length, shards) = (value.coding, value.blob.length, listed.shards());
        let condition = judge(coding, shards, silent);
        if condition != Condition::Complete {
            for home in layout.preference_list(&listed.entry.key).into_iter().take(coding.shards())
            {
                let (shard, is_silent) = (listed.holders.get(&home), silent.contains(&home));
                self.has_met_a_commit |= shard.is_none() && !is_silent;
                let is_missed = match condition {
                    Condition::Degraded => shard.is_none_or(Option::is_none),
                    _ => is_silent && condition == Condition::Unreachable,
                };
                if is_missed {
                    self.nodes.entry(home).or_default().missing.add(coding, length);
                }
            }
        }
        if condition == Condition::Lost {
            return condition;
        }
        if condition == Condition::Degraded {
            let spare = shards - coding.data();
            self.spare_shards = Some(self.spare_shards.unwrap_or(spare).min(spare));
        }
        for (node, _) in listed.holders.iter().filter(|(_, shard)| shard.is_some()) {
            self.nodes.entry(node.clone()).or_default().held.add(coding, length);
        }
        self.widest = self.widest.max(coding.shards());
        condition
    }
}

impl Shards {
    fn add(&mut self, coding: Coding, length: u64) {
        self.count += 1;
        self.bytes += coding.shard_length(length);
        self.value_bytes += length;
    }
}

/// Any silent node may have a shard, and not only a home, since shards move after a change of layout.
fn judge(coding: Coding, shards: usize, silent: &Failures) -> Condition {
    if shards >= coding.shards() {
        Condition::Complete
    } else if shards >= coding.data() {
        Condition::Degraded
    } else if shards + silent.len() >= coding.data() {
        Condition::Unreachable
    } else {
        Condition::Lost
    }
}
