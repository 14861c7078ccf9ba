//! One node's large responses: those that wait for a slot, and those that have one.
//!
//! A task is in exactly one place, and each way out of waiting removes it and says so in the same
//! step. That is why no message, however late or repeated, can lose a task or serve it twice.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::event::{Event, TaskDecision, TaskId};
use crate::names::{NodeId, ObjectRef};
use crate::outbox::Outbox;

/// Tasks that may wait at one node. More are refused.
const MAX_WAITING: usize = 16_384;

/// A large response that a visitor waits for.
#[derive(Clone, Debug)]
pub enum Task {
    /// It would break if it were redirected.
    Fixed,
    /// It may go to one of `takers`, who are those that this visitor can reach.
    Movable { object: ObjectRef, takers: Arc<[NodeId]> },
    /// It was handed here, and takes up a promised place. It is never handed on.
    Handed,
}

pub(super) struct Queue {
    pub(super) slots: usize,
    arrivals: u64,
    waiting: BTreeSet<TaskId>,
    /// Offered to a peer, and not to begin before it has answered.
    held: BTreeSet<TaskId>,
    /// Those of the waiting and the held that may move.
    movable: BTreeMap<TaskId, (ObjectRef, Arc<[NodeId]>)>,
    running: BTreeSet<TaskId>,
    /// How many of the running wait for the uplink, and not for their visitor.
    pub(super) sending: usize,
}

impl Queue {
    pub(super) fn new(slots: usize) -> Self {
        let (waiting, held, running) = Default::default();
        Self { slots, arrivals: 0, waiting, held, movable: BTreeMap::new(), running, sending: 0 }
    }

    pub(super) fn len(&self) -> usize {
        self.waiting.len() + self.held.len() + self.sending
    }

    pub(super) fn has_a_free_slot(&self) -> bool {
        self.running.len() + self.waiting.len() < self.slots
    }

    pub(super) fn add(&mut self, task: Task, out: &mut Outbox) -> TaskId {
        self.arrivals += 1;
        let id = TaskId(self.arrivals);
        if self.waiting.len() + self.held.len() >= MAX_WAITING {
            out.emit(Event::Task { id, turn: TaskDecision::Refused });
            return id;
        }
        self.waiting.insert(id);
        if let Task::Movable { object, takers } = task {
            self.movable.insert(id, (object, takers));
        }
        id
    }

    pub(super) fn remove(&mut self, id: TaskId) {
        self.waiting.remove(&id);
        self.held.remove(&id);
        self.movable.remove(&id);
        self.running.remove(&id);
    }

    /// Gives the free slots to those that have waited longest.
    pub(super) fn begin_next(&mut self, out: &mut Outbox) {
        while self.running.len() < self.slots
            && let Some(id) = self.waiting.pop_first()
        {
            self.movable.remove(&id);
            self.running.insert(id);
            self.sending += 1;
            out.emit(Event::Task { id, turn: TaskDecision::Begin });
        }
    }

    pub(super) fn may_move_to(&self, id: TaskId, to: &NodeId) -> bool {
        self.movable.get(&id).is_some_and(|(_, takers)| takers.contains(to))
    }

    /// The waiting tasks that may move at all, the oldest first.
    pub(super) fn candidates(&self) -> impl Iterator<Item = TaskId> {
        self.movable.keys().copied().filter(|id| self.waiting.contains(id))
    }

    pub(super) fn candidates_for(&self, to: &NodeId, most: usize) -> Vec<TaskId> {
        self.candidates().filter(|&id| self.may_move_to(id, to)).take(most).collect()
    }

    pub(super) fn hold(&mut self, id: TaskId) {
        if self.waiting.remove(&id) {
            self.held.insert(id);
        }
    }

    /// Puts a held task back in its old place in the line.
    pub(super) fn unhold(&mut self, id: TaskId) {
        if self.held.remove(&id) {
            self.waiting.insert(id);
        }
    }

    /// Sends a task away if it is still here and has not begun, and says what it is for.
    pub(super) fn hand_over(
        &mut self,
        id: TaskId,
        to: &NodeId,
        out: &mut Outbox,
    ) -> Option<ObjectRef> {
        let (object, _) = self.movable.remove(&id)?;
        self.remove(id);
        out.emit(Event::Task { id, turn: TaskDecision::HandOver(to.clone()) });
        Some(object)
    }
}
