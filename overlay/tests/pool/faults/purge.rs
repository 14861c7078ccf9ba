//! When a purge ends, every node that it does not name has applied it. In the end all nodes have.

use std::collections::{BTreeMap, BTreeSet};

use floodway_overlay::event::Event;
use floodway_overlay::names::NodeId;
use floodway_overlay::protocol::purge::{Purge, PurgeTarget};
use floodway_overlay::time::Time;

use super::{Invariant, World};
use crate::driver::Pool;
use crate::site;

#[derive(Default)]
pub(super) struct Purges {
    begun: Vec<(Time, Purge)>,
    /// The index in `begun` of each purge that has not ended, by author and stamp.
    open: BTreeMap<(NodeId, u64), usize>,
}

/// Whether the node's cache can hold nothing from before the purge.
fn is_obeyed(pool: &Pool, node: &NodeId, (began, purge): &(Time, Purge)) -> bool {
    let host = &pool[node];
    !pool.is_running(node)
        || host.started >= *began
        || host.emptied >= Some(*began)
        || host.purged.contains(purge)
}

impl Invariant for Purges {
    fn tick(&mut self, world: &mut World) {
        if let Some(node) = world.sometimes(2.0, None) {
            let targets = vec![PurgeTarget::Path(format!("/{}", self.begun.len()))];
            let purge = Purge { site: site(), targets };
            let stamp =
                world.pool.call(node.as_str(), |member, now| member.purge(now, purge.clone()));
            self.open.insert((node, stamp), self.begun.len());
            self.begun.push((world.pool.now(), purge));
        }
    }

    fn handle_event(&mut self, World { pool, .. }: &mut World, author: &NodeId, event: &Event) {
        let Event::PurgeEnded { stamp, unconfirmed, down } = event else { return };
        let purge = &self.begun[self.open.remove(&(author.clone(), *stamp)).expect("one end")];
        for node in pool.roster.nodes.keys() {
            let is_named = unconfirmed.contains(node) || down.contains(node);
            assert!(is_named || is_obeyed(pool, node, purge), "{node} is left with {purge:?}");
        }
    }

    fn forget(&mut self, _: &Pool, node: &NodeId) {
        self.open.retain(|(author, _), _| author != node);
    }

    fn check_healed(&mut self, World { pool, .. }: &mut World) {
        assert!(self.open.is_empty(), "these never ended: {:?}", self.open);
        let nodes = || pool.roster.nodes.keys();
        // A purge is lost only if every node that had it loses both its memory and its disk.
        let survives = |purge| nodes().any(|node| pool[node].purged.contains(purge));
        for purge in self.begun.iter().filter(|(_, purge)| survives(purge)) {
            let behind = Vec::from_iter(nodes().filter(|node| !is_obeyed(pool, node, purge)));
            assert!(behind.is_empty(), "{behind:?} never obeyed {purge:?}");
        }
        let marks = BTreeSet::from_iter(nodes().map(|node| pool[node].mark.to_string()));
        assert_eq!(marks.len(), 1, "{marks:?}");
    }
}
