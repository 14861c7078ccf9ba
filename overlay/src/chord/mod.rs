//! Finds a key's owner among peers who have no member list: Chord, with a ring for each region under
//! the ring of all (ML-Chord, Horie 2015).
//!
//! A look-up goes round its own region's ring as far as that leads, and only then takes the global
//! one. All peers between there and the key are of other regions, so it never comes back: with two
//! regions it crosses once at most. This file is the look-up, and [`maintenance`] keeps the rings whole.

mod contact;
mod maintenance;
mod table;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use self::contact::{Contact, Point};
use self::maintenance::Maintenance;
use self::table::{RoutingTable, SUCCESSORS};
use crate::time::Time;

/// For a peer to answer, which may take a new connection across the world.
pub const REPLY_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_HOPS: u8 = 128;
/// Messages that await an answer. Any more are sent unwatched.
const MAX_PENDING: usize = 4096;

pub struct Ring {
    me: Contact,
    /// By [`Layer`].
    tables: [RoutingTable; 2],
    maintenance: Maintenance,
    /// In the order of their deadlines.
    pending: VecDeque<PendingReply>,
    transmits: VecDeque<(SocketAddr, RingMessage)>,
    found: VecDeque<LookupResult>,
}

/// The end of a look-up.
#[derive(Debug, PartialEq, Eq)]
pub struct LookupResult {
    pub ticket: u64,
    /// The owner, and then those who would be if it were gone.
    pub owners: Vec<Contact>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RingMessage(Body);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Body {
    Find(Find),
    /// The look-up is in the sender's hands.
    Ack,
    Found {
        purpose: Purpose,
        owners: Vec<Contact>,
    },
    /// The sender takes the receiver for its successor, and wants its neighbours.
    Hello(Layer),
    Neighbours {
        layer: Layer,
        predecessor: Option<Contact>,
        successors: Vec<Contact>,
    },
    /// To the owner of a region's point, who answers with others who have said so.
    Register,
    RegionPeers(Vec<Contact>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Find {
    asker: Contact,
    purpose: Purpose,
    point: Point,
    hops: u8,
}

/// What a look-up is for. It travels along, so the asker has nothing to remember or to time out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Purpose {
    Key { ticket: u64 },
    Join(Layer),
    Finger(Layer, u8),
    Register,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Layer {
    Global,
    Regional,
}

/// Any word from the peer ends it. Silence means that it is gone.
struct PendingReply {
    peer: SocketAddr,
    deadline: Time,
    /// What must then take another way.
    find: Option<Find>,
}

impl Ring {
    /// It joins through any of `seeds` as soon as one answers, and is a ring of one until then.
    pub fn new(now: Time, me: Contact, seeds: &[SocketAddr]) -> Self {
        let (pending, transmits, found) = Default::default();
        let (tables, maintenance) =
            ([(); 2].map(|()| RoutingTable::new(me.point)), Maintenance::new(now, me, seeds));
        Self { me, tables, maintenance, pending, transmits, found }
    }

    /// The answer may never come, if a peer dies with the look-up in its hands.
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

    /// On the ring of all, the nearest first.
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
            self.send_request(
                now,
                next.address(),
                Body::Find(Find { hops: find.hops + 1, ..find }),
                Some(find),
            );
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
                self.hello_if_next(
                    now,
                    layer,
                    owners.into_iter().find(|it| it.point != self.me.point),
                );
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

impl Purpose {
    /// The ring on which it seeks an owner.
    fn layer(self) -> Layer {
        match self {
            Self::Join(layer) | Self::Finger(layer, _) => layer,
            Self::Key { .. } | Self::Register => Layer::Global,
        }
    }
}
