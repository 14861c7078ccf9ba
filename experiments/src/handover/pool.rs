//! Ten proxies on virtual time, each with the daemon's own [`Handover`] and one slot.
//!
//! A proxy does one thing at a time. Sending a hand-over message takes time, which delays its
//! response. Load gossip takes no time, but waits behind earlier messages on the same connection.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use floodway_overlay::event::{Event, TaskDecision, TaskId};
use floodway_overlay::handover::{Handover, Task};
use floodway_overlay::membership::Partners;
use floodway_overlay::names::{NodeId, ObjectRef};
use floodway_overlay::outbox::{Outbox, Transmit};
use floodway_overlay::protocol::Message;
use floodway_overlay::roster::{HandoverPolicy, HandoverSettings, LoadClass};
use floodway_overlay::time::Time;
use floodway_sim::machine::Input;
use floodway_sim::simulation::{Simulation, Step};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::demand::{Demand, PROXIES, RESPONSE_TIME, Visit};
use super::tally::Tally;

/// One way, between any two machines.
const LATENCY: Duration = Duration::from_millis(1);
/// The 307, two thirds of a TCP handshake, and the new request.
const REDIRECT_TIME: Duration = LATENCY.saturating_mul(4);

#[derive(Clone, Copy)]
pub(crate) struct Setting {
    pub(crate) policy: HandoverPolicy,
    pub(crate) demand: Demand,
    /// How long it takes to send a hand-over message.
    pub(crate) overhead: Duration,
}

/// Runs to the end of the `measured` seconds. Visits depend on the seed and the demand alone.
pub(crate) fn simulate(setting: Setting, seed: u64, measured: Range<u64>) -> Tally {
    let length = Duration::from_secs(measured.end);
    let mut pool = Pool::new(setting, seed);
    for visit in setting.demand.visits(seed, length) {
        pool.sim.at(Time::START + visit.after, (visit.proxy, Action::Visit(visit)));
    }
    pool.run_until(Time::START + Duration::from_secs(measured.start));
    pool.tally = Tally::default();
    pool.run_until(Time::START + length);
    pool.tally
}

enum Action {
    Visit(Visit),
    Redirected(Visit),
    Finish,
}

struct Proxy {
    handover: Handover,
    waiting: BTreeMap<TaskId, Visit>,
    response: Option<Response>,
    /// When its latest message will have left.
    sending_until: Time,
    next_timeout: Option<Time>,
}

struct Response {
    task: TaskId,
    visit: Visit,
    waited: Duration,
    ends: Time,
}

struct Pool {
    overhead: Duration,
    names: Arc<[NodeId]>,
    proxies: Vec<Proxy>,
    sim: Simulation<usize, Message, Duration, (usize, Action)>,
    out: Outbox,
    calm_since: Option<Time>,
    tally: Tally,
}

impl Pool {
    fn new(Setting { policy, overhead, .. }: Setting, seed: u64) -> Self {
        let name = |n| format!("p{n}").parse().expect("a letter and digits make a name");
        let names: Arc<[NodeId]> = (0..PROXIES).map(name).collect();
        let mut sim = Simulation::new(LATENCY, ChaCha8Rng::seed_from_u64(seed));
        let mut proxy = |n: usize| {
            let mut rng = ChaCha8Rng::seed_from_u64(seed);
            rng.set_stream(1 + n as u64);
            // Proxies start at different times, since real timers do not fire in step.
            let start = Time::START + rng.random_range(Duration::ZERO..RESPONSE_TIME);
            sim.input_at(start, n, Input::Timeout);
            let mut handover = Handover::new(
                start,
                HandoverSettings { policy, ..HandoverSettings::default() },
                1,
                rng,
            );
            let nodes = [&names[..n], &names[n + 1..]].concat();
            handover.set_partners(Partners { nodes, are_all: true });
            let (waiting, response, sending_until, next_timeout) = Default::default();
            Proxy { handover, waiting, response, sending_until, next_timeout }
        };
        let proxies = (0..PROXIES).map(&mut proxy).collect();
        let (out, calm_since, tally) = Default::default();
        Self { overhead, names, proxies, sim, out, calm_since, tally }
    }

    fn run_until(&mut self, end: Time) {
        while let Some(step) = self.sim.next_before(end) {
            let (Step::Input(at, _) | Step::Action((at, _))) = step;
            match step {
                Step::Input(_, input) => self.handle_input(at, input),
                Step::Action((_, action)) => self.handle_action(at, action),
            }
            let calm = self.time_calm();
            while let Some(transmit) = self.out.poll_transmit() {
                self.tally.count_message(&transmit.message, calm);
                self.send(at, transmit);
            }
            while let Some(event) = self.out.poll_event() {
                if let Event::Task { id, decision } = event {
                    self.handle_decision(at, id, decision);
                }
            }
            self.schedule_timeout(at);
        }
    }

    fn handle_action(&mut self, at: usize, action: Action) {
        let (now, proxy, out) = (self.sim.now(), &mut self.proxies[at], &mut self.out);
        match action {
            Action::Visit(visit) => {
                let object = ObjectRef { url: String::new(), coding: 0 };
                let task = Task::Movable { object, redirect_targets: self.names.clone() };
                proxy.waiting.insert(proxy.handover.queue_task(now, task, out), visit);
            }
            Action::Redirected(visit) => {
                proxy.waiting.insert(proxy.handover.queue_task(now, Task::Handed, out), visit);
            }
            Action::Finish => self.finish(at),
        }
    }

    fn handle_input(&mut self, at: usize, input: Input<usize, Message>) {
        let (now, proxy, out) = (self.sim.now(), &mut self.proxies[at], &mut self.out);
        match input {
            Input::Message { from, message: Message::Load { queue } } => {
                proxy.handover.handle_load(now, &self.names[from], queue, out);
            }
            Input::Message { from, message: Message::Handover(message) } => {
                proxy.handover.handle_message(now, &self.names[from], message, out);
            }
            Input::Message { message, .. } => unreachable!("hand-over sent {message:?}"),
            Input::Timeout => {
                proxy.next_timeout.take_if(|next_timeout| *next_timeout <= now);
                proxy.handover.handle_timeout(now, out);
            }
        }
    }

    /// Ends the response, unless messages have delayed its end.
    fn finish(&mut self, at: usize) {
        let (now, proxy) = (self.sim.now(), &mut self.proxies[at]);
        if let Some(Response { task, visit, waited, .. }) =
            proxy.response.take_if(|it| it.ends <= now)
        {
            self.tally.count_response(visit, now - Time::START, waited);
            proxy.handover.set_sending(0);
            proxy.handover.finish_task(now, task, &mut self.out);
        } else if let Some(response) = &proxy.response {
            self.sim.at(response.ends, (at, Action::Finish));
        }
    }

    fn send(&mut self, from: usize, Transmit { to, message }: Transmit) {
        let (to, proxy) = (self.index_of(&to), &mut self.proxies[from]);
        let is_free = matches!(message, Message::Load { .. });
        let cost = if is_free { Duration::ZERO } else { self.overhead };
        proxy.sending_until = proxy.sending_until.max(self.sim.now()) + cost;
        if let Some(response) = &mut proxy.response {
            response.ends += cost;
        }
        self.sim.send_at(proxy.sending_until, &from, to, message);
    }

    fn handle_decision(&mut self, at: usize, task: TaskId, decision: TaskDecision) {
        let proxy = &mut self.proxies[at];
        let visit = proxy.waiting.remove(&task).expect("a task gets one decision");
        let free = proxy.sending_until.max(self.sim.now());
        match decision {
            TaskDecision::Begin => {
                let (waited, ends) = (free - (Time::START + visit.after), free + RESPONSE_TIME);
                proxy.response = Some(Response { task, visit, waited, ends });
                self.sim.at(ends, (at, Action::Finish));
            }
            TaskDecision::HandOver(to) => {
                self.tally.moved += 1;
                self.sim.at(free + REDIRECT_TIME, (self.index_of(&to), Action::Redirected(visit)));
            }
            TaskDecision::Refused => {}
        }
    }

    /// A time-out is never cancelled, even when hand-over no longer needs it. In the daemon, the
    /// member's other timers wake an idle hand-over too.
    fn schedule_timeout(&mut self, at: usize) {
        let proxy = &mut self.proxies[at];
        if let Some(due) = proxy.handover.poll_timeout()
            && proxy.next_timeout.is_none_or(|next_timeout| due < next_timeout)
        {
            proxy.next_timeout = Some(due);
            self.sim.input_at(due, at, Input::Timeout);
        }
    }

    /// Returns for how long no proxy has really been Heavy, whatever gossip says. `None` if a proxy
    /// was Heavy just before the latest step, or is now.
    fn time_calm(&mut self) -> Option<Duration> {
        let now = self.sim.now();
        let is_calm = self.proxies.iter().all(|proxy| proxy.handover.load() != LoadClass::Heavy);
        let since = self.calm_since.filter(|_| is_calm);
        self.calm_since = is_calm.then(|| since.unwrap_or(now));
        since.map(|since| now - since)
    }

    fn index_of(&self, name: &NodeId) -> usize {
        self.names.iter().position(|known| known == name).expect("only proxies are addressed")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn run(policy: HandoverPolicy, busy: usize, overhead_ms: u64) -> Tally {
        let overhead = Duration::from_millis(overhead_ms);
        simulate(Setting { policy, demand: Demand::steady(busy, 40), overhead }, 1, 2..6)
    }

    #[test]
    fn a_full_proxy_sends_twenty_responses_a_second_and_gossips_for_free() {
        let tally = run(HandoverPolicy::Off, PROXIES, 5);
        assert_eq!((tally.responses(), tally.messages), (4 * 20 * PROXIES, 0));
        assert!(tally.gossip > 0);
    }

    #[test]
    fn a_full_pool_spends_all_its_time_on_responses_and_messages() {
        let tally = run(HandoverPolicy::Random, PROXIES, 5);
        let spent_ms = 50 * tally.responses() + 5 * tally.messages;
        assert!(tally.messages > 1000 && spent_ms.abs_diff(4000 * PROXIES) < 400, "{spent_ms} ms");
    }

    #[test]
    fn requests_in_a_calm_pool_are_noticed() {
        let tally = run(HandoverPolicy::Receiver, 0, 0);
        assert_eq!(tally.calm_requests, 4 * 20 * PROXIES);
        assert_eq!(tally.longest_calm.as_secs(), 5);
    }
}
