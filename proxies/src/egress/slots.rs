//! The slots that limit how many large responses a node sends at once.

use std::sync::Arc;

use floodway_overlay::event::TaskDecision;
use floodway_overlay::handover::Task;
use tokio::sync::oneshot;

use super::Egress;

/// The node's queue of large responses. `sending` is how many responses wait for the uplink.
pub trait SlotQueue: Send + Sync + 'static {
    /// Takes a slot, if a large response would now neither wait nor be handed over.
    fn try_take_spare(&self, sending: usize) -> bool;

    fn return_spare(&self, sending: usize);

    /// Queues a large response, and returns its number. Returns `None` if the node is overloaded.
    fn enqueue(&self, task: Task) -> Option<(u64, oneshot::Receiver<TaskDecision>)>;

    /// Takes a queued response out of the queue, or out of its slot.
    fn finish(&self, number: u64);
}

/// A response's position in the queue, and later its slot. Dropping it gives either back.
pub(super) struct Slot {
    egress: Arc<Egress>,
    /// `None` for a spare slot.
    number: Option<u64>,
}

impl Slot {
    /// Takes a slot if that needs no wait. This saves working out whether the response could move.
    pub(super) fn try_take(egress: &Arc<Egress>) -> Option<Self> {
        let is_taken = egress.slots.try_take_spare(egress.sending());
        is_taken.then(|| Self { egress: egress.clone(), number: None })
    }

    /// Waits in the queue, until the response may begin or is to move. `None` if it is refused.
    pub(super) async fn queue(egress: &Arc<Egress>, task: Task) -> Option<(Self, TaskDecision)> {
        let (number, decision) = egress.slots.enqueue(task)?;
        let slot = Self { egress: egress.clone(), number: Some(number) };
        Some((slot, decision.await.ok()?))
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        match self.number {
            Some(number) => self.egress.slots.finish(number),
            None => self.egress.slots.return_spare(self.egress.sending()),
        }
    }
}
