//! The `store` section, and the nodes that have that role.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytesize::ByteSize;
use floodway_overlay::names::NodeId;
use floodway_overlay::roster::Role;
use floodway_store::coding::Coding;
use floodway_store::layout::Layout;

use super::keys::{Key, section};
use super::node::Node;
use super::pool::PoolKeys;
use crate::config::yaml::diagnostic::Result;
use crate::config::yaml::field::Field;

section!(StoreKeys at "store": data, parity, large, scrub);

const DEFAULT_LARGE: u64 = 8 << 20;
const DEFAULT_SCRUB: u64 = 5_000_000;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct StoreSettings {
    pub(crate) layout: Arc<Layout>,
    /// Published files of this size and more go into the store.
    pub(crate) large: u64,
    /// Bytes a second, on each node.
    pub(crate) scrub: u64,
}

/// Returns `None` if the pool has no store.
pub(crate) fn read(
    pool: &PoolKeys,
    nodes: &BTreeMap<NodeId, Node>,
) -> Result<Option<StoreSettings>> {
    let (keys, default) = (StoreKeys::of(&pool.store.or_empty())?, Coding::default());
    let count = |key: &Key, default: usize| {
        Ok(key.read(|field| field.count(1..=Coding::MAX))?.unwrap_or(default as u8))
    };
    let coding =
        Coding::new(count(&keys.data, default.data())?, count(&keys.parity, default.parity())?);
    let coding = coding.expect("both counts are in range");
    let large = keys.large.read(|field| field.size(ByteSize::kib(64)..=ByteSize::pib(1)))?;
    let scrub = keys.scrub.read(Field::speed)?;

    let members = nodes.values().filter(|node| node.has(Role::Store));
    let regions = BTreeMap::from_iter(members.map(|node| (node.name.clone(), node.region.clone())));
    let (have, need) = (regions.len(), coding.shards());
    if have == 0 && pool.store.get().is_none() {
        return Ok(None);
    }
    let Some(layout) = Layout::new(coding, regions) else {
        let problem = format!(
            "{} data and {} parity shards take {need} nodes with the store role, and the pool has {have}",
            coding.data(),
            coding.parity()
        );
        let field = pool.store.get().cloned().map_or_else(|| pool.nodes.require("…"), Ok)?;
        return Err(field.diagnostic(problem, fix_for_too_few_nodes(have)));
    };
    let (large, scrub) = (large.unwrap_or(DEFAULT_LARGE), scrub.unwrap_or(DEFAULT_SCRUB));
    Ok(Some(StoreSettings { layout: layout.into(), large, scrub }))
}

fn fix_for_too_few_nodes(nodes: usize) -> String {
    let parity = (nodes / 3).max(1);
    match nodes.saturating_sub(parity) {
        0 => "Give the role to more nodes. The least is two, with `store: {data: 1, parity: 1}`."
            .into(),
        data => format!(
            "Give the role to more nodes, or write `store: {{data: {data}, parity: {parity}}}`."
        ),
    }
}
