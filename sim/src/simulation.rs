//! A discrete-event simulation of nodes on a network.
//!
//! A scenario owns its machines. It takes the next [`Step`], calls a machine, reacts to what only
//! that kind of machine puts out, and then lets the simulation [pump](Simulation::pump) the
//! machine's messages and time-out. If there is nothing to react to, [`Simulation::run_until`] does
//! all of that.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::time::Duration;

use floodway_overlay::time::Time;
use rand_chacha::ChaCha8Rng;

use crate::machine::{Input, Machine, Output};
use crate::network::{Latency, Network};
use crate::queue::EventQueue;

/// Nodes at addresses `A` exchange messages `M` with latency `L`. `T` is the scenario's own actions.
///
/// Steps that are due at the same time happen in the order in which they were scheduled.
pub struct Simulation<A, M, L, T = Infallible> {
    pub network: Network<A, L>,
    /// The network draws from it, and so may the scenario.
    pub rng: ChaCha8Rng,
    queue: EventQueue<Entry<A, M, T>>,
    alarms: BTreeMap<A, Time>,
}

#[derive(Debug, PartialEq)]
pub enum Step<A, M, T> {
    /// A message or a time-out for the machine at this address.
    Input(A, Input<A, M>),
    /// Something that the scenario has scheduled, such as a visitor's arrival.
    Action(T),
}

enum Entry<A, M, T> {
    Step(Step<A, M, T>),
    /// It stays in the queue when the node's alarm is changed, and is then skipped.
    Alarm(A),
}

impl<A: Clone + Ord, M: Clone, L: Latency<A>, T> Simulation<A, M, L, T> {
    pub fn new(latency: L, rng: ChaCha8Rng) -> Self {
        let (network, queue) = (Network::new(latency), EventQueue::new());
        Self { network, rng, queue, alarms: BTreeMap::new() }
    }

    pub fn now(&self) -> Time {
        self.queue.now()
    }

    /// Returns the next step that is due before `end`, and moves the clock to it.
    pub fn next_before(&mut self, end: Time) -> Option<Step<A, M, T>> {
        loop {
            match self.queue.pop_before(end)? {
                Entry::Step(step) => return Some(step),
                Entry::Alarm(node) if self.alarms.get(&node) == Some(&self.now()) => {
                    self.alarms.remove(&node);
                    return Some(Step::Input(node, Input::Timeout));
                }
                Entry::Alarm(_) => {}
            }
        }
    }

    /// Like [`Self::next_before`], but includes `end`. If no step is due, the clock moves to `end`.
    pub fn next_until(&mut self, end: Time) -> Option<Step<A, M, T>> {
        let step = self.next_before(end + Duration::from_nanos(1));
        if step.is_none() {
            self.queue.advance_to(end);
        }
        step
    }

    /// Schedules `action` for `time`, or for now if that time has passed.
    pub fn at(&mut self, time: Time, action: T) {
        self.queue.push(time, Entry::Step(Step::Action(action)));
    }

    pub fn after(&mut self, delay: Duration, action: T) {
        self.at(self.now() + delay, action);
    }

    /// Schedules an input that neither the network nor a change of alarm can stop.
    pub fn input_at(&mut self, time: Time, node: A, input: Input<A, M>) {
        self.queue.push(time, Entry::Step(Step::Input(node, input)));
    }

    /// Sends all that `machine` has to send, and sets its alarm. Call this after each call to it.
    pub fn pump(&mut self, node: &A, machine: &mut impl Output<A, M>) {
        self.pump_and_inspect(node, machine, |_| {});
    }

    /// Like [`Self::pump`], and shows each message to `inspect` before it is sent.
    pub fn pump_and_inspect(
        &mut self,
        node: &A,
        machine: &mut impl Output<A, M>,
        mut inspect: impl FnMut(&M),
    ) {
        while let Some((to, message)) = machine.poll_transmit() {
            inspect(&message);
            self.send(node, to, message);
        }
        self.set_alarm(node, machine.poll_timeout());
    }

    pub fn send(&mut self, from: &A, to: A, message: M) {
        self.send_at(self.now(), from, to, message);
    }

    /// Sends a message that leaves its sender at `time`.
    pub fn send_at(&mut self, time: Time, from: &A, to: A, message: M) {
        let copies = self.network.copies(from, &to, &mut self.rng);
        for (to, message) in std::iter::repeat_n((to, message), copies) {
            let arrival = time + self.network.delay(time, from, &to, &mut self.rng);
            self.input_at(arrival, to, Input::Message { from: from.clone(), message });
        }
    }

    /// Schedules an [`Input::Timeout`] for `node`. A node has one alarm, so this replaces the last.
    pub fn set_alarm(&mut self, node: &A, time: Time) {
        let time = time.max(self.now());
        if self.alarms.get(node) != Some(&time) {
            self.alarms.insert(node.clone(), time);
            self.queue.push(time, Entry::Alarm(node.clone()));
        }
    }
}

impl<A: Clone + Ord, M: Clone, L: Latency<A>> Simulation<A, M, L> {
    /// Drives `machines` until `end`. An input for an address that has no machine is lost.
    pub fn run_until(&mut self, end: Time, machines: &mut BTreeMap<A, impl Machine<A, M>>) {
        while let Some(Step::Input(node, input)) = self.next_until(end) {
            if let Some(machine) = machines.get_mut(&node) {
                machine.handle(self.now(), input);
                self.pump(&node, machine);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    type Sim = Simulation<char, (), Duration>;

    const SECOND: Duration = Duration::from_secs(1);

    fn simulation() -> Sim {
        Simulation::new(SECOND, ChaCha8Rng::seed_from_u64(0))
    }

    /// The receiver and the second of each input in the next minute.
    fn inputs(sim: &mut Sim) -> Vec<(char, u64)> {
        let (start, mut inputs) = (sim.now(), Vec::new());
        while let Some(Step::Input(node, _)) = sim.next_until(start + 60 * SECOND) {
            inputs.push((node, (sim.now() - start).as_secs()));
        }
        assert_eq!(sim.now(), start + 60 * SECOND);
        inputs
    }

    #[test]
    fn only_the_latest_alarm_of_a_node_goes_off_and_only_once() {
        let mut sim = simulation();
        for (node, second) in [('a', 5), ('a', 2), ('a', 5), ('b', 9), ('b', 3), ('c', 60)] {
            sim.set_alarm(&node, Time::START + second * SECOND);
        }
        assert_eq!(inputs(&mut sim), [('b', 3), ('a', 5), ('c', 60)]);
    }

    #[test]
    fn a_cut_stops_one_direction_and_a_partition_stops_both() {
        let mut sim = simulation();
        sim.network.cuts.insert(('a', 'b'));
        sim.network.sides.insert('c', 1);
        for (from, to) in [('a', 'b'), ('b', 'a'), ('b', 'c'), ('c', 'b')] {
            sim.send(&from, to, ());
        }
        assert_eq!(inputs(&mut sim), [('a', 1)]);
    }

    #[test]
    fn messages_are_lost_and_duplicated_at_the_given_rates() {
        for (loss, duplicates, arrivals) in [(0.5, 0.0, 450..550), (0.0, 0.5, 1450..1550)] {
            let mut sim = simulation();
            (sim.network.loss, sim.network.duplicates) = (loss, duplicates);
            (0..1000).for_each(|_| sim.send(&'a', 'b', ()));
            assert!(arrivals.contains(&inputs(&mut sim).len()), "{loss}, {duplicates}");
        }
    }
}
