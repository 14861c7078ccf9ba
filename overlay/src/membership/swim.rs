//! Which of the roster's nodes are up, by SWIM.
//!
//! `foca` runs the protocol. This file keeps its timers and tells it which nodes to look for. It
//! also accepts late acks, so that a short stall on a loaded machine does not get a node declared
//! down.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::num::{NonZeroU8, NonZeroUsize};
use std::sync::Arc;
use std::time::Duration;

use foca::{AccumulatingRuntime, Foca, Header, NoCustomBroadcast, PostcardCodec, Timer};
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;
use serde::{Deserialize, Serialize};

use crate::event::Event;
use crate::names::NodeId;
use crate::outbox::Outbox;
use crate::placement::{Coordinates, Vivaldi};
use crate::protocol::Message;
use crate::protocol::placement::CoordinateEstimate;
use crate::time::{Periodic, Time};

/// This often, a node announces itself to a few of the nodes that are down. That heals a partition.
const ANNOUNCE_PERIOD: Duration = Duration::from_millis(500);
const ANNOUNCES_PER_PERIOD: usize = 4;

/// The round trips of this many recent probes are measured. That covers 1.6 s.
const MAX_TIMED_PROBES: usize = 4;

/// If a timer fires later than this, the node itself was stalled.
const STALL_THRESHOLD: Duration = Duration::from_millis(100);

/// Some node probes a dead node within a period or two, suspects it one period later, and declares
/// it down 1.6 s after that. With the gossip, that takes about 3 s.
fn config() -> foca::Config {
    const FEW: NonZeroUsize = NonZeroUsize::new(3).unwrap();
    foca::Config {
        // A probe must return within its period, even from the far side of the earth.
        probe_period: Duration::from_millis(400),
        probe_rtt: Duration::from_millis(200),
        num_indirect_probes: FEW,
        suspect_to_down_after: Duration::from_millis(1600),
        // An update misses a given node about once in e^15 times.
        max_transmissions: const { NonZeroU8::new(15).unwrap() },
        periodic_gossip: Some(foca::PeriodicParams {
            frequency: Duration::from_millis(100),
            num_members: FEW,
        }),
        notify_down_members: true,
        // There is one entry for each node, so the roster limits their number.
        remove_down_after: None,
        ..foca::Config::simple()
    }
}

/// One run of a node. SWIM never takes back a `Down`, so a node returns with a higher `run`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Identity {
    node: NodeId,
    run: u64,
}

impl Identity {
    fn next(&self) -> Self {
        Self { node: self.node.clone(), run: self.run.saturating_add(1) }
    }
}

impl foca::Identity for Identity {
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

/// This node's view of which nodes are up. Emits [`Event::Up`] and [`Event::Down`].
///
/// `foca` returns an error only for a packet that it cannot use, and then carries on as if the
/// packet had been lost. So its errors are ignored here.
pub(crate) struct Membership {
    foca: Foca<Identity, PostcardCodec, ChaCha8Rng, NoCustomBroadcast>,
    runtime: AccumulatingRuntime<Identity>,
    rng: ChaCha8Rng,
    /// The other nodes of the roster. The next to be announced to is first.
    others: VecDeque<NodeId>,
    /// The other nodes that are up, each with its run.
    up: BTreeMap<NodeId, u64>,
    /// The run with which this node last announced itself to all nodes.
    announced_as: Option<u64>,
    timers: Vec<(Time, Timer<Identity>)>,
    announces: Periodic,
    /// The recent probes, each with its receiver, its number and the time when it was sent.
    probes: VecDeque<(NodeId, u8, Time)>,
    vivaldi: Vivaldi,
}

impl Membership {
    /// Announces this node to all of `nodes`. If `run` is higher than at the last start, joining
    /// takes one round trip less.
    pub(crate) fn new(
        now: Time,
        me: NodeId,
        run: u64,
        nodes: BTreeSet<NodeId>,
        mut rng: ChaCha8Rng,
        out: &mut Outbox,
    ) -> Self {
        let others = nodes.into_iter().filter(|node| *node != me).collect();
        let identity = Identity { node: me.clone(), run };
        let mut membership = Self {
            foca: Foca::new(identity, config(), ChaCha8Rng::from_rng(&mut rng), PostcardCodec),
            runtime: AccumulatingRuntime::new(),
            probes: VecDeque::new(),
            vivaldi: Vivaldi::new(me, ChaCha8Rng::from_rng(&mut rng)),
            rng,
            others,
            up: BTreeMap::new(),
            announced_as: None,
            timers: Vec::new(),
            announces: Periodic::new(now, ANNOUNCE_PERIOD),
        };
        membership.flush(now, out);
        membership
    }

    /// A node that is no longer in `nodes` is down from now on. New nodes are announced to.
    pub(crate) fn set_nodes(&mut self, now: Time, nodes: BTreeSet<NodeId>, out: &mut Outbox) {
        let me = &self.foca.identity().node;
        self.others = nodes.into_iter().filter(|node| node != me).collect();
        self.vivaldi.retain(|node| self.others.contains(node));
        self.update_live_set(out);
        self.announce_to_absent();
        self.flush(now, out);
    }

    /// A node always sees itself as up.
    pub(crate) fn is_up(&self, node: &NodeId) -> bool {
        self.up.contains_key(node) || *node == self.foca.identity().node
    }

    /// The other nodes that are up, sorted by name.
    pub(crate) fn live_others(&self) -> impl Iterator<Item = &NodeId> + Clone {
        self.up.keys()
    }

    pub(crate) fn coordinates(&self) -> &Arc<Coordinates> {
        self.vivaldi.coordinates()
    }

    pub(crate) fn handle_probe(
        &mut self,
        now: Time,
        from: &NodeId,
        packet: &[u8],
        estimate: Option<CoordinateEstimate>,
        out: &mut Outbox,
    ) {
        let answers = |(to, number, _): &(NodeId, u8, Time)| {
            to == from && kind_of(packet) == Some(foca::Message::Ack(*number))
        };
        let answered = self.probes.iter().position(answers).and_then(|it| self.probes.remove(it));
        self.vivaldi.handle_probe(from, estimate, answered.map(|(_, _, sent)| now - sent));
        self.handle_packet(now, packet, out);
    }

    pub(crate) fn handle_packet(&mut self, now: Time, packet: &[u8], out: &mut Outbox) {
        let Ok(header) = postcard::from_bytes::<Header<Identity>>(packet) else { return };
        self.resolve_stale_runs(&header);
        if matches!(header.message, foca::Message::Ack(_)) {
            // Even a late ack shows that the node was stalled, and is not dead.
            self.timers.retain(|(_, timer)| declares_down(timer) != Some(&header.src));
        }
        let _ = self.foca.handle_data(packet, &mut self.runtime);
        self.flush(now, out);
    }

    pub(crate) fn handle_timeout(&mut self, now: Time, out: &mut Outbox) {
        // Acks may be waiting unread, so the time that this node was stalled does not count against
        // the others.
        let late = now - self.poll_timeout();
        if late > STALL_THRESHOLD {
            self.timers.iter_mut().for_each(|(due, _)| *due += late);
            self.probes.clear();
        }
        while self.timers.first().is_some_and(|(due, _)| *due <= now) {
            let (_, timer) = self.timers.remove(0);
            let _ = self.foca.handle_timer(timer, &mut self.runtime);
            self.flush(now, out);
        }
        if self.announces.tick(now) {
            self.announce_to_absent();
            self.flush(now, out);
        }
    }

    pub(crate) fn poll_timeout(&self) -> Time {
        self.timers
            .first()
            .map_or(self.announces.next(), |(due, _)| self.announces.next().min(*due))
    }

    /// A node that restarts with its clock set back has a lower run than before, so the pool
    /// ignores it. The others then address it by the highest run that they know, and it moves to a
    /// run above that.
    fn resolve_stale_runs(&mut self, header: &Header<Identity>) {
        let me = self.foca.identity();
        if header.dst.node == me.node && header.dst.run > me.run {
            let _ = self.foca.change_identity(header.dst.next(), &mut self.runtime);
        }
        if self.latest_run(&header.src.node) > header.src.run {
            self.announce_to(header.src.node.clone());
        }
    }

    fn latest_run(&self, node: &NodeId) -> u64 {
        let mut identities = self.foca.iter_membership_state().map(foca::Member::id);
        identities.find(|identity| identity.node == *node).map_or(0, |identity| identity.run)
    }

    fn announce_to(&mut self, node: NodeId) {
        let run = self.latest_run(&node);
        let _ = self.foca.announce(Identity { node, run }, &mut self.runtime);
    }

    fn announce_to_absent(&mut self) {
        let mut announced = 0;
        for _ in 0..self.others.len() {
            if announced == ANNOUNCES_PER_PERIOD {
                break;
            }
            if !self.up.contains_key(&self.others[0]) {
                self.announce_to(self.others[0].clone());
                announced += 1;
            }
            self.others.rotate_left(1);
        }
    }

    /// Carries out what `foca` has asked for.
    fn flush(&mut self, now: Time, out: &mut Outbox) {
        if std::iter::from_fn(|| self.runtime.to_notify()).count() > 0 {
            self.update_live_set(out);
        }
        let run = self.foca.identity().run;
        if self.announced_as.replace(run) != Some(run) {
            // With a new identity, `foca` stops probing until it is given a list of updates, even
            // an empty list.
            let _ = self.foca.apply_many(std::iter::empty(), false, &mut self.runtime);
            self.others.clone().into_iter().for_each(|node| self.announce_to(node));
        }
        while let Some((to, packet)) = self.runtime.to_send() {
            let message = match kind_of(&packet) {
                _ if !self.others.contains(&to.node) => continue,
                Some(foca::Message::Ping(number)) => {
                    self.probes.truncate(MAX_TIMED_PROBES - 1);
                    self.probes.push_front((to.node.clone(), number, now));
                    Message::Probe(packet, self.vivaldi.estimate())
                }
                Some(foca::Message::Ack(_)) => Message::Probe(packet, self.vivaldi.estimate()),
                _ => Message::Swim(packet),
            };
            out.send(&to.node, message);
        }
        while let Some((after, timer)) = self.runtime.to_schedule() {
            // Gossip may name a node that only a newer pool file lists. This node must not declare
            // it down.
            if declares_down(&timer).is_none_or(|identity| self.others.contains(&identity.node)) {
                let index = self.timers.partition_point(|(due, _)| *due <= now + after);
                self.timers.insert(index, (now + after, timer));
            }
        }
    }

    fn update_live_set(&mut self, out: &mut Outbox) {
        let identities = self.foca.iter_members().map(foca::Member::id);
        let listed = identities.filter(|identity| self.others.contains(&identity.node));
        let up = listed.map(|identity| (identity.node.clone(), identity.run)).collect();
        let before = std::mem::replace(&mut self.up, up);
        for node in before.keys().filter(|node| !self.up.contains_key(*node)) {
            out.emit(Event::Down(node.clone()));
        }
        for (node, _) in self.up.iter().filter(|(node, run)| before.get(*node) != Some(run)) {
            out.emit(Event::Up(node.clone()));
        }
        if self.up.is_empty() && !before.is_empty() {
            self.reset();
        }
    }

    /// A node that has lost all the others was most likely cut off itself. It forgets that they are
    /// down, or it would spread that to live nodes when it returns.
    fn reset(&mut self) {
        let rng = ChaCha8Rng::from_rng(&mut self.rng);
        self.foca = Foca::new(self.foca.identity().next(), config(), rng, PostcardCodec);
        self.runtime = AccumulatingRuntime::new();
        self.timers.clear();
    }
}

fn kind_of(packet: &[u8]) -> Option<foca::Message<Identity>> {
    postcard::from_bytes::<Header<Identity>>(packet).ok().map(|header| header.message)
}

/// The identity that `timer` will declare down, if it is that kind of timer.
fn declares_down(timer: &Timer<Identity>) -> Option<&Identity> {
    match timer {
        Timer::ChangeSuspectToDown { member_id, .. } => Some(member_id),
        _ => None,
    }
}
