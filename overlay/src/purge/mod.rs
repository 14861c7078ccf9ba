//! Sees a purge through: from the ledger to each node's cache, and word of that back to its author.

pub(crate) mod invalidation;
mod target;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

pub(crate) use self::target::RING;
pub use self::target::{Purge, PurgeMark, Target};
use crate::time::Every;
use crate::{Event, Message, NodeId, Outbox, Record, Time, Version};

const RESEND_PERIOD: Duration = Duration::from_millis(500);
/// By now a dead node is known to be down, so one that has not confirmed is alive and unpurged.
const DEADLINE: Duration = Duration::from_secs(10);
/// Purges that may wait for the cache. More, and emptying it is both safe and quicker.
const MAX_DUE: usize = 1024;

/// What a node's cache has to drop. Give it back through
/// [`Member::handle_purged`](crate::Member::handle_purged) once that is done.
#[derive(Debug, Default)]
pub struct PurgeWork {
    pub purges: Vec<Purge>,
    /// Some purges were missed for good, so nothing can be trusted.
    pub everything: bool,
    /// Where the node stands afterwards.
    pub mark: PurgeMark,
    receipts: BTreeSet<Version>,
}

/// Emits [`Event::PurgeDue`] and [`Event::PurgeEnded`].
pub(crate) struct Purging {
    me: NodeId,
    due: PurgeWork,
    taken: PurgeMark,
    /// This node's own purges that are not confirmed yet, by their stamp.
    open: BTreeMap<u64, Open>,
    resends: Every,
}

struct Open {
    record: Record,
    unconfirmed: BTreeSet<NodeId>,
    /// The nodes that are not waited for, unless they come up in time.
    down: BTreeSet<NodeId>,
    deadline: Time,
}

impl Purging {
    pub(crate) fn new(now: Time, me: NodeId) -> Self {
        Self {
            me,
            due: PurgeWork::default(),
            taken: PurgeMark::default(),
            open: BTreeMap::new(),
            resends: Every::new(now, RESEND_PERIOD),
        }
    }

    /// Waits for the nodes that are up to confirm a purge that this node has just written.
    pub(crate) fn follow(
        &mut self,
        now: Time,
        record: Record,
        (up, down): (BTreeSet<NodeId>, BTreeSet<NodeId>),
    ) {
        self.due.receipts.insert(record.version.clone());
        let open = Open { record, unconfirmed: up, down, deadline: now + DEADLINE };
        self.open.insert(open.record.version.stamp, open);
    }

    pub(crate) fn learn(&mut self, purge: Purge, after_a_gap: bool, out: &mut Outbox) {
        self.due.purges.push(purge);
        self.due.everything |= after_a_gap || self.due.purges.len() > MAX_DUE;
        if self.due.everything {
            self.due.purges.clear();
        }
        out.emit(Event::PurgeDue);
    }

    /// The author has sent its purge, perhaps again. The receipt goes out behind the work.
    pub(crate) fn owe_receipt(&mut self, version: Version, out: &mut Outbox) {
        if self.due.receipts.len() < MAX_DUE {
            self.due.receipts.insert(version);
        }
        out.emit(Event::PurgeDue);
    }

    pub(crate) fn take_work(&mut self, mark: PurgeMark) -> PurgeWork {
        self.taken = mark.clone();
        PurgeWork { mark, ..std::mem::take(&mut self.due) }
    }

    /// Leaves the node where it stands, and what is due for later.
    pub(crate) fn no_work(&self) -> PurgeWork {
        PurgeWork { mark: self.taken.clone(), ..PurgeWork::default() }
    }

    pub(crate) fn handle_done(&mut self, work: PurgeWork, out: &mut Outbox) {
        for Version { stamp, author } in work.receipts {
            if author == self.me {
                self.handle_receipt(&author, stamp, out);
            } else {
                out.send(&author, Message::Purged { stamp });
            }
        }
    }

    pub(crate) fn handle_receipt(&mut self, from: &NodeId, stamp: u64, out: &mut Outbox) {
        if let Some(open) = self.open.get_mut(&stamp) {
            open.unconfirmed.remove(from);
        }
        self.end(Time::START, out);
    }

    pub(crate) fn handle_up(&mut self, node: &NodeId) {
        for open in self.open.values_mut() {
            open.unconfirmed.extend(open.down.take(node));
        }
    }

    pub(crate) fn handle_down(&mut self, node: &NodeId, out: &mut Outbox) {
        for open in self.open.values_mut() {
            open.down.extend(open.unconfirmed.take(node));
        }
        self.end(Time::START, out);
    }

    pub(crate) fn handle_timeout(&mut self, now: Time, out: &mut Outbox) {
        if self.resends.take_turn(now) {
            self.end(now, out);
            for Open { record, unconfirmed, .. } in self.open.values() {
                let peers = unconfirmed.iter().filter(|&node| *node != self.me);
                peers.for_each(|peer| out.send(peer, Message::Record(record.clone())));
            }
        }
    }

    pub(crate) fn poll_timeout(&self) -> Option<Time> {
        (!self.open.is_empty()).then(|| self.resends.next())
    }

    /// Ends the purges that all have confirmed, and those whose time was up by `now`.
    fn end(&mut self, now: Time, out: &mut Outbox) {
        let is_over =
            |_: &u64, open: &mut Open| open.unconfirmed.is_empty() || open.deadline <= now;
        for (stamp, open) in self.open.extract_if(.., is_over) {
            out.emit(Event::PurgeEnded {
                stamp,
                unconfirmed: open.unconfirmed.into_iter().collect(),
                down: open.down.into_iter().collect(),
            });
        }
    }
}
