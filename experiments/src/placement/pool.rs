//! The nodes of the plane, cycle by cycle. Each serves or forwards one request in a cycle.

use std::collections::VecDeque;
use std::time::Duration;

use floodway_overlay::names::ObjectId;
use floodway_overlay::placement::{CopyDecision, Demand, DemandThresholds, Hop};
use floodway_overlay::time::Time;
use rand::{Rng, RngExt};

use super::plane::{self, HOME, NODES};

const CYCLE: Duration = Duration::from_secs(1);
const THRESHOLDS: DemandThresholds =
    DemandThresholds { upper: 100, lower: 50, window: CYCLE.saturating_mul(100) };

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Mode {
    NoCopies,
    /// Copies are on a grid that every node knows, so a miss goes to the nearest copy.
    Fixed,
    Owner,
    Demand,
    /// A response also leaves a copy on trial at each node that it passes, as in the daemon.
    DemandOnTrial,
}

#[derive(Clone, Copy)]
struct Request {
    from: usize,
    made: u32,
}

pub(super) struct Pool {
    mode: Mode,
    object: ObjectId,
    routes: Vec<usize>,
    queues: Vec<VecDeque<Request>>,
    holds: Vec<bool>,
    /// Empty unless the mode counts demand.
    demand: Vec<Demand<()>>,
}

impl Pool {
    pub(super) fn new(mode: Mode, rng: &mut impl Rng) -> Self {
        let goal = if mode == Mode::Fixed { plane::nearest_on_grid } else { |_| HOME };
        // Nodes start at different moments, and so decide at different moments too.
        let phase = |_| Time::START + CYCLE * rng.random_range(0..50);
        let mut demand =
            Vec::from_iter((0..NODES).map(phase).map(|it| Demand::new(it, THRESHOLDS)));
        demand.retain(|_| matches!(mode, Mode::Demand | Mode::DemandOnTrial));
        Self {
            mode,
            object: ObjectId::of("/"),
            routes: plane::routes(goal),
            queues: vec![VecDeque::new(); NODES],
            holds: (0..NODES).map(|node| goal(node) == node).collect(),
            demand,
        }
    }

    pub(super) fn holders(&self) -> Vec<usize> {
        (0..NODES).filter(|&node| self.holds[node]).collect()
    }

    /// Runs one cycle. Returns the wait, in cycles, of each request that was answered in it.
    pub(super) fn cycle(&mut self, cycle: u32, askers: impl Iterator<Item = usize>) -> Vec<u32> {
        askers.for_each(|from| self.queues[from].push_back(Request { from, made: cycle }));
        let firsts = self.queues.iter_mut().enumerate();
        let firsts = Vec::from_iter(firsts.filter_map(|(node, it)| Some((node, it.pop_front()?))));
        let mut waits = Vec::new();
        for (node, request) in firsts {
            if self.holds[node] {
                self.answer(node, request);
                waits.push(cycle - request.made + 1);
            } else {
                self.forward(node, request);
            }
        }
        self.decide(Time::START + CYCLE * (cycle + 1));
        waits
    }

    fn answer(&mut self, holder: usize, request: Request) {
        if let Some(demand) = self.demand.get_mut(holder) {
            demand.count_hit(self.object);
        }
        let mut node = request.from;
        self.holds[node] |= self.mode == Mode::Owner;
        while self.mode == Mode::DemandOnTrial && node != holder {
            self.demand[node].note_passing(self.object);
            self.holds[node] = true;
            node = self.routes[node];
        }
    }

    fn forward(&mut self, node: usize, request: Request) {
        let next = self.routes[node];
        self.queues[next].push_back(request);
        let weight = if self.holds[next] { Hop::Last } else { Hop::Onward }.weigh(1);
        for credited in plane::neighbours(node).filter(|&it| it != next).chain([node]) {
            if let Some(demand) = self.demand.get_mut(credited) {
                demand.count(self.object, weight, || ());
            }
        }
    }

    fn decide(&mut self, now: Time) {
        for (node, demand) in self.demand.iter_mut().enumerate() {
            for decision in demand.decide(now) {
                self.holds[node] = node == HOME || matches!(decision, CopyDecision::Take(..));
            }
        }
    }
}
