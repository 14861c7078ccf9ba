//! Tasks move from busy proxies to idle ones, and none is lost or served twice on the way.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use floodway_overlay::event::{Event, TaskDecision, TaskId};
use floodway_overlay::handover::Task;
use floodway_overlay::names::{NodeId, ObjectRef};
use floodway_overlay::roster::{HandoverPolicy, HandoverSettings, Role, Roster};
use floodway_overlay::time::Time;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::driver::{Pool, id};
use crate::{roster, seconds};

const POLICIES: [HandoverPolicy; 4] = [
    HandoverPolicy::Random,
    HandoverPolicy::Sender,
    HandoverPolicy::Receiver,
    HandoverPolicy::Adaptive,
];

/// Visitors of proxies that send one response at a time, in 50 ms.
struct Visitors {
    pool: Pool,
    redirect_targets: Arc<[NodeId]>,
    /// What each visitor was told, in order.
    decisions: Vec<Vec<(String, TaskDecision)>>,
    /// By node and task: the visitor, and when their response ends if it has begun. A response
    /// in a spare slot is no task.
    tasks: BTreeMap<(String, Option<TaskId>), (usize, Option<Time>)>,
    /// How many of each node's events have been handled.
    read: BTreeMap<String, usize>,
    dead: Vec<String>,
    /// How often a spare slot was taken. `None` if that is not tried.
    shortcuts: Option<usize>,
}

impl Visitors {
    fn new(seed: u64, proxies: usize, policy: HandoverPolicy) -> Self {
        let roster = roster(proxies);
        let redirect_targets: Arc<[NodeId]> = roster.with(Role::Proxy).cloned().collect();
        let slots = redirect_targets.iter().map(|node| (node.clone(), 1)).collect();
        let handover = HandoverSettings { policy, ..HandoverSettings::default() };
        let pool = Pool::settled(seed, Roster { slots, handover, ..roster });
        let (decisions, tasks, read, dead) = Default::default();
        Self { pool, redirect_targets, decisions, tasks, read, dead, shortcuts: None }
    }

    fn visit(&mut self, node: &str, is_movable: bool) {
        let object = ObjectRef { url: "http://example.org/film".into(), coding: 0 };
        let movable = Task::Movable { object, redirect_targets: self.redirect_targets.clone() };
        self.decisions.push(Vec::new());
        self.ask(node, self.decisions.len() - 1, if is_movable { movable } else { Task::Fixed });
    }

    fn ask(&mut self, node: &str, visitor: usize, task: Task) {
        if !self.dead.iter().any(|dead| dead == node) {
            let used = usize::from(self.tasks.contains_key(&(node.into(), None)));
            let task = self.pool.call(node, |member, now| {
                let spare = member.spare_slots();
                if let Some(shortcuts) = &mut self.shortcuts
                    && !matches!(task, Task::Handed)
                    && used < spare.slots
                    && used < spare.sending_limit
                {
                    *shortcuts += 1;
                    member.set_spare_slots_used(1);
                    member.set_sending(1);
                    member.handle_slots_changed(now);
                    return None;
                }
                Some(member.queue_task(now, task))
            });
            self.tasks.insert((node.into(), task), (visitor, None));
        }
    }

    fn crash(&mut self, node: &str) {
        self.pool.crash(node);
        self.tasks.retain(|(at, _), _| at != node);
        self.dead.push(node.into());
    }

    /// Lets 10 ms pass.
    fn step(&mut self) {
        self.pool.run(seconds(0.01));
        let now = self.pool.now();
        let over = self.tasks.extract_if(.., |_, (_, end)| end.is_some_and(|end| end <= now));
        for ((node, task), _) in over.collect::<Vec<_>>() {
            self.pool.call(&node, |member, now| {
                member.set_sending(0);
                match task {
                    Some(task) => member.finish_task(now, task),
                    None => {
                        member.set_spare_slots_used(0);
                        member.handle_slots_changed(now);
                    }
                }
            });
        }
        let mut decisions = VecDeque::new();
        for node in self.pool.names() {
            let events = self.pool.events(&node);
            let read = self.read.insert(node.clone(), events.len()).unwrap_or(0);
            decisions.extend(events[read..].iter().filter_map(|event| match event {
                Event::Task { id, decision } => Some((node.clone(), Some(*id), decision.clone())),
                _ => None,
            }));
            if let Some((_, None)) = self.tasks.get(&(node.clone(), None)) {
                decisions.push_back((node, None, TaskDecision::Begin));
            }
        }
        decisions.retain(|(node, ..)| !self.dead.contains(node));
        for (node, task, decision) in decisions {
            let key = (node.clone(), task);
            let (visitor, end) = self.tasks.remove(&key).expect("a task that is still here");
            assert_eq!(end, None, "a second decision for a task that has begun");
            match &decision {
                TaskDecision::Begin => {
                    self.tasks.insert(key, (visitor, Some(now + seconds(0.05))));
                }
                TaskDecision::HandOver(to) => self.ask(to.as_str(), visitor, Task::Handed),
                TaskDecision::Refused => {}
            }
            self.decisions[visitor].push((node, decision));
        }
    }

    fn run(&mut self, span: f64) {
        (0..(span * 100.0) as usize).for_each(|_| self.step());
    }

    fn served_by(&self, node: &str) -> usize {
        self.decisions
            .iter()
            .filter(|decisions| decisions.contains(&(node.into(), TaskDecision::Begin)))
            .count()
    }
}

#[test]
fn no_task_is_lost_or_doubled_whatever_happens_to_messages_and_nodes() {
    for (seed, policy) in (0..48).zip(POLICIES.into_iter().cycle()) {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let mut visitors = Visitors::new(seed, 5, policy);
        visitors.pool.network().loss = rng.random_range(0.0..0.2);
        visitors.pool.network().duplicates = rng.random_range(0.0..0.5);
        visitors.pool.set_delay(1..=rng.random_range(1..400));
        let (busy, fatal_step) = (rng.random_range(1..=4), rng.random_range(0..500));
        let mut fixed = Vec::new();
        for step in 0..500 {
            if step == fatal_step {
                visitors.crash("p4");
            }
            for node in 0..busy {
                if rng.random_bool(0.3) {
                    fixed.push(rng.random_bool(0.1));
                    visitors.visit(&format!("p{node}"), !fixed[fixed.len() - 1]);
                }
            }
            visitors.step();
        }
        visitors.run(20.0);

        let mut moved = 0;
        for (decisions, is_fixed) in visitors.decisions.iter().zip(fixed) {
            match &decisions[..] {
                [(_, TaskDecision::Begin)] => {}
                [(_, TaskDecision::HandOver(to)), (at, TaskDecision::Begin)]
                    if *to == id(at) && !is_fixed =>
                {
                    moved += 1
                }
                // The taker died before the redirected visitor arrived, as any server can.
                [(_, TaskDecision::HandOver(to))] if *to == id("p4") && !is_fixed => {}
                other => panic!("seed {seed}, {policy:?}: a visitor was told {other:?}"),
            }
        }
        assert!(moved > 0 || busy == 4, "seed {seed}, {policy:?}: nothing moved");
        if policy != HandoverPolicy::Receiver {
            let queues = ["p0", "p1", "p2", "p3"]
                .map(|node| visitors.pool.member(node).queue_length(&id(node)));
            assert_eq!(queues, [0; 4], "seed {seed}, {policy:?}: a promise outlived its time");
        }
    }
}

#[test]
fn beginning_without_queueing_changes_nothing_that_a_visitor_is_told() {
    for (seed, policy) in (0..8).zip(POLICIES.into_iter().cycle()) {
        let [without, with] = [None, Some(0)].map(|shortcuts| {
            let mut rng = ChaCha8Rng::seed_from_u64(seed);
            let mut visitors = Visitors { shortcuts, ..Visitors::new(seed, 3, policy) };
            for step in 0..600 {
                if rng.random_bool(if step % 200 < 50 { 0.9 } else { 0.05 }) {
                    visitors.visit("p0", true);
                }
                visitors.step();
            }
            visitors
        });
        assert_eq!(with.decisions, without.decisions, "seed {seed}, {policy:?}");
        assert!(with.shortcuts > Some(0) && with.served_by("p1") + with.served_by("p2") > 0);
    }
}

#[test]
fn every_policy_but_off_relieves_a_busy_proxy() {
    for policy in POLICIES.into_iter().chain([HandoverPolicy::Off]) {
        let mut visitors = Visitors::new(1, 4, policy);
        for _ in 0..250 {
            visitors.visit("p0", true);
            visitors.run(0.02);
        }
        visitors.run(15.0);
        let kept = visitors.served_by("p0");
        assert!(
            if policy == HandoverPolicy::Off { kept == 250 } else { kept < 130 },
            "{policy:?} kept {kept}"
        );
    }
}

#[test]
fn a_dead_node_costs_one_short_wait_and_gets_nothing() {
    for policy in [HandoverPolicy::Sender, HandoverPolicy::Adaptive] {
        let mut visitors = Visitors::new(2, 2, policy);
        visitors.crash("p1");
        (0..20).for_each(|_| visitors.visit("p0", true));
        visitors.run(1.7);
        assert_eq!(visitors.served_by("p0"), 20, "{policy:?}");
    }
}

#[test]
fn a_taker_that_finds_nothing_waiting_gets_the_next_to_arrive() {
    let mut visitors = Visitors::new(3, 2, HandoverPolicy::Receiver);
    (0..20).for_each(|_| visitors.visit("p0", false));
    visitors.run(0.3);
    visitors.visit("p0", true);
    visitors.step();
    assert_eq!(visitors.decisions[20], [("p0".into(), TaskDecision::HandOver(id("p1")))]);
}

#[test]
fn a_task_goes_only_to_a_proxy_that_its_visitor_can_reach() {
    for policy in POLICIES {
        let mut visitors = Visitors::new(4, 4, policy);
        visitors.redirect_targets = [id("p2")].into();
        for _ in 0..100 {
            visitors.visit("p0", true);
            visitors.step();
        }
        visitors.run(6.0);
        assert!(visitors.served_by("p2") > 0, "{policy:?}");
        assert_eq!(visitors.served_by("p0") + visitors.served_by("p2"), 100, "{policy:?}");
    }
}

#[test]
fn longer_queues_that_cannot_move_keep_no_taker_from_one_that_can() {
    let mut visitors = Visitors::new(5, 5, HandoverPolicy::Adaptive);
    for node in ["p0", "p1"] {
        (0..1000).for_each(|_| visitors.visit(node, false));
    }
    visitors.run(2.0);
    for _ in 0..400 {
        visitors.visit("p2", true);
        visitors.run(0.02);
    }
    let taken = visitors.served_by("p3") + visitors.served_by("p4");
    assert!(taken > 160, "{taken} were taken");
}
