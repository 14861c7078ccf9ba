//! The concerns about the store's nodes: whether and when their shards are rebuilt, and if not, why.

use bytesize::ByteSize;
use floodway_overlay::names::NodeId;
use floodway_store::client::{Condition, Shards};

use super::{NodeState, StoreFacts};
use crate::status::Concern;
use crate::text::{counted, list_first};

/// Further nodes with a concern are only counted.
const NODES_SHOWN: usize = 12;

const FREE_SPACE: &str =
    "Free space in its `state_dir`, give it a larger disk, or add store nodes.";

pub(super) fn of(facts: &StoreFacts<'_>) -> Vec<Concern> {
    let nodes = facts.settings.layout.nodes().iter();
    let mut concerns = Vec::from_iter(nodes.filter_map(|node| judge(facts, node).1));
    concerns.sort_by_key(|concern| !concern.is_failure);
    if let more @ 1.. = concerns.len().saturating_sub(NODES_SHOWN) {
        concerns.truncate(NODES_SHOWN);
        let problem = format!("There is more to say of {}.", counted(more, "other store node"));
        concerns.push(Concern::warning(problem, "`floodway status --json` has each node's state."));
    }
    concerns.extend(facts.census.has_met_another_layout.then(|| {
        Concern::warning(
            "The pool files differ in their store nodes or settings, which holds up puts and rebuilds.",
            "Give every machine the same file, and reload every node.",
        )
    }));
    concerns
}

pub(super) fn state(facts: &StoreFacts<'_>, node: &NodeId) -> NodeState {
    judge(facts, node).0
}

fn judge(facts: &StoreFacts<'_>, node: &NodeId) -> (NodeState, Option<Concern>) {
    let (missing, stats) = (facts.shards(node).missing, facts.stats(node));
    if !facts.status.is_up(node) {
        return (NodeState::Down, (missing.count > 0).then(|| down(facts, node, missing)));
    }
    let silence = facts.census.silent.reason(node);
    let outcome = match missing.count {
        1.. if silence.is_none() => format!("it cannot rebuild {}", described(missing)),
        _ => "it takes no new shards".into(),
    };
    if let Some(fault) = stats.and_then(|it| it.disk_fault.as_ref()) {
        let problem = format!("The disk of store node {node} is failing, so {outcome}: {fault}.");
        let fix = "Repair the disk, or start the node on an empty one. It rebuilds its shards.";
        return (NodeState::Failing, Some(Concern::failure(problem, fix)));
    }
    if stats.is_some_and(|it| it.is_full) {
        let problem = format!("The disk of store node {node} is full, so {outcome}.");
        return (NodeState::Full, Some(Concern::failure(problem, FREE_SPACE)));
    }
    if let Some(reason) = silence {
        let problem = format!("Store node {node} does not list its shards: {reason}.");
        let fix = "Read its log, and see that its overlay port is open to this machine.";
        return (NodeState::Silent, Some(Concern::warning(problem, fix)));
    }
    match missing.count {
        0 => (NodeState::Ok, None),
        // One concern says this for all nodes.
        _ if facts.census.has_met_another_layout => (NodeState::Stalled, None),
        _ => match obstacle(facts, node, missing) {
            Some(concern) => (NodeState::Stalled, Some(concern)),
            None => (NodeState::Rebuilding, Some(rebuilding(facts, node, missing))),
        },
    }
}

fn down(facts: &StoreFacts<'_>, node: &NodeId, missing: Shards) -> Concern {
    let problem = format!(
        "Store node {node} is down. No node rebuilds its {} while it is in the pool file.",
        described(missing)
    );
    if facts.has(Condition::Unreachable) {
        return Concern::warning(problem, "Start it.");
    }
    let layout = &facts.settings.layout;
    let (live, dead): (Vec<_>, Vec<_>) =
        layout.nodes().iter().partition(|it| facts.status.is_up(it));
    let nodes_needed = layout.coding().shards().max(facts.census.widest);
    let way_out = if live.len() < nodes_needed {
        format!(
            "put a new node in its place and reload every node: the store needs {nodes_needed} \
             nodes, and has {} up",
            live.len()
        )
    } else {
        // Shares are not weighted, so room on one node does not make up for none on another.
        let bytes: u64 = dead.iter().map(|node| facts.shards(node).missing.bytes).sum();
        let share = bytes.div_ceil(live.len() as u64);
        let lacks_room = |node: &&NodeId| facts.room(node).is_some_and(|room| room < share);
        let outcome = match list_first(NODES_SHOWN, live.into_iter().filter(lacks_room)) {
            nodes if nodes.is_empty() => format!("within {}", rebuild_time(facts, missing)),
            nodes => format!("once there is room for about {} on {nodes}", ByteSize(share)),
        };
        format!(
            "take it out of the file and reload every node: the others then rebuild them {outcome}"
        )
    };
    let fix = format!("Start it, even on an empty disk. If it is gone for good, {way_out}.");
    Concern::warning(problem, fix)
}

/// What keeps a live node with a working disk from rebuilding.
fn obstacle(facts: &StoreFacts<'_>, node: &NodeId, missing: Shards) -> Option<Concern> {
    let cannot = format!("Store node {node} cannot rebuild {}", described(missing));
    if let Some(room) = facts.room(node).filter(|&room| room < missing.bytes) {
        let problem = format!("{cannot}: it has room for only {}.", ByteSize(room));
        return Some(Concern::failure(problem, FREE_SPACE));
    }
    // The scrub also fails on each unreadable value, which does not keep it from the others.
    let is_explained = facts.has(Condition::Lost) || facts.has(Condition::Unreachable);
    let fault = facts.stats(node)?.repair_fault.as_ref().filter(|_| !is_explained)?;
    let fault = Vec::from_iter(fault.split_whitespace()).join(" ").replace('`', "'");
    Some(Concern::warning(
        format!("{cannot}. Its last error: {fault}."),
        "It tries again every 30 s. See that it reaches the other store nodes.",
    ))
}

fn rebuilding(facts: &StoreFacts<'_>, node: &NodeId, missing: Shards) -> Concern {
    let (shards, time) = (described(missing), rebuild_time(facts, missing));
    Concern::warning(
        format!("Store node {node} is rebuilding {shards}, which should be done within {time}."),
        "Wait, or raise `store.scrub`.",
    )
}

fn described(shards: Shards) -> String {
    format!("{} ({})", counted(shards.count, "shard"), ByteSize(shards.bytes))
}

/// At the scrub's full speed, with up to a minute more for its pass to begin.
fn rebuild_time(facts: &StoreFacts<'_>, shards: Shards) -> String {
    match 1 + (shards.value_bytes / facts.settings.scrub.max(1)).div_ceil(60) as usize {
        minutes @ ..120 => counted(minutes, "minute"),
        minutes => counted(minutes.div_ceil(60), "hour"),
    }
}
