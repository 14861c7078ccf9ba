//! What visitors' requests need from the pool.

use std::sync::Arc;

use super::Member;
use crate::admission::{AdmissionStatus, LocalAdmission};
use crate::context::NodeContext;
use crate::event::TaskId;
use crate::handover::{SlotAllowance, Task};
use crate::names::{NodeId, ObjectId, ObjectRef, SiteName};
use crate::placement::{Coordinates, neighbours_to_credit};
use crate::protocol::Message;
use crate::protocol::search::SearchId;
use crate::routing::{Advice, Miss};
use crate::time::Time;

/// [Routing](crate::routing), [placement](crate::placement), the
/// [origin's limit](crate::origin_limit) and [admission](crate::admission).
impl Member {
    /// Looks for a fresh copy at other proxies. One [`Event::Searched`] follows.
    pub fn search(&mut self, now: Time, object: ObjectId) -> SearchId {
        let id = self.search.begin(now, object, &self.live_proxies, &mut self.cx.out);
        self.dispatch_events(now);
        id
    }

    /// See [`Search::advise`].
    pub fn advise(&mut self, now: Time, search: SearchId, miss: &Miss) -> Advice {
        self.search.advise(now, search, miss, &self.live_proxies)
    }

    /// A clone of the `Arc` is a snapshot: later measurements do not change it.
    pub fn coordinates(&self) -> &Arc<Coordinates> {
        self.cx.membership.coordinates()
    }

    /// Tells a few neighbours of demand that went past them to `next`. Each gets an
    /// [`Event::Credit`].
    pub fn credit(&mut self, object: &ObjectRef, weight: u32, next: &NodeId) {
        for node in neighbours_to_credit(&self.cx.me, next, &self.live_proxies, &self.nearness) {
            self.cx.out.send(node, Message::Credit(object.clone(), weight));
        }
    }

    /// Calls `set_permits` for each site, with the number of requests that this node may have at
    /// the origin for the next [`PERMIT_LIFETIME`](crate::origin_limit::PERMIT_LIFETIME).
    /// `set_permits` returns the number that are there now. Call this about every 100 ms.
    pub fn grant_origin_permits(
        &mut self,
        now: Time,
        set_permits: impl FnMut(&SiteName, usize) -> usize,
    ) {
        let NodeContext { roster, out, .. } = &mut self.cx;
        self.origin_limit.grant(now, roster, &self.live_proxies, set_permits, out);
    }

    /// Takes readings from the node's schedulers and waiting rooms, and gives them instructions.
    /// Call this about every 100 ms.
    pub fn run_admission(&mut self, now: Time, local: &mut impl LocalAdmission) {
        self.admission.run(now, local, &mut self.cx);
        self.dispatch_events(now);
    }

    pub fn admission_status(&self, site: &SiteName) -> AdmissionStatus {
        self.admission.status(site)
    }
}

/// [Hand-over](crate::handover).
impl Member {
    /// Queues a large response. One [`Event::Task`] follows.
    pub fn queue_task(&mut self, now: Time, task: Task) -> TaskId {
        let id = self.handover.queue_task(now, task, &mut self.cx.out);
        self.dispatch_events(now);
        id
    }

    /// The task's last byte has been sent, or its visitor has left.
    pub fn finish_task(&mut self, now: Time, task: TaskId) {
        self.handover.finish_task(now, task, &mut self.cx.out);
        self.dispatch_events(now);
    }

    /// See [`Handover::set_sending`].
    pub fn set_sending(&mut self, count: usize) {
        self.handover.set_sending(count);
    }

    /// See [`Handover::spare_slots`].
    pub fn spare_slots(&self) -> SlotAllowance {
        self.handover.spare_slots()
    }

    /// See [`Handover::set_spare_slots_used`].
    pub fn set_spare_slots_used(&mut self, count: usize) {
        self.handover.set_spare_slots_used(count);
    }

    /// Acts on the counts that were last set: a waiting task may begin, or the load may be news.
    pub fn handle_slots_changed(&mut self, now: Time) {
        self.handover.advance(now, &mut self.cx.out);
        self.dispatch_events(now);
    }

    /// This node's own queue length, or the last that was heard from another node.
    pub fn queue_length(&self, node: &NodeId) -> usize {
        if *node == self.cx.me {
            return self.handover.queue_length();
        }
        self.handover.queue_of(node).unwrap_or_else(|| self.reports.queue_of(node))
    }
}
