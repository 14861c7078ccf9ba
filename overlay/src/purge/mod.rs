//! Removes copies from every node's cache.
//!
//! This file passes each purge from the ledger to the cache, and acknowledges it to its author.
//! `invalidation` is the cheaper, best-effort form for changes that visitors make.

mod invalidation;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

pub(crate) use self::invalidation::Invalidations;
use crate::context::NodeContext;
use crate::event::Event;
use crate::names::NodeId;
use crate::outbox::Outbox;
use crate::protocol::purge::{Purge, PurgeMark};
use crate::protocol::{Fact, Message, Record, Version};
use crate::time::{Periodic, Time};

const RESEND_PERIOD: Duration = Duration::from_millis(500);
/// After this long a dead node is known to be down. So a node that has still not confirmed is
/// alive, and has not purged.
const DEADLINE: Duration = Duration::from_secs(10);
/// The most purges that may wait for the cache. With more, emptying the cache is both safe and
/// quicker.
const MAX_DUE: usize = 1024;

/// What a node's cache has to drop. Once that is done, pass this to `Member::handle_purged`.
#[derive(Debug, Default)]
pub struct PurgeWork {
    pub purges: Vec<Purge>,
    /// Drop every copy, since some purges were missed or too many were waiting.
    pub everything: bool,
    /// The node's mark once this work is done.
    pub mark: PurgeMark,
    acks: BTreeSet<Version>,
}

/// Emits [`Event::PurgeDue`] and [`Event::PurgeEnded`].
pub(crate) struct Purges {
    me: NodeId,
    due: PurgeWork,
    /// The mark of the work that the driver took last.
    taken: PurgeMark,
    /// This node's own purges that are not confirmed yet, by their stamp.
    open: BTreeMap<u64, OpenPurge>,
    resends: Periodic,
}

struct OpenPurge {
    record: Record,
    unconfirmed: BTreeSet<NodeId>,
    /// These nodes are not waited for, unless they come up before the purge ends.
    down: BTreeSet<NodeId>,
    deadline: Time,
}

impl Purges {
    pub(crate) fn new(now: Time, me: NodeId) -> Self {
        Self {
            me,
            due: PurgeWork::default(),
            taken: PurgeMark::default(),
            open: BTreeMap::new(),
            resends: Periodic::new(now, RESEND_PERIOD),
        }
    }

    /// Writes a purge, and waits for the live nodes to confirm it. Returns the stamp of its record.
    pub(crate) fn begin(&mut self, now: Time, purge: Purge, cx: &mut NodeContext) -> u64 {
        let record = cx.write_purge(now, purge);
        let stamp = record.version.stamp;
        let nodes = cx.roster.nodes.keys().cloned();
        let (unconfirmed, down) = nodes.partition(|node| cx.membership.is_up(node));
        self.due.acks.insert(record.version.clone());
        self.open.insert(stamp, OpenPurge { record, unconfirmed, down, deadline: now + DEADLINE });
        stamp
    }

    /// Looks at a record from another node, before the ledger does. If it is that node's own purge,
    /// this node must acknowledge it, even if it is a repeat. The ack is sent after the work is
    /// done.
    pub(crate) fn handle_record(
        &mut self,
        now: Time,
        from: &NodeId,
        record: &Record,
        cx: &mut NodeContext,
    ) {
        let Fact::Purge { purge, .. } = &record.fact else { return };
        if record.version.author != *from {
            return;
        }
        // The ledger will refuse this record, so the purge needs a new record to be carried out.
        if cx.ledger.get(&record.fact.key()).is_some_and(|held| held.replaces(record)) {
            cx.write_purge(now, purge.clone());
        }
        if self.due.acks.len() < MAX_DUE {
            self.due.acks.insert(record.version.clone());
        }
        cx.out.emit(Event::PurgeDue);
    }

    pub(crate) fn enqueue(&mut self, purge: Purge, after_a_gap: bool, out: &mut Outbox) {
        self.due.purges.push(purge);
        self.due.everything |= after_a_gap || self.due.purges.len() > MAX_DUE;
        if self.due.everything {
            self.due.purges.clear();
        }
        out.emit(Event::PurgeDue);
    }

    pub(crate) fn take_work(&mut self, mark: PurgeMark) -> PurgeWork {
        self.taken = mark.clone();
        PurgeWork { mark, ..std::mem::take(&mut self.due) }
    }

    /// Empty work with the last mark. Anything that is due stays queued.
    pub(crate) fn no_work(&self) -> PurgeWork {
        PurgeWork { mark: self.taken.clone(), ..PurgeWork::default() }
    }

    pub(crate) fn handle_done(&mut self, work: PurgeWork, out: &mut Outbox) {
        for Version { stamp, author } in work.acks {
            if author == self.me {
                self.handle_ack(&author, stamp, out);
            } else {
                out.send(&author, Message::Purged { stamp });
            }
        }
    }

    pub(crate) fn handle_ack(&mut self, from: &NodeId, stamp: u64, out: &mut Outbox) {
        if let Some(open) = self.open.get_mut(&stamp) {
            open.unconfirmed.remove(from);
        }
        self.end_finished(Time::START, out);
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
        self.end_finished(Time::START, out);
    }

    pub(crate) fn handle_timeout(&mut self, now: Time, out: &mut Outbox) {
        if self.resends.tick(now) {
            self.end_finished(now, out);
            for OpenPurge { record, unconfirmed, .. } in self.open.values() {
                let others = unconfirmed.iter().filter(|&node| *node != self.me);
                others.for_each(|node| out.send(node, Message::Record(record.clone())));
            }
        }
    }

    pub(crate) fn poll_timeout(&self) -> Option<Time> {
        (!self.open.is_empty()).then(|| self.resends.next())
    }

    /// Ends the purges that all nodes have confirmed, and those whose deadline is not after `now`.
    fn end_finished(&mut self, now: Time, out: &mut Outbox) {
        let is_over =
            |_: &u64, open: &mut OpenPurge| open.unconfirmed.is_empty() || open.deadline <= now;
        for (stamp, open) in self.open.extract_if(.., is_over) {
            out.emit(Event::PurgeEnded {
                stamp,
                unconfirmed: open.unconfirmed.into_iter().collect(),
                down: open.down.into_iter().collect(),
            });
        }
    }
}
