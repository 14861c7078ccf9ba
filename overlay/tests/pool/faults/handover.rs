//! No large response is lost, served twice or handed over twice.

use std::collections::BTreeMap;
use std::time::Duration;

use floodway_overlay::event::{Event, TaskDecision, TaskId};
use floodway_overlay::handover::Task;
use floodway_overlay::names::{NodeId, ObjectRef};
use floodway_overlay::roster::{HandoverPolicy, Role};
use floodway_overlay::time::Time;
use rand::RngExt;

use super::{Invariant, World};
use crate::driver::Pool;

const SENDING_TIME: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(super) struct Tasks {
    /// The queued tasks, and whether each may move.
    waiting: BTreeMap<(NodeId, TaskId), bool>,
    /// The tasks that are being sent, and when each ends.
    sending: BTreeMap<(NodeId, TaskId), Time>,
    /// The takers that redirected visitors are on their way to.
    redirected: Vec<NodeId>,
}

impl Tasks {
    fn arrive(&mut self, world: &mut World, node: NodeId, task: Task) {
        let may_move = matches!(task, Task::Movable { .. });
        let id = world.pool.call(node.as_str(), |member, now| member.queue_task(now, task));
        assert!(self.waiting.insert((node, id), may_move).is_none(), "two tasks are {id:?}");
    }
}

impl Invariant for Tasks {
    fn tick(&mut self, world: &mut World) {
        let now = world.pool.now();
        let is_over = |(node, _): &_, end: &mut Time| *end <= now && world.pool.is_awake(node);
        for ((node, id), _) in Vec::from_iter(self.sending.extract_if(.., is_over)) {
            world.pool.call(node.as_str(), |member, now| {
                member.set_sending(0);
                member.finish_task(now, id);
            });
        }
        let has_come = |taker: &mut NodeId| world.pool.is_awake(taker);
        for taker in Vec::from_iter(self.redirected.extract_if(.., has_come)) {
            self.arrive(world, taker, Task::Handed);
        }
        // Bursts make a proxy Heavy, but not for so long that DNS would leave it out.
        if let Some(node) = world.sometimes(1.0, Some(Role::Proxy)) {
            let object = ObjectRef { url: "http://example.org/film".into(), coding: 0 };
            let redirect_targets = world.pool.roster.with(Role::Proxy).cloned().collect();
            let movable = Task::Movable { object, redirect_targets };
            for _ in 0..8 {
                let task = if world.rng.random_bool(0.8) { movable.clone() } else { Task::Fixed };
                self.arrive(world, node.clone(), task);
            }
        }
    }

    fn handle_event(&mut self, world: &mut World, node: &NodeId, event: &Event) {
        let Event::Task { id, decision } = event else { return };
        let may_move = self.waiting.remove(&(node.clone(), *id)).expect("one decision for a task");
        match decision {
            TaskDecision::Begin => {
                self.sending.insert((node.clone(), *id), world.pool.now() + SENDING_TIME);
            }
            TaskDecision::HandOver(taker) => {
                assert!(may_move && taker != node, "{node} sent {id:?} to {taker}");
                self.redirected.push(taker.clone());
            }
            TaskDecision::Refused => panic!("{node} refused {id:?}, with room to spare"),
        }
    }

    fn forget(&mut self, _: &Pool, node: &NodeId) {
        self.waiting.retain(|(at, _), _| at != node);
        self.sending.retain(|(at, _), _| at != node);
    }

    fn check(&self, World { pool, .. }: &World, node: &NodeId) {
        let waiting = self.waiting.keys().filter(|(at, _)| at == node).count();
        let is_queued = || pool.member(node.as_str()).queue_length(node) >= waiting;
        assert!(waiting == 0 || is_queued(), "{node} has lost one of {waiting} tasks");
    }

    fn check_healed(&mut self, World { pool, .. }: &mut World) {
        assert!(self.waiting.is_empty(), "these never got a decision: {:?}", self.waiting);
        // Under `receiver` an idle proxy always asks for tasks, and each request promises room.
        if pool.roster.handover.policy != HandoverPolicy::Receiver {
            for node in pool.roster.with(Role::Proxy) {
                let promised = pool.member(node.as_str()).queue_length(node);
                assert_eq!(promised, 0, "a promise of {node} outlived its time");
            }
        }
    }
}
