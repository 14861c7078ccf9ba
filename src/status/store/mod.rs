//! The state of the store, from a census of its shards and from what its nodes say of their disks.
//!
//! A [`StoreSummary`] has the figures. The concerns are about [`values`] that lack shards, and about
//! the [`nodes`] that are the cause.

mod nodes;
#[cfg(test)]
mod tests;
mod values;

use std::collections::BTreeMap;

use floodway_overlay::names::NodeId;
use floodway_store::client::{Census, Condition, NodeShards};
use serde::Serialize;

use super::stats::{PoolStats, StoreStats};
use super::{Concern, Status};
use crate::config::{Config, StoreSettings};
use crate::text::counted;

#[derive(Serialize)]
pub(crate) struct StoreSummary {
    data: usize,
    parity: usize,
    /// Null without a census.
    values: Option<ValueCounts>,
    nodes: BTreeMap<NodeId, StoreNode>,
    /// The most serious first.
    #[serde(skip)]
    pub(crate) concerns: Vec<Concern>,
}

#[derive(Clone, Copy, Serialize)]
struct ValueCounts {
    complete: usize,
    degraded: usize,
    unreachable: usize,
    lost: usize,
}

#[derive(Serialize)]
struct StoreNode {
    state: NodeState,
    shards: usize,
    bytes: u64,
    missing_shards: usize,
    room_bytes: Option<u64>,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
enum NodeState {
    Down,
    Failing,
    Full,
    /// It is up, but has not listed its shards.
    Silent,
    /// It misses shards, and is not making them.
    Stalled,
    Rebuilding,
    Ok,
}

/// All that is known of the store.
struct StoreFacts<'a> {
    config: &'a Config,
    settings: &'a StoreSettings,
    status: &'a Status,
    pool_stats: &'a PoolStats,
    census: &'a Census,
}

impl StoreSummary {
    /// Returns `None` if the pool has no store.
    pub(crate) fn of(
        config: &Config,
        status: &Status,
        pool_stats: &PoolStats,
        census: Option<&Census>,
    ) -> Option<Self> {
        let (settings, nothing) = (config.store.as_ref()?, Census::default());
        let facts =
            StoreFacts { config, settings, status, pool_stats, census: census.unwrap_or(&nothing) };
        let mut concerns = census.map_or_else(|| vec![values::uncounted()], |_| values::of(&facts));
        concerns.extend(nodes::of(&facts));
        let node = |name: &NodeId| {
            let NodeShards { held, missing } = facts.shards(name);
            let node = StoreNode {
                state: nodes::state(&facts, name),
                shards: held.count,
                bytes: held.bytes,
                missing_shards: missing.count,
                room_bytes: facts.room(name),
            };
            (name.clone(), node)
        };
        Some(Self {
            data: settings.layout.coding().data(),
            parity: settings.layout.coding().parity(),
            values: census.map(ValueCounts::of),
            nodes: settings.layout.nodes().iter().map(node).collect(),
            concerns,
        })
    }

    /// How many values there are, and in which conditions.
    pub(crate) fn sentence(&self) -> Option<String> {
        let counts @ ValueCounts { complete, degraded, unreachable, lost } = self.values?;
        let total = counted(counts.total(), "value");
        Some(match counts.total() {
            0 => "The store's nodes list no value.".into(),
            all if all == complete => format!("The store has {total}, with no shard missing."),
            _ => format!(
                "The store has {total}: {complete} complete, {degraded} degraded, \
                 {unreachable} unreachable and {lost} lost."
            ),
        })
    }
}

impl ValueCounts {
    fn of(census: &Census) -> Self {
        let count = |condition| census.keys(condition).count();
        Self {
            complete: count(Condition::Complete),
            degraded: count(Condition::Degraded),
            unreachable: count(Condition::Unreachable),
            lost: count(Condition::Lost),
        }
    }

    fn total(self) -> usize {
        self.complete + self.degraded + self.unreachable + self.lost
    }
}

impl StoreFacts<'_> {
    fn shards(&self, node: &NodeId) -> NodeShards {
        self.census.nodes.get(node).copied().unwrap_or_default()
    }

    /// `None` if the node has given no figures, or is of an older version.
    fn stats(&self, node: &NodeId) -> Option<&StoreStats> {
        self.pool_stats.get(node)?.store.as_ref()
    }

    fn room(&self, node: &NodeId) -> Option<u64> {
        self.stats(node)?.room
    }

    fn has(&self, condition: Condition) -> bool {
        self.census.keys(condition).next().is_some()
    }
}
