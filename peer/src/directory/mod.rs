//! Visitors' machines that share one cache (MashCache, Horie 2015): who has a response, and who is
//! to fetch one that nobody has.
//!
//! The [`Ring`] gives each key a keeper, which lists the response's [`Card`] and its holders, and
//! lets one peer at a time ask the site. A keeper only ever answers questions, so no peer fetches
//! but for a visitor of its own. The chunks themselves are the driver's to move.

mod card;
mod edition;
mod errands;
mod keeping;
mod listing;
mod sources;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use floodway_overlay::{Contact, ObjectId, Ring, RingMessage, Time};
use serde::{Deserialize, Serialize};

pub use self::card::{BodyId, Card, Offering, Verdict, Word};
use self::errands::{Errands, Purpose};
use self::keeping::Keeping;
use self::listing::Asker;
pub use self::sources::Sources;

/// One peer's whole part.
pub struct Group {
    me: Contact,
    ring: Ring,
    errands: Errands,
    keeping: Keeping,
    /// What it has said to itself, as the keeper of its own key.
    own: VecDeque<Body>,
    transmits: VecDeque<(SocketAddr, GroupMessage)>,
    verdicts: VecDeque<(u64, Verdict)>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct GroupMessage(Body);

/// Variants are only ever added, and at the end.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Body {
    Ring(RingMessage),
    Ask {
        key: ObjectId,
        ticket: u64,
        waited: Duration,
        within: Duration,
    },
    Fetching {
        key: ObjectId,
        ticket: u64,
    },
    Tell {
        key: ObjectId,
        ticket: u64,
        word: Word,
    },
    /// The keeper's receipt for any of those three.
    Heard {
        ticket: u64,
    },
    Verdict {
        ticket: u64,
        verdict: Verdict,
    },
    Replica {
        key: ObjectId,
        replica: Vec<Offering>,
    },
}

impl Group {
    /// `random` must be new at each start.
    pub fn new(now: Time, me: Contact, seeds: &[SocketAddr], random: u64) -> Self {
        let (own, transmits, verdicts) = Default::default();
        let (ring, errands, keeping) =
            (Ring::new(now, me, seeds), Errands::new(random), Keeping::new());
        Self { me, ring, errands, keeping, own, transmits, verdicts }
    }

    /// Asks for a response that is not older than `within`. Gives the ticket that the verdict will
    /// have, which always comes. After [`Verdict::Fetch`], [`Self::tell`] how that has ended.
    pub fn ask(&mut self, now: Time, key: ObjectId, within: Duration) -> u64 {
        let ticket = self.begin(now, key, Purpose::Ask { within });
        self.settle(now);
        ticket
    }

    pub fn tell(&mut self, now: Time, key: ObjectId, word: Word) {
        self.begin(now, key, Purpose::Tell(word));
        self.settle(now);
    }

    pub fn handle_message(&mut self, now: Time, from: Contact, GroupMessage(body): GroupMessage) {
        self.handle(now, from, body);
        self.settle(now);
    }

    /// For a driver that knows sooner than silence would tell, as from a refused connection.
    pub fn handle_unreachable(&mut self, now: Time, peer: SocketAddr) {
        self.ring.handle_unreachable(now, peer);
        self.pass_over(now, peer);
        self.settle(now);
    }

    pub fn handle_timeout(&mut self, now: Time) {
        self.ring.handle_timeout(now);
        self.hurry_errands(now);
        self.tick_as_keeper(now);
        self.settle(now);
    }

    pub fn poll_timeout(&self) -> Time {
        let others = self.errands.due().into_iter().chain(self.keeping.due());
        others.fold(self.ring.poll_timeout(), Time::min)
    }

    pub fn poll_transmit(&mut self) -> Option<(SocketAddr, GroupMessage)> {
        let of_the_ring =
            self.ring.poll_transmit().map(|(to, it)| (to, GroupMessage(Body::Ring(it))));
        of_the_ring.or_else(|| self.transmits.pop_front())
    }

    pub fn poll_verdict(&mut self) -> Option<(u64, Verdict)> {
        self.verdicts.pop_front()
    }

    pub fn is_alone(&self) -> bool {
        self.ring.successors().is_empty()
    }

    fn handle(&mut self, now: Time, from: Contact, body: Body) {
        let asker =
            |ticket, waited, within| Asker { peer: from, ticket, waited, heard: now, within };
        match body {
            Body::Ring(message) => self.ring.handle_message(now, from, message),
            Body::Ask { key, ticket, waited, within } => {
                self.keep(now, key, |listing| listing.ask(asker(ticket, waited, within)));
                if !self.has_just_answered(from, ticket) {
                    self.send(from, Body::Heard { ticket });
                }
            }
            Body::Fetching { key, ticket } => {
                self.keep(now, key, |it| it.renew(asker(ticket, Duration::ZERO, Duration::ZERO)));
                self.send(from, Body::Heard { ticket });
            }
            Body::Tell { key, ticket, word } => {
                self.replicate_soon(key);
                self.keep(now, key, |listing| listing.hear(now, from, word));
                self.send(from, Body::Heard { ticket });
            }
            Body::Heard { ticket } => self.handle_heard(now, ticket),
            Body::Verdict { ticket, verdict } => self.handle_verdict(now, ticket, verdict),
            Body::Replica { key, replica } => self.take_replica(now, from, key, replica),
        }
    }

    /// A verdict is receipt enough.
    fn has_just_answered(&self, asker: Contact, asked: u64) -> bool {
        matches!(self.transmits.back(), Some((to, GroupMessage(Body::Verdict { ticket, .. })))
            if (*to, *ticket) == (asker.address(), asked))
    }

    /// Follows up what a call has set going, until only other peers or time can take it further.
    fn settle(&mut self, now: Time) {
        loop {
            if let Some(found) = self.ring.poll_found() {
                self.handle_found(now, found);
            } else if let Some(body) = self.own.pop_front() {
                self.handle(now, self.me, body);
            } else {
                return self.follow_the_ring();
            }
        }
    }

    fn send(&mut self, to: Contact, body: Body) {
        match to.point == self.me.point {
            true => self.own.push_back(body),
            false => self.transmits.push_back((to.address(), GroupMessage(body))),
        }
    }
}
