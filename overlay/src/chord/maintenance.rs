//! Repairs the rings while peers come and go, and merges rings that have split apart.
//!
//! A peer becomes the successor only when it sends a message itself. So peers cannot keep a dead
//! peer in the ring by telling each other about it.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use super::Ring;
use super::contact::{Contact, Point};
use super::message::{Body, Find, Layer, Purpose};
use crate::time::Time;

const ROUND_PERIOD: Duration = Duration::from_secs(2);
const PREDECESSOR_TIMEOUT: Duration = Duration::from_secs(5);
/// Fingers are refreshed once in this many rounds. After a start they are also refreshed in rounds
/// 1, 2, 4 and 8.
const FINGER_ROUNDS: u32 = 16;
/// Once in this many rounds, a peer looks for other rings to merge with.
const MERGE_ROUNDS: u32 = 4;
const MAX_LOST: usize = 8;
const MAX_REGIONS: usize = 64;
const MAX_REGION_PEERS: usize = 4;

pub(super) struct Maintenance {
    next: Time,
    rounds: u32,
    seeds: Vec<SocketAddr>,
    /// Seeds that have not answered yet, and successors that stopped answering. Any of them may be
    /// on a separate ring.
    lost: VecDeque<SocketAddr>,
    /// For each region whose point this peer owns, the peers that registered most recently.
    registered: BTreeMap<Point, VecDeque<Contact>>,
}

impl Maintenance {
    pub(super) fn new(now: Time, me: Contact, seeds: &[SocketAddr]) -> Self {
        let seeds = Vec::from_iter(seeds.iter().copied().filter(|&seed| seed != me.address()));
        Self {
            next: now,
            rounds: 0,
            lost: seeds.clone().into(),
            seeds,
            registered: BTreeMap::new(),
        }
    }

    pub(super) fn next(&self) -> Time {
        self.next
    }
}

impl Ring {
    pub(super) fn maintain(&mut self, now: Time) {
        if now < self.maintenance.next {
            return;
        }
        let round = self.maintenance.rounds;
        (self.maintenance.next, self.maintenance.rounds) =
            (now + ROUND_PERIOD, round.wrapping_add(1));
        for layer in [Layer::Global, Layer::Regional] {
            let predecessor = &mut self.tables[layer as usize].predecessor;
            predecessor.take_if(|(_, heard)| now - *heard > PREDECESSOR_TIMEOUT);
            self.stabilise(now, layer);
            if round.is_power_of_two() || round.is_multiple_of(FINGER_ROUNDS) {
                self.fix_fingers(now, layer);
            }
        }
        if self.successors().is_empty() {
            for seed in self.maintenance.seeds.clone() {
                self.join_through(now, Layer::Global, seed);
            }
        }
        if round % MERGE_ROUNDS == 1 {
            self.retry_lost(now);
            self.register(now);
        }
    }

    /// Whether this peer has only just started, and does not know its neighbours yet. Until then, a
    /// look-up would name this peer or its seed as the owner of every key.
    pub fn is_joining(&self) -> bool {
        let is_refused =
            self.maintenance.rounds > 0 && self.pending.is_empty() && self.successors().is_empty();
        let has_neighbours = self.predecessor().is_some() && !self.successors().is_empty();
        !self.maintenance.seeds.is_empty()
            && self.maintenance.rounds <= 2
            && !is_refused
            && !has_neighbours
    }

    /// Called for each message. Makes the sender the successor, if it is nearer than the current
    /// successor.
    pub(super) fn note_alive(&mut self, now: Time, peer: Contact) {
        self.maintenance.lost.retain(|&lost| lost != peer.address());
        for layer in [Layer::Global, Layer::Regional] {
            let table = self.table(layer);
            if self.is_on(layer, &peer) && table.would_be_next(&peer) {
                let further = table.successors.clone();
                self.set_successors(layer, peer, &further);
                self.stabilise(now, layer);
                match further.first() {
                    Some(&displaced) => self.introduce(now, layer, displaced),
                    // `peer` may be anywhere on its ring, and a look-up is quicker than walking
                    // from there.
                    None => self.join_through(now, layer, peer.address()),
                }
            }
        }
    }

    pub(super) fn forget(&mut self, now: Time, peer: SocketAddr) {
        for layer in [Layer::Global, Layer::Regional] {
            if self.tables[layer as usize].forget(peer) {
                self.stabilise(now, layer);
                let lost = &mut self.maintenance.lost;
                if !lost.contains(&peer) {
                    lost.push_front(peer);
                    lost.truncate(MAX_LOST + self.maintenance.seeds.len());
                }
            }
        }
    }

    pub(super) fn handle_hello(&mut self, now: Time, from: Contact, layer: Layer) {
        let before = self.table(layer).predecessor.map(|(contact, _)| contact);
        let is_nearer =
            |it: Contact| from.point == it.point || from.point.is_between(it.point, self.me.point);
        if self.is_on(layer, &from) && before.is_none_or(is_nearer) {
            self.tables[layer as usize].predecessor = Some((from, now));
            if let Some(displaced) = before.filter(|it| it.point != from.point) {
                self.send_neighbours(displaced, layer);
            }
        }
        self.send_neighbours(from, layer);
    }

    pub(super) fn handle_neighbours(
        &mut self,
        now: Time,
        from: Contact,
        layer: Layer,
        predecessor: Option<Contact>,
        successors: &[Contact],
    ) {
        let is_next = self.table(layer).successors.first().is_some_and(|it| it.point == from.point);
        if !self.is_on(layer, &from) {
            // The sender has restarted in another region.
            self.tables[layer as usize].forget(from.address());
        } else if is_next {
            self.set_successors(layer, from, successors);
        } else if !self.table(layer).successors.contains(&from) {
            self.introduce(now, layer, from);
        }
        self.hello_if_next(now, layer, predecessor);
    }

    /// Contacts `peer` if it is nearer than the successor. It becomes the successor if it answers.
    pub(super) fn hello_if_next(&mut self, now: Time, layer: Layer, peer: Option<Contact>) {
        let is_next = |it: &Contact| self.is_on(layer, it) && self.table(layer).would_be_next(it);
        if let Some(next) = peer.filter(is_next) {
            self.send_request(now, next.address(), Body::Hello(layer), None);
        }
    }

    /// Starts a join on behalf of `peer`, so that its true predecessor learns of it. Just
    /// forgetting it could cut the last link between two parts of the group.
    fn introduce(&mut self, now: Time, layer: Layer, peer: Contact) {
        let join = Find { asker: peer, purpose: Purpose::Join(layer), point: peer.point, hops: 0 };
        self.route(now, join);
    }

    pub(super) fn set_finger(&mut self, layer: Layer, bit: u8, owners: &[Contact]) {
        let owner = owners.first().filter(|it| it.point != self.me.point && self.is_on(layer, it));
        self.tables[layer as usize].fingers.extend(owner.map(|&owner| (bit % 64, owner)));
    }

    pub(super) fn register_with(&mut self, owners: &[Contact]) {
        // If this peer is the owner, there is nobody to tell. The others will register here.
        if let Some(owner) = owners.first().filter(|it| it.point != self.me.point) {
            self.send(owner.address(), Body::Register);
        }
    }

    pub(super) fn handle_register(&mut self, from: Contact) {
        let (Some(region), registered) = (from.region, &mut self.maintenance.registered) else {
            return;
        };
        if registered.len() == MAX_REGIONS && !registered.contains_key(&region) {
            registered.pop_first();
        }
        let region_peers = registered.entry(region).or_default();
        region_peers.retain(|it| it.point != from.point);
        let others = region_peers
            .iter()
            .copied()
            .chain(Some(self.me).filter(|me| me.region == from.region))
            .collect();
        region_peers.push_front(from);
        region_peers.truncate(MAX_REGION_PEERS);
        self.send(from.address(), Body::RegionPeers(others));
    }

    pub(super) fn handle_region_peers(&mut self, now: Time, region_peers: &[Contact]) {
        for peer in region_peers.iter().take(MAX_REGION_PEERS + 1) {
            self.join_through(now, Layer::Regional, peer.address());
        }
    }

    /// A region's peers may all have joined through peers of other regions, and so form separate
    /// regional rings. So the first peer of each regional ring registers with the owner of the
    /// region's point on the global ring, and learns of the others there.
    fn register(&mut self, now: Time) {
        let predecessor = self.table(Layer::Regional).predecessor;
        let is_first = predecessor.is_none_or(|(it, _)| it.point > self.me.point);
        if let Some(region) = self.me.region.filter(|_| is_first) {
            self.route(now, self.find(Purpose::Register, region));
        }
    }

    fn retry_lost(&mut self, now: Time) {
        if let Some(lost) = self.maintenance.lost.pop_front() {
            self.maintenance.lost.push_back(lost);
            self.join_through(now, Layer::Global, lost);
        }
    }

    fn fix_fingers(&mut self, now: Time, layer: Layer) {
        let table = &mut self.tables[layer as usize];
        let bits = Vec::from_iter(table.far_bits());
        table.fingers.retain(|bit, _| bits.contains(bit));
        // A ring that goes round the key space twice looks right to each peer. A join through a
        // distant peer detects and repairs that.
        if let Some(&furthest) = table.fingers.values().next_back() {
            self.join_through(now, layer, furthest.address());
        }
        for bit in bits {
            let point = Point(self.me.point.0.wrapping_add(1 << bit));
            self.route(now, self.find(Purpose::Finger(layer, bit), point));
        }
    }

    fn join_through(&mut self, now: Time, layer: Layer, peer: SocketAddr) {
        let join = self.find(Purpose::Join(layer), self.me.point);
        self.send_request(now, peer, Body::Find(join), None);
    }

    fn stabilise(&mut self, now: Time, layer: Layer) {
        if let Some(next) = self.table(layer).successors.first() {
            self.send_request(now, next.address(), Body::Hello(layer), None);
        }
    }

    /// If the list changes, the predecessor is told at once. So the change spreads backwards to
    /// every peer whose list it affects.
    fn set_successors(&mut self, layer: Layer, next: Contact, further: &[Contact]) {
        let table = &mut self.tables[layer as usize];
        if table.set_successors(next, further)
            && let Some((predecessor, _)) = table.predecessor
        {
            self.send_neighbours(predecessor, layer);
        }
    }

    fn send_neighbours(&mut self, to: Contact, layer: Layer) {
        let table = self.table(layer);
        let (predecessor, successors) =
            (table.predecessor.map(|it| it.0), table.successors.clone());
        self.send(to.address(), Body::Neighbours { layer, predecessor, successors });
    }

    fn is_on(&self, layer: Layer, peer: &Contact) -> bool {
        layer == Layer::Global || self.me.region.is_some() && self.me.region == peer.region
    }
}
