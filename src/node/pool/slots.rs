//! Slots for large responses.
//!
//! The member decides who waits, who begins and who is handed over. But waking the driver's thread
//! would add much to the cost of a hit. So while no response waits, the workers take the spare slots
//! by themselves, with one atomic operation, and the driver only reads how many they hold.

use std::collections::HashMap;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicU64, AtomicUsize};

use floodway_overlay::event::{TaskDecision, TaskId};
use floodway_overlay::handover::{SlotAllowance, Task};
use floodway_overlay::member::Member;
use floodway_proxies::egress::{Decide, SlotQueue};
use tokio::sync::Notify;

use super::Pool;

/// The slots that workers may take without asking.
#[derive(Default)]
pub(super) struct SpareSlots {
    /// The limit in the high half, and the number in use in the low half. They share a word so that
    /// the driver can close the slots and learn that number in one step.
    limit_and_used: AtomicU64,
    /// No slot is spare while this many responses wait for the uplink.
    sending_limit: AtomicUsize,
    /// How many waited for the uplink when the driver last looked.
    sending_seen: AtomicUsize,
    changed: Notify,
    next_task: AtomicU64,
}

const USED: u64 = u32::MAX as u64;

impl SpareSlots {
    fn try_take(&self, sending: usize) -> bool {
        let one_more = |word: u64| (word & USED < word >> 32).then_some(word + 1);
        let is_taken = sending < self.sending_limit.load(Relaxed)
            && self.limit_and_used.fetch_update(AcqRel, Acquire, one_more).is_ok();
        if is_taken && sending != self.sending_seen.load(Relaxed) {
            self.changed.notify_one();
        }
        is_taken
    }

    fn give_back(&self, sending: usize) {
        let is_closed = self.limit_and_used.fetch_sub(1, AcqRel) <= USED;
        if is_closed || sending != self.sending_seen.load(Relaxed) {
            self.changed.notify_one();
        }
    }

    /// Returns when a waiting response may be able to begin, or the node's load has changed.
    pub(super) async fn changed(&self) {
        self.changed.notified().await;
    }

    pub(super) fn report_to(&self, member: &mut Member, sending: usize) {
        self.sending_seen.store(sending, Relaxed);
        member.set_sending(sending);
        member.set_spare_slots_used((self.limit_and_used.load(Acquire) & USED) as usize);
    }

    pub(super) fn open(&self, SlotAllowance { slots, sending_limit }: SlotAllowance) {
        self.sending_limit.store(sending_limit, Relaxed);
        let limit = (slots as u64).min(USED) << 32;
        self.limit_and_used.update(AcqRel, Acquire, |word| limit | word & USED);
    }

    /// Returns how many are in use. That number can only fall until they are opened again.
    fn close(&self) -> usize {
        (self.limit_and_used.fetch_and(USED, AcqRel) & USED) as usize
    }
}

/// The responses that have gone through the member's queue, as the driver knows them.
#[derive(Default)]
pub(super) struct QueuedTasks {
    by_number: HashMap<u64, TaskId>,
    undecided: HashMap<TaskId, Decide>,
}

impl QueuedTasks {
    pub(super) fn decide(&mut self, task: TaskId, decision: TaskDecision) {
        if let Some(decide) = self.undecided.remove(&task) {
            decide(decision);
        }
    }

    /// Until this holds, the spare slots stay closed, so that no response overtakes one that waits.
    pub(super) fn are_all_decided(&self) -> bool {
        self.undecided.is_empty()
    }
}

impl SlotQueue for Pool {
    fn try_take_spare(&self, sending: usize) -> bool {
        self.0.spare_slots.try_take(sending)
    }

    fn return_spare(&self, sending: usize) {
        self.0.spare_slots.give_back(sending);
    }

    fn enqueue(&self, task: Task, decide: Decide) -> Option<u64> {
        let number = self.0.spare_slots.next_task.fetch_add(1, Relaxed);
        let is_queued = self.try_tell(move |driver, now| {
            driver.member.set_spare_slots_used(driver.pool.0.spare_slots.close());
            let id = driver.member.queue_task(now, task);
            driver.tasks.by_number.insert(number, id);
            driver.tasks.undecided.insert(id, decide);
        });
        is_queued.then_some(number)
    }

    fn finish(&self, number: u64) {
        self.tell(move |driver, now| {
            if let Some(id) = driver.tasks.by_number.remove(&number) {
                driver.tasks.undecided.remove(&id);
                driver.member.finish_task(now, id);
            }
        });
    }
}
