//! Keeps the rings whole while peers come and go, and joins rings that have grown apart.
//!
//! A peer becomes a successor only by being heard from. So word of the dead dies out with them.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use super::{Contact, Errand, Find, Layer, Point, Ring, Word};
use crate::Time;

const BEAT: Duration = Duration::from_secs(2);
const PREDECESSOR_LIFE: Duration = Duration::from_secs(5);
/// In beats, which double up to this after a start.
const FINGER_PERIOD: u32 = 16;
const REUNION_PERIOD: u32 = 4;
const MAX_LOST: usize = 8;
const MAX_REGIONS: usize = 64;
const MAX_FELLOWS: usize = 4;

pub(super) struct Upkeep {
    next: Time,
    beats: u32,
    seeds: Vec<SocketAddr>,
    /// Seeds that have yet to answer, and successors that fell silent. Any may be on a ring apart.
    lost: VecDeque<SocketAddr>,
    /// For each region whose point this peer owns, the last to enrol.
    enrolled: BTreeMap<Point, VecDeque<Contact>>,
}

impl Upkeep {
    pub(super) fn new(now: Time, me: Contact, seeds: &[SocketAddr]) -> Self {
        let seeds = Vec::from_iter(seeds.iter().copied().filter(|&seed| seed != me.address()));
        Self { next: now, beats: 0, lost: seeds.clone().into(), seeds, enrolled: BTreeMap::new() }
    }

    pub(super) fn next(&self) -> Time {
        self.next
    }
}

impl Ring {
    pub(super) fn keep_up(&mut self, now: Time) {
        if now < self.upkeep.next {
            return;
        }
        let beat = self.upkeep.beats;
        (self.upkeep.next, self.upkeep.beats) = (now + BEAT, beat.wrapping_add(1));
        for layer in [Layer::Global, Layer::Regional] {
            let predecessor = &mut self.tables[layer as usize].predecessor;
            predecessor.take_if(|(_, heard)| now - *heard > PREDECESSOR_LIFE);
            self.greet_successor(now, layer);
            if beat.is_power_of_two() || beat.is_multiple_of(FINGER_PERIOD) {
                self.seek_fingers(now, layer);
            }
        }
        if self.successors().is_empty() {
            self.upkeep
                .seeds
                .clone()
                .into_iter()
                .for_each(|it| self.join_through(now, Layer::Global, it));
        }
        if beat % REUNION_PERIOD == 1 {
            self.seek_the_lost(now);
            self.enrol(now);
        }
    }

    /// In its first moments it would take itself, or its seed, for the owner of every key.
    pub fn is_joining(&self) -> bool {
        let is_refused =
            self.upkeep.beats > 0 && self.waits.is_empty() && self.successors().is_empty();
        let has_neighbours = self.predecessor().is_some() && !self.successors().is_empty();
        !self.upkeep.seeds.is_empty() && self.upkeep.beats <= 2 && !is_refused && !has_neighbours
    }

    /// Takes note of a peer that has just spoken.
    pub(super) fn meet(&mut self, now: Time, peer: Contact) {
        self.upkeep.lost.retain(|&lost| lost != peer.address());
        for layer in [Layer::Global, Layer::Regional] {
            let table = self.table(layer);
            if self.is_on(layer, &peer) && table.would_be_next(&peer) {
                let further = table.successors.clone();
                self.follow(layer, peer, &further);
                self.greet_successor(now, layer);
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
                self.greet_successor(now, layer);
                let lost = &mut self.upkeep.lost;
                if !lost.contains(&peer) {
                    lost.push_front(peer);
                    lost.truncate(MAX_LOST + self.upkeep.seeds.len());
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
                self.tell_neighbours(displaced, layer);
            }
        }
        self.tell_neighbours(from, layer);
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
            self.follow(layer, from, successors);
        } else if !self.table(layer).successors.contains(&from) {
            self.introduce(now, layer, from);
        }
        self.greet_if_next(now, layer, predecessor);
    }

    /// It becomes the successor if it answers.
    pub(super) fn greet_if_next(&mut self, now: Time, layer: Layer, peer: Option<Contact>) {
        let is_next = |it: &Contact| self.is_on(layer, it) && self.table(layer).would_be_next(it);
        if let Some(next) = peer.filter(is_next) {
            self.ask(now, next.address(), Word::Hello(layer), None);
        }
    }

    /// Has `peer` taken in wherever it belongs. To merely drop it could cut the last tie between two
    /// parts of the group.
    fn introduce(&mut self, now: Time, layer: Layer, peer: Contact) {
        self.route(
            now,
            Find { asker: peer, errand: Errand::Join(layer), point: peer.point, hops: 0 },
        );
    }

    pub(super) fn set_finger(&mut self, layer: Layer, bit: u8, owners: &[Contact]) {
        let owner = owners.first().filter(|it| it.point != self.me.point && self.is_on(layer, it));
        self.tables[layer as usize].fingers.extend(owner.map(|&owner| (bit % 64, owner)));
    }

    pub(super) fn enrol_with(&mut self, owners: &[Contact]) {
        // The owner may be this peer, who then has nobody to tell. The others come to it.
        if let Some(owner) = owners.first().filter(|it| it.point != self.me.point) {
            self.send(owner.address(), Word::Enrol);
        }
    }

    pub(super) fn handle_enrol(&mut self, from: Contact) {
        let (Some(region), enrolled) = (from.region, &mut self.upkeep.enrolled) else { return };
        if enrolled.len() == MAX_REGIONS && !enrolled.contains_key(&region) {
            enrolled.pop_first();
        }
        let fellows = enrolled.entry(region).or_default();
        fellows.retain(|it| it.point != from.point);
        let others = fellows
            .iter()
            .copied()
            .chain(Some(self.me).filter(|me| me.region == from.region))
            .collect();
        fellows.push_front(from);
        fellows.truncate(MAX_FELLOWS);
        self.send(from.address(), Word::Fellows(others));
    }

    pub(super) fn handle_fellows(&mut self, now: Time, fellows: &[Contact]) {
        for fellow in fellows.iter().take(MAX_FELLOWS + 1) {
            self.join_through(now, Layer::Regional, fellow.address());
        }
    }

    /// A region's peers may all have joined through strangers. So the first of each regional ring
    /// reports at the region's own point on the global one, and learns there of any others.
    fn enrol(&mut self, now: Time) {
        let predecessor = self.table(Layer::Regional).predecessor;
        let is_first = predecessor.is_none_or(|(it, _)| it.point > self.me.point);
        if let Some(region) = self.me.region.filter(|_| is_first) {
            self.route(now, self.find(Errand::Enrol, region));
        }
    }

    fn seek_the_lost(&mut self, now: Time) {
        if let Some(lost) = self.upkeep.lost.pop_front() {
            self.upkeep.lost.push_back(lost);
            self.join_through(now, Layer::Global, lost);
        }
    }

    fn seek_fingers(&mut self, now: Time, layer: Layer) {
        let table = &mut self.tables[layer as usize];
        let bits = Vec::from_iter(table.far_bits());
        table.fingers.retain(|bit, _| bits.contains(bit));
        // A ring that winds round twice looks right to each peer, until one is sought from afar.
        if let Some(&furthest) = table.fingers.values().next_back() {
            self.join_through(now, layer, furthest.address());
        }
        for bit in bits {
            let point = Point(self.me.point.0.wrapping_add(1 << bit));
            self.route(now, self.find(Errand::Finger(layer, bit), point));
        }
    }

    fn join_through(&mut self, now: Time, layer: Layer, peer: SocketAddr) {
        self.ask(now, peer, Word::Find(self.find(Errand::Join(layer), self.me.point)), None);
    }

    fn greet_successor(&mut self, now: Time, layer: Layer) {
        if let Some(next) = self.table(layer).successors.first() {
            self.ask(now, next.address(), Word::Hello(layer), None);
        }
    }

    /// A change runs back round the ring at once, as far as it matters.
    fn follow(&mut self, layer: Layer, next: Contact, further: &[Contact]) {
        let table = &mut self.tables[layer as usize];
        if table.follow(next, further)
            && let Some((predecessor, _)) = table.predecessor
        {
            self.tell_neighbours(predecessor, layer);
        }
    }

    fn tell_neighbours(&mut self, to: Contact, layer: Layer) {
        let table = self.table(layer);
        let (predecessor, successors) =
            (table.predecessor.map(|it| it.0), table.successors.clone());
        self.send(to.address(), Word::Neighbours { layer, predecessor, successors });
    }

    fn is_on(&self, layer: Layer, peer: &Contact) -> bool {
        layer == Layer::Global || self.me.region.is_some() && self.me.region == peer.region
    }
}
