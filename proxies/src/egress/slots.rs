//! The slots that limit how many large responses a node sends at once.

use std::sync::Arc;

use floodway_overlay::event::{TaskDecision, TaskId};
use floodway_overlay::handover::Task;
use tokio::sync::oneshot;

use super::Egress;

/// The node's queue of large responses. In each method, `sending` is how many responses wait for
/// the uplink.
pub trait SlotQueue: Send + Sync + 'static {
    /// Queues a large response.
    fn arrive(&self, task: Task, sending: usize) -> (TaskId, oneshot::Receiver<TaskDecision>);

    /// Gives a large response a slot, if it would neither wait nor be handed over.
    fn begin_if_at_ease(&self, sending: usize) -> Option<TaskId>;

    /// Takes a response out of the queue, or out of its slot.
    fn finish(&self, task: TaskId, sending: usize);
}

/// A response's position in the queue, and later its slot. Dropping it gives either back.
pub(super) struct Slot {
    egress: Arc<Egress>,
    task: TaskId,
}

impl Slot {
    /// Takes a slot if that needs no wait. This saves working out whether the response could move.
    pub(super) fn try_take(egress: &Arc<Egress>) -> Option<Self> {
        let task = egress.slots.begin_if_at_ease(egress.sending())?;
        Some(Self { egress: egress.clone(), task })
    }

    /// Joins the queue. The receiver says whether the response begins, moves or is refused.
    pub(super) fn queue(
        egress: &Arc<Egress>,
        task: Task,
    ) -> (Self, oneshot::Receiver<TaskDecision>) {
        let (task, decision) = egress.slots.arrive(task, egress.sending());
        (Self { egress: egress.clone(), task }, decision)
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.egress.slots.finish(self.task, self.egress.sending());
    }
}
