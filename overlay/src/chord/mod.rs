//! Finds a key's owner among peers that have no member list. This is Chord, with a ring for each
//! region as well as the global ring (ML-Chord, Horie 2015).
//!
//! A look-up follows its own region's ring as far as it can, and only then uses the global ring.
//! All peers between that point and the key are in other regions, so the look-up never returns to
//! its own. With two regions, it crosses between them at most once.
//!
//! - `contact` has the points on the ring, and `table` has the peers that one peer knows.
//! - `message` is what peers send to each other.
//! - `maintenance` repairs the rings. This file does the look-up.

mod contact;
mod maintenance;
mod message;
mod table;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

pub use self::contact::{Contact, Point};
use self::maintenance::Maintenance;
pub use self::message::RingMessage;
use self::message::{Body, Find, Layer, Purpose};
use self::table::{RoutingTable, SUCCESSORS};
use crate::time::Time;

/// How long to wait for a peer's reply. It allows for a new connection across the world.
pub const REPLY_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_HOPS: u8 = 128;
/// The most requests whose replies are timed. Further requests are sent without a time-out.
const MAX_PENDING: usize = 4096;

/// One peer's part in the rings.
pub struct Ring {
    me: Contact,
    /// Indexed by [`Layer`].
    tables: [RoutingTable; 2],
    maintenance: Maintenance,
    /// Sorted by deadline.
    pending: VecDeque<PendingReply>,
    transmits: VecDeque<(SocketAddr, RingMessage)>,
    found: VecDeque<LookupResult>,
}

/// The result of [`Ring::look_up`].
#[derive(Debug, PartialEq, Eq)]
pub struct LookupResult {
    pub ticket: u64,
    /// The owner, followed by the peers that would replace it, in order.
    pub owners: Vec<Contact>,
}

/// Any message from `peer` counts as the reply. If none comes by the deadline, the peer is
/// forgotten.
struct PendingReply {
    peer: SocketAddr,
    deadline: Time,
    /// The look-up to route again if the peer does not reply.
    find: Option<Find>,
}

impl Ring {
    /// Joins through the first of `seeds` that answers. Until then, this peer is alone on its ring.
    pub fn new(now: Time, me: Contact, seeds: &[SocketAddr]) -> Self {
        let (pending, transmits, found) = Default::default();
        let (tables, maintenance) =
            ([(); 2].map(|()| RoutingTable::new(me.point)), Maintenance::new(now, me, seeds));
        Self { me, tables, maintenance, pending, transmits, found }
    }

    /// The result comes from [`Self::poll_found`]. It never comes if a peer dies while it holds the
    /// look-up.
    pub fn look_up(&mut self, now: Time, point: Point, ticket: u64) {
        self.route(now, self.find(Purpose::Key { ticket }, point));
    }

    pub fn handle_message(&mut self, now: Time, from: Contact, RingMessage(body): RingMessage) {
        if from.point == self.me.point {
            return;
        }
        self.pending.retain(|pending| pending.peer != from.address());
        self.note_alive(now, from);
        match body {
            Body::Find(find) => {
                self.send(from.address(), Body::Ack);
                self.route(now, find);
            }
            Body::Ack => {}
            Body::Found { purpose, owners } => self.handle_owners(now, purpose, owners),
            Body::Hello(layer) => self.handle_hello(now, from, layer),
            Body::Neighbours { layer, predecessor, successors } => {
                self.handle_neighbours(now, from, layer, predecessor, &successors);
            }
            Body::Register => self.handle_register(from),
            Body::RegionPeers(region_peers) => self.handle_region_peers(now, &region_peers),
        }
    }

    pub fn handle_unreachable(&mut self, now: Time, peer: SocketAddr) {
        let (unanswered, others) = self.pending.drain(..).partition(|pending| pending.peer == peer);
        self.pending = others;
        self.forget(now, peer);
        VecDeque::into_iter(unanswered).filter_map(|it| it.find).for_each(|it| self.route(now, it));
    }

    pub fn handle_timeout(&mut self, now: Time) {
        while let Some(pending) = self.pending.front().filter(|pending| pending.deadline <= now) {
            self.handle_unreachable(now, pending.peer);
        }
        self.maintain(now);
    }

    pub fn poll_timeout(&self) -> Time {
        let due = self.maintenance.next();
        self.pending.front().map_or(due, |pending| pending.deadline.min(due))
    }

    pub fn poll_transmit(&mut self) -> Option<(SocketAddr, RingMessage)> {
        self.transmits.pop_front()
    }

    pub fn poll_found(&mut self) -> Option<LookupResult> {
        self.found.pop_front()
    }

    /// The successors on the global ring, the nearest first.
    pub fn successors(&self) -> &[Contact] {
        &self.table(Layer::Global).successors
    }

    pub fn predecessor(&self) -> Option<Contact> {
        self.table(Layer::Global).predecessor.map(|(contact, _)| contact)
    }

    fn route(&mut self, now: Time, find: Find) {
        let table = self.table(find.purpose.layer());
        let is_passed = |next: &Contact| next.point.is_between(self.me.point, find.point);
        if !table.successors.first().is_some_and(is_passed) {
            return self.answer(now, find);
        }
        let regional = self.table(Layer::Regional).closest_before(find.point);
        let next = regional.or_else(|| table.closest_before(find.point));
        if let Some(next) = next.filter(|_| find.hops < MAX_HOPS) {
            let onward = Find { hops: find.hops + 1, ..find };
            self.send_request(now, next.address(), Body::Find(onward), Some(find));
        }
    }

    fn answer(&mut self, now: Time, Find { asker, purpose, .. }: Find) {
        let mut owners = self.table(purpose.layer()).successors.clone();
        if owners.len() < SUCCESSORS {
            owners.push(self.me);
        }
        if let Purpose::Join(layer) = purpose {
            self.hello_if_next(now, layer, Some(asker));
        }
        match asker == self.me {
            true => self.handle_owners(now, purpose, owners),
            false => self.send(asker.address(), Body::Found { purpose, owners }),
        }
    }

    fn handle_owners(&mut self, now: Time, purpose: Purpose, owners: Vec<Contact>) {
        match purpose {
            Purpose::Key { ticket } => self.found.push_back(LookupResult { ticket, owners }),
            Purpose::Join(layer) => {
                let owner = owners.into_iter().find(|it| it.point != self.me.point);
                self.hello_if_next(now, layer, owner);
            }
            Purpose::Finger(layer, bit) => self.set_finger(layer, bit, &owners),
            Purpose::Register => self.register_with(&owners),
        }
    }

    fn find(&self, purpose: Purpose, point: Point) -> Find {
        Find { asker: self.me, purpose, point, hops: 0 }
    }

    fn send_request(&mut self, now: Time, peer: SocketAddr, body: Body, find: Option<Find>) {
        if self.pending.len() < MAX_PENDING {
            self.pending.push_back(PendingReply { peer, deadline: now + REPLY_TIMEOUT, find });
        }
        self.send(peer, body);
    }

    fn send(&mut self, to: SocketAddr, body: Body) {
        self.transmits.push_back((to, RingMessage(body)));
    }

    fn table(&self, layer: Layer) -> &RoutingTable {
        &self.tables[layer as usize]
    }
}
