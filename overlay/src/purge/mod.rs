//! Removes copies from every node's cache.
//!
//! This file passes each purge from the ledger to the cache, and acknowledges it to its author.
//! `invalidation` is the cheaper, best-effort form for changes that visitors make. `catch_up` says
//! when the copies from before a restart may be used.

mod catch_up;
mod invalidation;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use self::catch_up::CatchUp;
pub use self::catch_up::MEETING_TIME;
pub(crate) use self::invalidation::Invalidations;
use crate::context::NodeContext;
use crate::event::Event;
use crate::names::{NodeId, SiteName};
use crate::outbox::Outbox;
use crate::protocol::overwritten::{Missed, Overwritten};
use crate::protocol::purge::{Purge, PurgeMark};
use crate::protocol::{Fact, Message, Record, Version};
use crate::time::{Periodic, Time};

const RESEND_PERIOD: Duration = Duration::from_millis(500);
/// After this long a dead node is known to be down. So a node that has still not confirmed is
/// alive, and has not purged.
const DEADLINE: Duration = Duration::from_secs(10);
/// The most purges that may wait for the cache. With more, the site that has most of them is
/// purged whole, which is both safe and quicker.
const MAX_DUE: usize = 1024;

/// What a node's cache has to drop. Once that is done, pass this to `Member::handle_purged`.
#[derive(Debug, Default)]
pub struct PurgeWork {
    pub purges: Vec<Purge>,
    /// The sites that are purged whole among them, in place of purges that are no longer on record.
    pub missed: BTreeSet<SiteName>,
    /// Drop every copy, since purges were missed and their sites are not known.
    pub everything: bool,
    /// Once this work is done, the copies from before the node's start may be used.
    pub is_caught_up: bool,
    /// The node's mark once this work is done.
    pub mark: PurgeMark,
    acks: BTreeSet<Version>,
}

impl PurgeWork {
    fn add(&mut self, purge: Purge) {
        if !self.purges.contains(&Purge::whole_site(purge.site.clone(), purge.mode())) {
            self.purges.push(purge);
        }
        if self.purges.len() > MAX_DUE {
            let mut counts = BTreeMap::<_, usize>::new();
            for purge in &self.purges {
                *counts.entry((purge.site.clone(), purge.mode())).or_default() += 1;
            }
            if let Some(((site, mode), _)) = counts.into_iter().max_by_key(|&(_, count)| count) {
                self.purges.retain(|purge| purge.site != site || purge.mode() != mode);
                self.purges.push(Purge::whole_site(site, mode));
            }
        }
    }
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
    started: Time,
    catch_up: Option<CatchUp>,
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
            started: now,
            catch_up: None,
        }
    }

    /// Makes the purges due that the stored copies have missed, and asks the other nodes for more.
    pub(crate) fn resume(&mut self, now: Time, applied: &PurgeMark, cx: &mut NodeContext) {
        for (purge, missed) in cx.ledger.purges_after(applied) {
            self.enqueue(purge, missed, &mut cx.out);
        }
        self.catch_up = Some(CatchUp::new(now));
        cx.membership.live_others().for_each(|node| cx.out.send(node, Message::AskPurgeMark));
        self.check_catch_up(now, cx);
    }

    pub(crate) fn handle_ask(&self, now: Time, from: &NodeId, cx: &mut NodeContext) {
        let is_caught_up = self.catch_up.is_none() && now - self.started >= MEETING_TIME;
        cx.out.send(from, Message::PurgeMark { mark: cx.ledger.purge_mark(), is_caught_up });
    }

    pub(crate) fn handle_mark(
        &mut self,
        now: Time,
        from: &NodeId,
        (mark, is_caught_up): (PurgeMark, bool),
        cx: &mut NodeContext,
    ) {
        if let Some(catch_up) = &mut self.catch_up {
            catch_up.handle_mark(from, mark, is_caught_up);
            self.check_catch_up(now, cx);
        }
    }

    fn check_catch_up(&mut self, now: Time, cx: &mut NodeContext) {
        if self.catch_up.take_if(|catch_up| catch_up.is_done(now, cx)).is_some() {
            cx.out.emit(Event::PurgeDue);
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
        let Fact::Purge { number, purge, .. } = &record.fact else { return };
        if record.version.author != *from {
            return;
        }
        // The ledger will refuse this record, so the purge needs a new record to be carried out.
        if cx.ledger.get(&record.fact.key()).is_some_and(|held| held.replaces(record)) {
            cx.write_purge(now, Overwritten::split(*number, purge).0);
        }
        if self.due.acks.len() < MAX_DUE {
            self.due.acks.insert(record.version.clone());
        }
        cx.out.emit(Event::PurgeDue);
    }

    pub(crate) fn enqueue(&mut self, purge: Purge, missed: Missed, out: &mut Outbox) {
        match missed {
            Missed::Everything => self.due.everything = true,
            Missed::Sites(sites) => {
                self.due.missed.extend(sites.iter().map(|whole| whole.site.clone()));
                sites.into_iter().for_each(|whole| self.due.add(whole));
            }
        }
        self.due.add(purge);
        out.emit(Event::PurgeDue);
    }

    pub(crate) fn take_work(&mut self, mark: PurgeMark) -> PurgeWork {
        self.taken = mark.clone();
        PurgeWork { mark, is_caught_up: self.catch_up.is_none(), ..std::mem::take(&mut self.due) }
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

    pub(crate) fn handle_up(&mut self, node: &NodeId, out: &mut Outbox) {
        if self.catch_up.is_some() {
            out.send(node, Message::AskPurgeMark);
        }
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

    pub(crate) fn handle_timeout(&mut self, now: Time, cx: &mut NodeContext) {
        if let Some(catch_up) = &mut self.catch_up {
            catch_up.handle_timeout(now, cx);
            self.check_catch_up(now, cx);
        }
        let out = &mut cx.out;
        if self.resends.tick(now) {
            self.end_finished(now, out);
            for OpenPurge { record, unconfirmed, .. } in self.open.values() {
                let others = unconfirmed.iter().filter(|&node| *node != self.me);
                others.for_each(|node| out.send(node, Message::Record(record.clone())));
            }
        }
    }

    pub(crate) fn poll_timeout(&self) -> Option<Time> {
        let resend = (!self.open.is_empty()).then(|| self.resends.next());
        resend.into_iter().chain(self.catch_up.as_ref().map(CatchUp::poll_timeout)).min()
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
