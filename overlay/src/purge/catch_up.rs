//! Finds out when a node that has started with stored copies knows of every purge that it missed.
//!
//! It asks the other nodes for their marks, while the ledger's repair brings it their records. It
//! has caught up once it has reached the mark of one node that has caught up itself, or the marks
//! of all nodes. If they do not answer, it goes on alone.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::context::NodeContext;
use crate::names::NodeId;
use crate::protocol::Message;
use crate::protocol::purge::PurgeMark;
use crate::time::{Periodic, Time};

/// How long a node waits for the marks of other nodes.
pub const MEETING_TIME: Duration = Duration::from_secs(3);
/// How long it waits for the purges in a mark, whose sender may have died since.
const DEADLINE: Duration = Duration::from_secs(10);
const ASK_PERIOD: Duration = Duration::from_millis(250);

pub(super) struct CatchUp {
    began: Time,
    /// Each node's first mark, so that a stream of new purges does not keep the goal moving.
    marks: BTreeMap<NodeId, PurgeMark>,
    /// Whether one of them is from a node that had caught up.
    has_full_mark: bool,
    asks: Periodic,
}

impl CatchUp {
    pub(super) fn new(now: Time) -> Self {
        let asks = Periodic::new(now, ASK_PERIOD);
        Self { began: now, marks: BTreeMap::new(), has_full_mark: false, asks }
    }

    pub(super) fn handle_mark(&mut self, from: &NodeId, mark: PurgeMark, is_caught_up: bool) {
        if !self.marks.contains_key(from) {
            self.marks.insert(from.clone(), mark);
            self.has_full_mark |= is_caught_up;
        }
    }

    pub(super) fn handle_timeout(&mut self, now: Time, cx: &mut NodeContext) {
        if self.asks.tick(now) {
            for node in cx.membership.live_others().filter(|&it| !self.marks.contains_key(it)) {
                cx.out.send(node, Message::AskPurgeMark);
            }
        }
    }

    pub(super) fn poll_timeout(&self) -> Time {
        self.asks.next()
    }

    pub(super) fn is_done(&self, now: Time, cx: &NodeContext) -> bool {
        let (ours, waited) = (cx.ledger.purge_mark(), now - self.began);
        let has_heard_enough = self.has_full_mark
            || self.marks.len() + 1 >= cx.roster.nodes.len()
            || waited >= MEETING_TIME;
        has_heard_enough && self.marks.values().all(|theirs| ours.has_reached(theirs))
            || waited >= DEADLINE
    }
}
