//! One node's large responses: those that wait for a slot, and those that have a slot.
//!
//! A task is in exactly one set. Whenever it stops waiting, it is removed and its event is emitted
//! in the same step. So no message, however late or repeated, can lose a task or serve it twice.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::event::{Event, TaskDecision, TaskId};
use crate::names::{NodeId, ObjectRef};
use crate::outbox::Outbox;

/// The most tasks that may wait at one node. Further tasks are refused.
const MAX_WAITING: usize = 16_384;

/// A large response that a visitor waits for.
#[derive(Clone, Debug)]
pub enum Task {
    /// It must be served here, since a redirect would break it.
    Fixed,
    /// It may move to any of `redirect_targets`, which are the nodes that this visitor can reach.
    Movable { object: ObjectRef, redirect_targets: Arc<[NodeId]> },
    /// Another node handed it over, and it uses up a reservation. It never moves again.
    Handed,
}

pub(super) struct Queue {
    pub(super) slots: usize,
    arrivals: u64,
    waiting: BTreeSet<TaskId>,
    /// Offered to a partner. These must not begin before the partner has replied.
    held: BTreeSet<TaskId>,
    /// The waiting and held tasks that may move.
    movable: BTreeMap<TaskId, (ObjectRef, Arc<[NodeId]>)>,
    running: BTreeSet<TaskId>,
    /// How many running tasks wait for the uplink, and not for their visitor.
    pub(super) sending: usize,
    /// Responses that hold a slot without being a task.
    pub(super) spare_slots_used: usize,
}

impl Queue {
    pub(super) fn new(slots: usize) -> Self {
        let (waiting, held, running) = Default::default();
        Self {
            slots,
            arrivals: 0,
            waiting,
            held,
            movable: BTreeMap::new(),
            running,
            sending: 0,
            spare_slots_used: 0,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.waiting.len() + self.held.len() + self.sending
    }

    pub(super) fn spare_slots(&self) -> usize {
        self.slots.saturating_sub(self.running.len() + self.waiting.len())
    }

    /// The slots that are left once every task has begun.
    pub(super) fn free_slots(&self) -> usize {
        self.spare_slots().saturating_sub(self.spare_slots_used + self.held.len())
    }

    pub(super) fn held(&self) -> usize {
        self.held.len()
    }

    pub(super) fn add(&mut self, task: Task, out: &mut Outbox) -> TaskId {
        self.arrivals += 1;
        let id = TaskId(self.arrivals);
        if self.waiting.len() + self.held.len() >= MAX_WAITING {
            out.emit(Event::Task { id, decision: TaskDecision::Refused });
            return id;
        }
        self.waiting.insert(id);
        if let Task::Movable { object, redirect_targets } = task {
            self.movable.insert(id, (object, redirect_targets));
        }
        id
    }

    pub(super) fn remove(&mut self, id: TaskId) {
        self.waiting.remove(&id);
        self.held.remove(&id);
        self.movable.remove(&id);
        self.running.remove(&id);
    }

    /// Gives the free slots to the tasks that have waited longest.
    pub(super) fn begin_next(&mut self, out: &mut Outbox) {
        while self.running.len() + self.spare_slots_used < self.slots
            && let Some(id) = self.waiting.pop_first()
        {
            self.movable.remove(&id);
            self.running.insert(id);
            self.sending += 1;
            out.emit(Event::Task { id, decision: TaskDecision::Begin });
        }
    }

    pub(super) fn may_move_to(&self, id: TaskId, to: &NodeId) -> bool {
        self.movable.get(&id).is_some_and(|(_, redirect_targets)| redirect_targets.contains(to))
    }

    /// The waiting tasks that are movable, the oldest first.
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

    /// Puts a held task back at its old position in the queue.
    pub(super) fn unhold(&mut self, id: TaskId) {
        if self.held.remove(&id) {
            self.waiting.insert(id);
        }
    }

    /// Hands a task over, if it is still here and has not begun. Returns its object.
    pub(super) fn hand_over(
        &mut self,
        id: TaskId,
        to: &NodeId,
        out: &mut Outbox,
    ) -> Option<ObjectRef> {
        let (object, _) = self.movable.remove(&id)?;
        self.remove(id);
        out.emit(Event::Task { id, decision: TaskDecision::HandOver(to.clone()) });
        Some(object)
    }
}
