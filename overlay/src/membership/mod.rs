//! Which of the roster's nodes are alive, by SWIM.
//!
//! `foca` runs the protocol. This file keeps its timers, tells it whom to look for, and adds what a
//! pool on loaded machines needs: a late answer counts, and so a short stall kills nobody.

mod stall_detector;
pub(crate) mod subsets;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::num::{NonZeroU8, NonZeroUsize};
use std::time::Duration;

use foca::{AccumulatingRuntime, Foca, Header, NoCustomBroadcast, PostcardCodec, Timer};
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;
use serde::{Deserialize, Serialize};

pub use self::stall_detector::Vigil;
use crate::placement::Vivaldi;
use crate::time::Every;
use crate::{Coordinate, Event, Fix, Message, NodeId, Outbox, Time};

/// How often a few of the absent nodes are called, and how many. This is what heals a partition.
const CALL_PERIOD: Duration = Duration::from_millis(500);
const CALLS: usize = 4;

/// Probes whose answers are still timed. That is 1.6 s of them.
const TIMED: usize = 4;

/// A timer that runs later than this shows that the node itself was stalled.
const STALL: Duration = Duration::from_millis(100);

/// Someone probes a dead node within a period or two, suspects it one period later, and declares it
/// down 1.6 s after that: about 3 s in all, with the gossip.
fn config() -> foca::Config {
    const FEW: NonZeroUsize = NonZeroUsize::new(3).unwrap();
    foca::Config {
        // A probe must come back within its period, from the far side of the earth too.
        probe_period: Duration::from_millis(400),
        probe_rtt: Duration::from_millis(200),
        num_indirect_probes: FEW,
        suspect_to_down_after: Duration::from_millis(1600),
        // A piece of news misses a given node about once in e^15 times.
        max_transmissions: const { NonZeroU8::new(15).unwrap() },
        periodic_gossip: Some(foca::PeriodicParams {
            frequency: Duration::from_millis(100),
            num_members: FEW,
        }),
        notify_down_members: true,
        // There is one entry to a node, so the roster bounds them.
        remove_down_after: None,
        ..foca::Config::simple()
    }
}

/// One life of a node. SWIM never takes back a `Down`, so a node returns as a later run.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Life {
    node: NodeId,
    run: u64,
}

impl Life {
    fn next(&self) -> Self {
        Self { node: self.node.clone(), run: self.run.saturating_add(1) }
    }
}

impl foca::Identity for Life {
    type Addr = NodeId;

    fn renew(&self) -> Option<Self> {
        Some(self.next())
    }

    fn addr(&self) -> NodeId {
        self.node.clone()
    }

    fn win_addr_conflict(&self, other: &Self) -> bool {
        self.run > other.run
    }
}

/// This node's view of who is up. It emits [`Event::Up`] and [`Event::Down`].
///
/// `foca` fails a call only over a packet that it cannot use, and carries on as if the packet had
/// been lost. So its errors are dropped here.
pub struct Membership {
    foca: Foca<Life, PostcardCodec, ChaCha8Rng, NoCustomBroadcast>,
    runtime: AccumulatingRuntime<Life>,
    rng: ChaCha8Rng,
    /// The other nodes of the roster, the next to be called first.
    peers: VecDeque<NodeId>,
    up: BTreeMap<NodeId, u64>,
    /// The run under which this node last greeted everyone.
    greeted_as: Option<u64>,
    timers: Vec<(Time, Timer<Life>)>,
    calls: Every,
    /// To whom each went, with which number, and when.
    probes: VecDeque<(NodeId, u8, Time)>,
    vivaldi: Vivaldi,
}

impl Membership {
    /// Greets all of `nodes`. A `run` above that of the node's last start saves one round trip.
    pub fn new(
        now: Time,
        me: NodeId,
        run: u64,
        nodes: BTreeSet<NodeId>,
        mut rng: ChaCha8Rng,
        out: &mut Outbox,
    ) -> Self {
        let peers = nodes.into_iter().filter(|node| *node != me).collect();
        let me = Life { node: me, run };
        let mut membership = Self {
            foca: Foca::new(me, config(), ChaCha8Rng::from_rng(&mut rng), PostcardCodec),
            runtime: AccumulatingRuntime::new(),
            probes: VecDeque::new(),
            vivaldi: Vivaldi::new(ChaCha8Rng::from_rng(&mut rng)),
            rng,
            peers,
            up: BTreeMap::new(),
            greeted_as: None,
            timers: Vec::new(),
            calls: Every::new(now, CALL_PERIOD),
        };
        membership.flush(now, out);
        membership
    }

    /// A node that is no longer among `nodes` is down from now on, and a new one is called.
    pub(crate) fn set_nodes(&mut self, now: Time, nodes: BTreeSet<NodeId>, out: &mut Outbox) {
        let me = &self.foca.identity().node;
        self.peers = nodes.into_iter().filter(|node| node != me).collect();
        self.vivaldi.retain(|node| self.peers.contains(node));
        self.take_roll(out);
        self.call_absent();
        self.flush(now, out);
    }

    /// A node always sees itself as up.
    pub fn is_up(&self, node: &NodeId) -> bool {
        self.up.contains_key(node) || *node == self.foca.identity().node
    }

    /// The other nodes that are up, in the order of their names.
    pub fn peers(&self) -> impl Iterator<Item = &NodeId> + Clone {
        self.up.keys()
    }

    /// A node's last known place.
    pub(crate) fn coordinate(&self, node: &NodeId) -> Option<Coordinate> {
        if *node == self.foca.identity().node { self.vivaldi.own() } else { self.vivaldi.of(node) }
    }

    pub(crate) fn handle_probe(
        &mut self,
        now: Time,
        from: &NodeId,
        (packet, fix): (&[u8], Option<Fix>),
        out: &mut Outbox,
    ) {
        let answers = |(to, number, _): &(NodeId, u8, Time)| {
            to == from && kind_of(packet) == Some(foca::Message::Ack(*number))
        };
        let answered = self.probes.iter().position(answers).and_then(|it| self.probes.remove(it));
        self.vivaldi.hear(from, fix, answered.map(|(_, _, sent)| now - sent));
        self.handle_packet(now, packet, out);
    }

    pub fn handle_packet(&mut self, now: Time, packet: &[u8], out: &mut Outbox) {
        let Ok(header) = postcard::from_bytes::<Header<Life>>(packet) else { return };
        self.outrun_past_lives(&header);
        if matches!(header.message, foca::Message::Ack(_)) {
            // However late, an answer shows that the node was stalled and not dead.
            self.timers.retain(|(_, timer)| condemned_by(timer) != Some(&header.src));
        }
        let _ = self.foca.handle_data(packet, &mut self.runtime);
        self.flush(now, out);
    }

    pub fn handle_timeout(&mut self, now: Time, out: &mut Outbox) {
        // Answers may be waiting unread, so time spent stalled is held against nobody.
        let late = now - self.poll_timeout();
        if late > STALL {
            self.timers.iter_mut().for_each(|(due, _)| *due += late);
            self.probes.clear();
        }
        while self.timers.first().is_some_and(|(due, _)| *due <= now) {
            let (_, timer) = self.timers.remove(0);
            let _ = self.foca.handle_timer(timer, &mut self.runtime);
            self.flush(now, out);
        }
        if self.calls.take_turn(now) {
            self.call_absent();
            self.flush(now, out);
        }
    }

    pub fn poll_timeout(&self) -> Time {
        self.timers.first().map_or(self.calls.next(), |(due, _)| self.calls.next().min(*due))
    }

    /// A node that restarts with its clock set back has a run that the pool takes for a past one.
    /// Calling it by the latest run known tells it which number to pass.
    fn outrun_past_lives(&mut self, header: &Header<Life>) {
        let me = self.foca.identity();
        if header.dst.node == me.node && header.dst.run > me.run {
            let _ = self.foca.change_identity(header.dst.next(), &mut self.runtime);
        }
        if self.latest_run(&header.src.node) > header.src.run {
            self.call(header.src.node.clone());
        }
    }

    fn latest_run(&self, node: &NodeId) -> u64 {
        let mut lives = self.foca.iter_membership_state().map(foca::Member::id);
        lives.find(|life| life.node == *node).map_or(0, |life| life.run)
    }

    fn call(&mut self, node: NodeId) {
        let run = self.latest_run(&node);
        let _ = self.foca.announce(Life { node, run }, &mut self.runtime);
    }

    fn call_absent(&mut self) {
        let mut called = 0;
        for _ in 0..self.peers.len() {
            if called == CALLS {
                break;
            }
            if !self.up.contains_key(&self.peers[0]) {
                self.call(self.peers[0].clone());
                called += 1;
            }
            self.peers.rotate_left(1);
        }
    }

    /// Carries out what `foca` has asked for.
    fn flush(&mut self, now: Time, out: &mut Outbox) {
        if std::iter::from_fn(|| self.runtime.to_notify()).count() > 0 {
            self.take_roll(out);
        }
        let run = self.foca.identity().run;
        if self.greeted_as.replace(run) != Some(run) {
            // Under a new identity `foca` stops probing until it is given news, even none.
            let _ = self.foca.apply_many(std::iter::empty(), false, &mut self.runtime);
            self.peers.clone().into_iter().for_each(|node| self.call(node));
        }
        while let Some((to, packet)) = self.runtime.to_send() {
            let message = match kind_of(&packet) {
                _ if !self.peers.contains(&to.node) => continue,
                Some(foca::Message::Ping(number)) => {
                    self.probes.truncate(TIMED - 1);
                    self.probes.push_front((to.node.clone(), number, now));
                    Message::Probe(packet, self.vivaldi.fix())
                }
                Some(foca::Message::Ack(_)) => Message::Probe(packet, self.vivaldi.fix()),
                _ => Message::Swim(packet),
            };
            out.send(&to.node, message);
        }
        while let Some((after, timer)) = self.runtime.to_schedule() {
            // Gossip may name a node that only a newer pool file lists. It is not ours to judge.
            if condemned_by(&timer).is_none_or(|life| self.peers.contains(&life.node)) {
                let place = self.timers.partition_point(|(due, _)| *due <= now + after);
                self.timers.insert(place, (now + after, timer));
            }
        }
    }

    fn take_roll(&mut self, out: &mut Outbox) {
        let lives = self.foca.iter_members().map(foca::Member::id);
        let listed = lives.filter(|life| self.peers.contains(&life.node));
        let up = listed.map(|life| (life.node.clone(), life.run)).collect();
        let before = std::mem::replace(&mut self.up, up);
        for node in before.keys().filter(|node| !self.up.contains_key(*node)) {
            out.emit(Event::Down(node.clone()));
        }
        for (node, _) in self.up.iter().filter(|(node, run)| before.get(*node) != Some(run)) {
            out.emit(Event::Up(node.clone()));
        }
        if self.up.is_empty() && !before.is_empty() {
            self.start_afresh();
        }
    }

    /// A node that lost everyone was most likely cut off itself. It forgets its verdicts, which it
    /// would otherwise spread among the living on its return.
    fn start_afresh(&mut self) {
        let rng = ChaCha8Rng::from_rng(&mut self.rng);
        self.foca = Foca::new(self.foca.identity().next(), config(), rng, PostcardCodec);
        self.runtime = AccumulatingRuntime::new();
        self.timers.clear();
    }
}

fn kind_of(packet: &[u8]) -> Option<foca::Message<Life>> {
    postcard::from_bytes::<Header<Life>>(packet).ok().map(|header| header.message)
}

/// The life that `timer` will declare down, if it is that kind of timer.
fn condemned_by(timer: &Timer<Life>) -> Option<&Life> {
    match timer {
        Timer::ChangeSuspectToDown { member_id, .. } => Some(member_id),
        _ => None,
    }
}
