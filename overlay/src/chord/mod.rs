//! Finds a key's owner among peers who have no member list: Chord, with a ring for each region under
//! the ring of all (ML-Chord, Horie 2015).
//!
//! A look-up goes round its own region's ring as far as that leads, and only then takes the global
//! one. All peers between there and the key are of other regions, so it never comes back: with two
//! regions it crosses once at most. This file is the look-up, and [`upkeep`] keeps the rings whole.

mod contact;
mod table;
mod upkeep;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use self::contact::{Contact, Point};
use self::table::{SUCCESSORS, Table};
use self::upkeep::Upkeep;
use crate::Time;

/// For a peer to answer, which may take a new connection across the world.
pub const PATIENCE: Duration = Duration::from_secs(2);
const MAX_HOPS: u8 = 128;
/// Messages that await an answer. Any more are sent unwatched.
const MAX_WAITS: usize = 4096;

pub struct Ring {
    me: Contact,
    /// By [`Layer`].
    tables: [Table; 2],
    upkeep: Upkeep,
    /// In the order of their deadlines.
    waits: VecDeque<Wait>,
    transmits: VecDeque<(SocketAddr, RingMessage)>,
    found: VecDeque<Found>,
}

/// The end of a look-up.
#[derive(Debug, PartialEq, Eq)]
pub struct Found {
    pub ticket: u64,
    /// The owner, and then those who would be if it were gone.
    pub owners: Vec<Contact>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RingMessage(Word);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Word {
    Find(Find),
    /// The look-up is in the sender's hands.
    Got,
    Found {
        errand: Errand,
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
    Enrol,
    Fellows(Vec<Contact>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Find {
    asker: Contact,
    errand: Errand,
    point: Point,
    hops: u8,
}

/// What a look-up is for. It travels along, so the asker has nothing to remember or to time out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Errand {
    Key { ticket: u64 },
    Join(Layer),
    Finger(Layer, u8),
    Enrol,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Layer {
    Global,
    Regional,
}

/// Any word from the peer ends it. Silence means that it is gone.
struct Wait {
    peer: SocketAddr,
    deadline: Time,
    /// What must then take another way.
    find: Option<Find>,
}

impl Ring {
    /// It joins through any of `seeds` as soon as one answers, and is a ring of one until then.
    pub fn new(now: Time, me: Contact, seeds: &[SocketAddr]) -> Self {
        let (waits, transmits, found) = Default::default();
        let (tables, upkeep) =
            ([(); 2].map(|()| Table::new(me.point)), Upkeep::new(now, me, seeds));
        Self { me, tables, upkeep, waits, transmits, found }
    }

    /// The answer may never come, if a peer dies with the look-up in its hands.
    pub fn look_up(&mut self, now: Time, point: Point, ticket: u64) {
        self.route(now, self.find(Errand::Key { ticket }, point));
    }

    pub fn handle_message(&mut self, now: Time, from: Contact, RingMessage(word): RingMessage) {
        if from.point == self.me.point {
            return;
        }
        self.waits.retain(|wait| wait.peer != from.address());
        self.meet(now, from);
        match word {
            Word::Find(find) => {
                self.send(from.address(), Word::Got);
                self.route(now, find);
            }
            Word::Got => {}
            Word::Found { errand, owners } => self.conclude(now, errand, owners),
            Word::Hello(layer) => self.handle_hello(now, from, layer),
            Word::Neighbours { layer, predecessor, successors } => {
                self.handle_neighbours(now, from, layer, predecessor, &successors);
            }
            Word::Enrol => self.handle_enrol(from),
            Word::Fellows(fellows) => self.handle_fellows(now, &fellows),
        }
    }

    pub fn handle_unreachable(&mut self, now: Time, peer: SocketAddr) {
        let (stranded, others) = self.waits.drain(..).partition(|wait| wait.peer == peer);
        self.waits = others;
        self.forget(now, peer);
        VecDeque::into_iter(stranded).filter_map(|it| it.find).for_each(|it| self.route(now, it));
    }

    pub fn handle_timeout(&mut self, now: Time) {
        while let Some(wait) = self.waits.front().filter(|wait| wait.deadline <= now) {
            self.handle_unreachable(now, wait.peer);
        }
        self.keep_up(now);
    }

    pub fn poll_timeout(&self) -> Time {
        let due = self.upkeep.next();
        self.waits.front().map_or(due, |wait| wait.deadline.min(due))
    }

    pub fn poll_transmit(&mut self) -> Option<(SocketAddr, RingMessage)> {
        self.transmits.pop_front()
    }

    pub fn poll_found(&mut self) -> Option<Found> {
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
        let table = self.table(find.errand.layer());
        let is_passed = |next: &Contact| next.point.is_between(self.me.point, find.point);
        if !table.successors.first().is_some_and(is_passed) {
            return self.answer(now, find);
        }
        let regional = self.table(Layer::Regional).closest_before(find.point);
        let next = regional.or_else(|| table.closest_before(find.point));
        if let Some(next) = next.filter(|_| find.hops < MAX_HOPS) {
            self.ask(
                now,
                next.address(),
                Word::Find(Find { hops: find.hops + 1, ..find }),
                Some(find),
            );
        }
    }

    fn answer(&mut self, now: Time, Find { asker, errand, .. }: Find) {
        let mut owners = self.table(errand.layer()).successors.clone();
        if owners.len() < SUCCESSORS {
            owners.push(self.me);
        }
        if let Errand::Join(layer) = errand {
            self.greet_if_next(now, layer, Some(asker));
        }
        match asker == self.me {
            true => self.conclude(now, errand, owners),
            false => self.send(asker.address(), Word::Found { errand, owners }),
        }
    }

    fn conclude(&mut self, now: Time, errand: Errand, owners: Vec<Contact>) {
        match errand {
            Errand::Key { ticket } => self.found.push_back(Found { ticket, owners }),
            Errand::Join(layer) => {
                self.greet_if_next(
                    now,
                    layer,
                    owners.into_iter().find(|it| it.point != self.me.point),
                );
            }
            Errand::Finger(layer, bit) => self.set_finger(layer, bit, &owners),
            Errand::Enrol => self.enrol_with(&owners),
        }
    }

    fn find(&self, errand: Errand, point: Point) -> Find {
        Find { asker: self.me, errand, point, hops: 0 }
    }

    fn ask(&mut self, now: Time, peer: SocketAddr, word: Word, find: Option<Find>) {
        if self.waits.len() < MAX_WAITS {
            self.waits.push_back(Wait { peer, deadline: now + PATIENCE, find });
        }
        self.send(peer, word);
    }

    fn send(&mut self, to: SocketAddr, word: Word) {
        self.transmits.push_back((to, RingMessage(word)));
    }

    fn table(&self, layer: Layer) -> &Table {
        &self.tables[layer as usize]
    }
}

impl Errand {
    /// The ring on which it seeks an owner.
    fn layer(self) -> Layer {
        match self {
            Self::Join(layer) | Self::Finger(layer, _) => layer,
            Self::Key { .. } | Self::Enrol => Layer::Global,
        }
    }
}
