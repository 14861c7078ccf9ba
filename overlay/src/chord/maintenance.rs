//! Keeps the rings whole while peers come and go, and joins rings that have grown apart.
//!
//! A peer becomes a successor only by being heard from. So word of the dead dies out with them.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use super::contact::{Contact, Point};
use super::{Body, Find, Layer, Purpose, Ring};
use crate::time::Time;

const ROUND_PERIOD: Duration = Duration::from_secs(2);
const PREDECESSOR_TIMEOUT: Duration = Duration::from_secs(5);
/// In beats, which double up to this after a start.
const FINGER_ROUNDS: u32 = 16;
const MERGE_ROUNDS: u32 = 4;
const MAX_LOST: usize = 8;
const MAX_REGIONS: usize = 64;
const MAX_REGION_PEERS: usize = 4;

pub(super) struct Maintenance {
    next: Time,
    rounds: u32,
    seeds: Vec<SocketAddr>,
    /// Seeds that have yet to answer, and successors that fell silent. Any may be on a ring apart.
    lost: VecDeque<SocketAddr>,
    /// For each region whose point this peer owns, the last to enrol.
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
            self.maintenance
                .seeds
                .clone()
                .into_iter()
                .for_each(|it| self.join_through(now, Layer::Global, it));
        }
        if round % MERGE_ROUNDS == 1 {
            self.retry_lost(now);
            self.register(now);
        }
    }

    /// In its first moments it would take itself, or its seed, for the owner of every key.
    pub fn is_joining(&self) -> bool {
        let is_refused =
            self.maintenance.rounds > 0 && self.pending.is_empty() && self.successors().is_empty();
        let has_neighbours = self.predecessor().is_some() && !self.successors().is_empty();
        !self.maintenance.seeds.is_empty()
            && self.maintenance.rounds <= 2
            && !is_refused
            && !has_neighbours
    }

    /// Takes note of a peer that has just spoken.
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
                    // It may be anywhere on its ring, and a look-up is quicker than walking from it.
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
            // It has restarted in another region.
            self.tables[layer as usize].forget(from.address());
        } else if is_next {
            self.set_successors(layer, from, successors);
        } else if !self.table(layer).successors.contains(&from) {
            self.introduce(now, layer, from);
        }
        self.hello_if_next(now, layer, predecessor);
    }

    /// It becomes the successor if it answers.
    pub(super) fn hello_if_next(&mut self, now: Time, layer: Layer, peer: Option<Contact>) {
        let is_next = |it: &Contact| self.is_on(layer, it) && self.table(layer).would_be_next(it);
        if let Some(next) = peer.filter(is_next) {
            self.send_request(now, next.address(), Body::Hello(layer), None);
        }
    }

    /// Has `peer` taken in wherever it belongs. To merely drop it could cut the last tie between two
    /// parts of the group.
    fn introduce(&mut self, now: Time, layer: Layer, peer: Contact) {
        self.route(
            now,
            Find { asker: peer, purpose: Purpose::Join(layer), point: peer.point, hops: 0 },
        );
    }

    pub(super) fn set_finger(&mut self, layer: Layer, bit: u8, owners: &[Contact]) {
        let owner = owners.first().filter(|it| it.point != self.me.point && self.is_on(layer, it));
        self.tables[layer as usize].fingers.extend(owner.map(|&owner| (bit % 64, owner)));
    }

    pub(super) fn register_with(&mut self, owners: &[Contact]) {
        // The owner may be this peer, who then has nobody to tell. The others come to it.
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

    /// A region's peers may all have joined through strangers. So the first of each regional ring
    /// reports at the region's own point on the global one, and learns there of any others.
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
        // A ring that winds round twice looks right to each peer, until one is sought from afar.
        if let Some(&furthest) = table.fingers.values().next_back() {
            self.join_through(now, layer, furthest.address());
        }
        for bit in bits {
            let point = Point(self.me.point.0.wrapping_add(1 << bit));
            self.route(now, self.find(Purpose::Finger(layer, bit), point));
        }
    }

    fn join_through(&mut self, now: Time, layer: Layer, peer: SocketAddr) {
        self.send_request(
            now,
            peer,
            Body::Find(self.find(Purpose::Join(layer), self.me.point)),
            None,
        );
    }

    fn stabilise(&mut self, now: Time, layer: Layer) {
        if let Some(next) = self.table(layer).successors.first() {
            self.send_request(now, next.address(), Body::Hello(layer), None);
        }
    }

    /// A change runs back round the ring at once, as far as it matters.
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
