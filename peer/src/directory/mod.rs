//! Which peer has a response, and which is to fetch one that nobody has (MashCache, Horie 2015).
//!
//! The [`Ring`] gives each key a *keeper*. The keeper lists the response's [`ResponseMeta`] and its
//! holders, and lets one peer at a time ask the site. A keeper only answers, so a peer fetches only
//! for its own visitors. The chunks themselves do not pass through the directory.
//!
//! This is a state machine with no I/O, clock or unseeded randomness, so that the simulator runs
//! the code that ships.
//!
//! - `meta` and `message`: what peers tell each other.
//! - `requests`: this peer's queries and reports, on their way to their keepers.
//! - `keeper`: this peer as a keeper. It has an `entry` for each key, with a few `version`s each.
//! - `chunk_sources`: which holder to ask for the next chunk.

mod chunk_sources;
mod entry;
mod keeper;
mod message;
mod meta;
mod requests;
mod version;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use floodway_overlay::chord::{Contact, Ring};
use floodway_overlay::names::ObjectId;
use floodway_overlay::time::Time;

pub use self::chunk_sources::ChunkSources;
use self::entry::Query;
use self::keeper::Keeper;
use self::message::Payload;
pub use self::message::{Decision, Message, Offer, Report};
pub use self::meta::{BodyId, ResponseMeta};
use self::requests::{RequestKind, Requests};

/// One peer's part of the directory, both as a client and as a keeper.
pub struct Directory {
    me: Contact,
    ring: Ring,
    requests: Requests,
    keeper: Keeper,
    /// Messages from this peer to itself, for the keys of which it is the keeper.
    loopback: VecDeque<Payload>,
    transmits: VecDeque<(SocketAddr, Message)>,
    decisions: VecDeque<(u64, Decision)>,
}

impl Directory {
    /// `random` must be new at each start.
    pub fn new(now: Time, me: Contact, seeds: &[SocketAddr], random: u64) -> Self {
        let (loopback, transmits, decisions) = Default::default();
        let (ring, requests, keeper) =
            (Ring::new(now, me, seeds), Requests::new(random), Keeper::new());
        Self { me, ring, requests, keeper, loopback, transmits, decisions }
    }

    /// Asks for a response that is not older than `max_age`. Returns the id that the decision will
    /// have; a decision always comes. After [`Decision::Fetch`], call [`Self::report`] with how the
    /// fetch has ended.
    pub fn ask(&mut self, now: Time, key: ObjectId, max_age: Duration) -> u64 {
        let id = self.begin(now, key, RequestKind::Ask { max_age });
        self.run_to_idle(now);
        id
    }

    pub fn report(&mut self, now: Time, key: ObjectId, report: Report) {
        self.begin(now, key, RequestKind::Report(report));
        self.run_to_idle(now);
    }

    pub fn handle_message(&mut self, now: Time, from: Contact, Message(payload): Message) {
        self.handle(now, from, payload);
        self.run_to_idle(now);
    }

    /// For a driver that learns of a dead peer before a time-out would, as from a refused
    /// connection.
    pub fn handle_unreachable(&mut self, now: Time, peer: SocketAddr) {
        self.ring.handle_unreachable(now, peer);
        self.skip_keeper(now, peer);
        self.run_to_idle(now);
    }

    pub fn handle_timeout(&mut self, now: Time) {
        self.ring.handle_timeout(now);
        self.handle_request_timeouts(now);
        self.tick_as_keeper(now);
        self.run_to_idle(now);
    }

    pub fn poll_timeout(&self) -> Time {
        let others = self.requests.due().into_iter().chain(self.keeper.due());
        others.fold(self.ring.poll_timeout(), Time::min)
    }

    pub fn poll_transmit(&mut self) -> Option<(SocketAddr, Message)> {
        let from_ring = self.ring.poll_transmit().map(|(to, it)| (to, Message(Payload::Ring(it))));
        from_ring.or_else(|| self.transmits.pop_front())
    }

    pub fn poll_decision(&mut self) -> Option<(u64, Decision)> {
        self.decisions.pop_front()
    }

    pub fn is_alone(&self) -> bool {
        self.ring.successors().is_empty()
    }

    fn handle(&mut self, now: Time, from: Contact, payload: Payload) {
        let query =
            |id, waited, max_age| Query { peer: from, id, waited, last_heard: now, max_age };
        match payload {
            Payload::Ring(message) => self.ring.handle_message(now, from, message),
            Payload::Ask { key, id, waited, max_age } => {
                self.update_entry(now, key, |entry| entry.ask(query(id, waited, max_age)));
                if !self.has_just_answered(from, id) {
                    self.send(from, Payload::Ack { id });
                }
            }
            Payload::Fetching { key, id } => {
                self.update_entry(now, key, |it| {
                    it.renew(query(id, Duration::ZERO, Duration::ZERO))
                });
                self.send(from, Payload::Ack { id });
            }
            Payload::Report { key, id, report } => {
                self.replicate_soon(key);
                self.update_entry(now, key, |entry| entry.handle_report(now, from, report));
                self.send(from, Payload::Ack { id });
            }
            Payload::Ack { id } => self.handle_ack(now, id),
            Payload::Decision { id, decision } => self.handle_decision(now, id, decision),
            Payload::Replica { key, replica } => self.take_replica(now, from, key, replica),
        }
    }

    /// A decision also acknowledges its query.
    fn has_just_answered(&self, asker: Contact, asked: u64) -> bool {
        matches!(self.transmits.back(), Some((to, Message(Payload::Decision { id, .. })))
            if (*to, *id) == (asker.address(), asked))
    }

    /// Handles finished lookups and messages to itself, until only other peers or time can change
    /// anything.
    fn run_to_idle(&mut self, now: Time) {
        loop {
            if let Some(found) = self.ring.poll_found() {
                self.handle_found(now, found);
            } else if let Some(payload) = self.loopback.pop_front() {
                self.handle(now, self.me, payload);
            } else {
                return self.handle_ring_change();
            }
        }
    }

    fn send(&mut self, to: Contact, payload: Payload) {
        match to.point == self.me.point {
            true => self.loopback.push_back(payload),
            false => self.transmits.push_back((to.address(), Message(payload))),
        }
    }
}
