//! The `store` section, and the nodes that have that role.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytesize::ByteSize;
use floodway_overlay::{NodeId, Role};
use floodway_store::{Coding, Layout};

use super::diagnostic::Result;
use super::field::{Field, Table};
use super::{Node, keys};

const DEFAULT_LARGE: u64 = 8 << 20;
const DEFAULT_SCRUB: u64 = 5_000_000;

#[derive(Clone, Debug)]
pub(crate) struct StoreSettings {
    pub(crate) layout: Arc<Layout>,
    /// Published files of this size and more go into the store.
    pub(crate) large: u64,
    /// Bytes a second, on each node.
    pub(crate) scrub: u64,
}

/// `None` if no node has the role.
pub(super) fn read(pool: &Table, nodes: &BTreeMap<NodeId, Node>) -> Result<Option<StoreSettings>> {
    let (table, default) = (pool.table("store", &keys::STORE)?, Coding::default());
    let count = |key, default: usize| {
        Ok(table.read(key, |field| field.count(1..=Coding::MOST))?.unwrap_or(default as u8))
    };
    let coding = Coding::new(count("data", default.data())?, count("parity", default.parity())?);
    let coding = coding.expect("both counts are in range");
    let large = table.read("large", |field| field.size(ByteSize::kib(64)..=ByteSize::pib(1)))?;
    let scrub = table.read("scrub", Field::speed)?;

    let members = nodes.values().filter(|node| node.has(Role::Store));
    let regions = BTreeMap::from_iter(members.map(|node| (node.name.clone(), node.region.clone())));
    let (have, need) = (regions.len(), coding.shards());
    if have == 0 && pool.get("store").is_none() {
        return Ok(None);
    }
    let Some(layout) = Layout::new(coding, regions) else {
        let problem = format!(
            "{} data and {} parity shards take {need} nodes with the store role, and the pool has {have}",
            coding.data(),
            coding.parity()
        );
        let field = pool.get("store").cloned().map_or_else(|| pool.require("nodes", "…"), Ok)?;
        return Err(field.mistake(problem, what_would_fit(have)));
    };
    let (large, scrub) = (large.unwrap_or(DEFAULT_LARGE), scrub.unwrap_or(DEFAULT_SCRUB));
    Ok(Some(StoreSettings { layout: layout.into(), large, scrub }))
}

fn what_would_fit(nodes: usize) -> String {
    let parity = (nodes / 3).max(1);
    match nodes.saturating_sub(parity) {
        0 => "Give the role to more nodes. The least is two, with `store: {data: 1, parity: 1}`."
            .into(),
        data => format!(
            "Give the role to more nodes, or write `store: {{data: {data}, parity: {parity}}}`."
        ),
    }
}
