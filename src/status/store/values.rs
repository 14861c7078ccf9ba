//! The concerns about the store's values: which lack shards, and whether they can be read.

use floodway_store::client::Condition;
use floodway_store::key::Key;

use super::{StoreFacts, ValueCounts};
use crate::status::Concern;
use crate::store::site_prefix;
use crate::text::{counted, list, list_first};

const KEYS_SHOWN: usize = 3;

pub(super) fn of(facts: &StoreFacts<'_>) -> Vec<Concern> {
    let mut concerns = lost(facts);
    concerns.extend([unreachable(facts), degraded(facts), too_wide(facts)].into_iter().flatten());
    concerns
}

pub(super) fn uncounted() -> Concern {
    Concern::warning(
        "The store's shards were not counted in time.",
        "Ask again, or run `floodway store list`.",
    )
}

/// A published file's key is a hash, so those are told by their site.
fn lost(facts: &StoreFacts<'_>) -> Vec<Concern> {
    let (mut keys, mut concerns) = (Vec::from_iter(facts.census.keys(Condition::Lost)), Vec::new());
    for site in facts.config.sites.keys() {
        let prefix = site_prefix(site);
        let files = keys.extract_if(.., |key| key.as_str().starts_with(&prefix)).count();
        concerns.extend((files > 0).then(|| {
            let files = counted(files, "large file");
            Concern::failure(
                format!("The store has lost {files} of {site}: too few shards are left."),
                format!(
                    "Run `floodway publish {site} DIR` to restore the files that DIR has. \
                     The others go when their releases are no longer kept."
                ),
            )
        }));
    }
    concerns.extend((!keys.is_empty()).then(|| {
        let (values, keys) = (counted(keys.len(), "value"), keys.into_iter().map(quoted));
        let keys = list_first(KEYS_SHOWN, keys);
        Concern::failure(
            format!("The store has lost {values} ({keys}): too few shards are left."),
            "Put each again with `floodway store put`, or give it up with `floodway store delete`.",
        )
    }));
    concerns
}

fn unreachable(facts: &StoreFacts<'_>) -> Option<Concern> {
    let silent = &facts.census.silent;
    // With more than `parity` nodes silent, a value may be in no list at all.
    let is_partial = silent.len() > facts.settings.layout.coding().parity();
    let values = match (facts.census.keys(Condition::Unreachable).count(), is_partial) {
        (0, false) => return None,
        (0, true) => "some values, if it has any,".into(),
        (count, true) => format!("at least {}", counted(count, "value")),
        (count, false) => counted(count, "value"),
    };
    Some(Concern::failure(
        format!("The store cannot read {values} without {}.", list(silent.nodes())),
        "Bring those nodes back with their disks, and leave them in the pool file.",
    ))
}

fn degraded(facts: &StoreFacts<'_>) -> Option<Concern> {
    let margin = match facts.census.spare_shards? {
        0 => "but not if one more node fails".into(),
        spare => format!("even with {} down", counted(spare, "more node")),
    };
    let counts = ValueCounts::of(facts.census);
    let (degraded, all) = (counts.degraded, counted(counts.total(), "value"));
    let they = if degraded == 1 { "It" } else { "They" };
    Some(Concern::warning(
        format!(
            "Shards are missing from {degraded} of the store's {all}. {they} can be read, {margin}."
        ),
        "Stop no other store node meanwhile.",
    ))
}

fn too_wide(facts: &StoreFacts<'_>) -> Option<Concern> {
    let (shards, nodes) = (facts.census.widest, facts.settings.layout.nodes().len());
    (shards > nodes).then(|| {
        Concern::warning(
            format!("Values that were put with {shards} shards cannot be complete on {nodes} store nodes."),
            format!("Add {}, or put those values again.", counted(shards - nodes, "store node")),
        )
    })
}

/// A backtick is escaped, since in a concern it would begin a command.
fn quoted(key: &Key) -> String {
    format!("{:?}", key.as_str()).replace('`', r"\x60")
}
