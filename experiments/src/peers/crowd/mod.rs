//! Peers who all want one object. Each is the overlay's own `Group`, and a model moves the [`chunks`].

mod chunks;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use floodway_overlay::{Contact, ObjectId, Time};
use floodway_peer::directory::{BodyId, Card, Group, GroupMessage, Offering, Verdict, Word};
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::Exp1;

use self::chunks::{Call, Download};
use super::Setting;
use super::network::{Network, ROUND_TRIP, Use};
use crate::agenda::Agenda;

const JOINING: Duration = Duration::from_secs(30);
const CROWD_FROM: Duration = Duration::from_secs(100);
/// For the last requests to end.
const AFTERMATH: Duration = Duration::from_secs(30);
/// As in the daemon: for a connection to be made, and how often the group is asked for one request.
const DIAL_TIME: Duration = Duration::from_secs(3);
const ATTEMPTS: usize = 4;

#[derive(Default)]
pub(super) struct Tally {
    pub site_requests: usize,
    /// Of each request whose peer stayed to its end.
    pub fetch_times: Vec<Duration>,
    /// From the site's making or confirming it, until its last byte.
    pub ages: Vec<Duration>,
}

pub(super) struct Crowd {
    setting: Setting,
    rng: ChaCha8Rng,
    agenda: Agenda<Step>,
    network: Network,
    /// By their numbers, which are their ports. `None` once they have gone.
    peers: Vec<Option<Peer>>,
    present: Vec<usize>,
    requests: usize,
    /// The site's answers by their numbers, which stand in for the sealed heads: when each was made.
    answers: Vec<Time>,
    tally: Tally,
}

struct Peer {
    me: Contact,
    group: Group,
    wake: Time,
    asking: BTreeMap<u64, Request>,
    newest: Option<(Card, Time)>,
    bodies: BTreeMap<u128, Download>,
}

#[derive(Clone, Copy)]
struct Request {
    began: Time,
    attempts: usize,
}

enum Step {
    Join,
    Churn,
    Request,
    Wake(usize),
    Deliver(Contact, usize, GroupMessage),
    SiteAnswers(usize, Request, Option<Offering>),
    Called(Call),
    Arrives(Call),
    Fails(Call),
}

fn number(address: SocketAddr) -> usize {
    address.port().into()
}

fn key() -> ObjectId {
    ObjectId::of("http://example.org/")
}

impl Crowd {
    pub(super) fn run(setting: Setting, seed: u64) -> Tally {
        let (agenda, network, peers, present, requests, answers, tally) = Default::default();
        let rng = ChaCha8Rng::seed_from_u64(seed);
        let mut crowd =
            Self { setting, rng, agenda, network, peers, present, requests, answers, tally };
        for peer in 0..setting.peers {
            crowd.agenda.after(JOINING * peer as u32 / setting.peers as u32, Step::Join);
        }
        crowd.agenda.after(JOINING, Step::Churn);
        crowd.agenda.after(CROWD_FROM, Step::Request);
        while let Some(step) =
            crowd.agenda.next_before(Time::START + CROWD_FROM + setting.time + AFTERMATH)
        {
            crowd.take(step);
        }
        crowd.tally
    }

    fn take(&mut self, step: Step) {
        let now = self.agenda.now();
        match step {
            Step::Join => self.join(),
            Step::Churn => self.churn(),
            Step::Request => self.next_request(),
            Step::Wake(peer) if self.peer(peer).is_some_and(|it| it.wake == now) => {
                self.act(peer, |it| it.group.handle_timeout(now));
            }
            Step::Wake(_) => {}
            Step::Deliver(from, to, message) => {
                self.act(to, |it| it.group.handle_message(now, from, message))
            }
            Step::SiteAnswers(peer, request, expired) => self.hear_site(peer, request, expired),
            Step::Called(call) => self.answer(call),
            Step::Arrives(call) => self.receive(call),
            Step::Fails(call) => self.fail(call),
        }
    }

    fn join(&mut self) {
        let (now, peer) = (self.agenda.now(), self.peers.len());
        let address = |&peer: &usize| SocketAddr::from(([10, 0, 0, 1], peer as u16));
        let seeds = Vec::from_iter(self.present.sample(&mut self.rng, 2).map(address));
        let (me, (asking, newest, bodies)) =
            (Contact::new(address(&peer), None), Default::default());
        let group = Group::new(now, me, &seeds, self.rng.random());
        self.peers.push(Some(Peer { me, group, wake: now, asking, newest, bodies }));
        self.present.push(peer);
        self.network.add(&mut self.rng);
        self.agenda.at(now, Step::Wake(peer));
    }

    fn churn(&mut self) {
        let Some(stay) = self.setting.stay else { return };
        let leaver = self.present.swap_remove(self.rng.random_range(0..self.present.len()));
        let downloads =
            self.peers[leaver].take().into_iter().flat_map(|it| it.bodies.into_values());
        downloads
            .flat_map(|it| it.callers)
            .for_each(|call| self.agenda.after(DIAL_TIME, Step::Fails(call)));
        self.join();
        self.agenda
            .after(stay.mul_f64(self.rng.sample(Exp1)) / self.setting.peers as u32, Step::Churn);
    }

    fn next_request(&mut self) {
        let (now, Setting { rate, time, is_once_each, .. }) = (self.agenda.now(), self.setting);
        let (place, pause) = match is_once_each {
            true => (self.requests % self.present.len(), 1.0),
            false => (self.rng.random_range(0..self.present.len()), self.rng.sample(Exp1)),
        };
        self.requests += 1;
        self.attempt(self.present[place], Request { began: now, attempts: 0 });
        let next = now + Duration::from_secs_f64(pause / rate);
        if next < Time::START + CROWD_FROM + time {
            self.agenda.at(next, Step::Request);
        }
    }

    fn attempt(&mut self, peer: usize, request: Request) {
        let now = self.agenda.now();
        let own = self
            .peer(peer)
            .and_then(|it| it.newest.as_ref())
            .map(|(card, noted)| card.older_by(now - *noted));
        match own.filter(|card| card.age < card.minor) {
            Some(card) => {
                self.download(peer, request, Offering { card, holders: Vec::new() }, false)
            }
            None if request.attempts == ATTEMPTS => self.go_alone(peer, request),
            None => self.act(peer, |it| {
                let request = Request { attempts: request.attempts + 1, ..request };
                it.asking.insert(it.group.ask(now, key(), Duration::MAX), request);
            }),
        }
    }

    fn obey(&mut self, peer: usize, request: Request, verdict: Verdict) {
        match verdict {
            Verdict::Take(offering) => self.download(peer, request, offering, false),
            Verdict::Fetch(expired) => {
                self.tally.site_requests += 1;
                self.agenda.after(ROUND_TRIP * 2, Step::SiteAnswers(peer, request, expired));
            }
            Verdict::Alone => self.go_alone(peer, request),
        }
    }

    fn go_alone(&mut self, peer: usize, request: Request) {
        let made = self.agenda.now() + ROUND_TRIP * 3 / 2;
        let done = self.network.carry(made + ROUND_TRIP / 2, None, peer, self.setting.bytes);
        self.tally.site_requests += 1;
        self.tally.fetch_times.push(done - request.began);
        self.tally.ages.push(done - made);
    }

    /// The site states no freshness.
    fn hear_site(&mut self, peer: usize, request: Request, expired: Option<Offering>) {
        let (now, answer) = (self.agenda.now(), self.answers.len());
        self.answers.push(now - ROUND_TRIP / 2);
        let confirmed = expired.filter(|_| self.setting.is_unchanged);
        let card = Card {
            head: answer.to_be_bytes().to_vec().into(),
            body: confirmed.as_ref().map_or(BodyId(answer as u128), |it| it.card.body),
            length: Some(self.setting.bytes),
            hashes: confirmed.as_ref().and_then(|it| it.card.hashes.clone()),
            delay: ROUND_TRIP * 2,
            age: Duration::ZERO,
            minor: Duration::from_secs(5),
            major: Duration::from_secs(10),
        };
        let is_held = confirmed.is_none();
        self.act(peer, |it| {
            it.group.tell(now, key(), Word::Fetched { card: card.clone(), is_held })
        });
        self.download(
            peer,
            request,
            Offering { card, holders: confirmed.map_or(Vec::new(), |it| it.holders) },
            is_held,
        );
    }

    /// Calls a peer's group, and carries out what it then asks for.
    fn act(&mut self, from: usize, act: impl FnOnce(&mut Peer)) {
        let (now, Some(peer)) = (self.agenda.now(), &mut self.peers[from]) else { return };
        act(peer);
        while let Some((to, message)) = peer.group.poll_transmit() {
            let at = self.network.send(now, from, number(to), Use::Messages);
            self.agenda.at(at, Step::Deliver(peer.me, number(to), message));
        }
        let due = peer.group.poll_timeout().max(now);
        if peer.wake <= now || due < peer.wake {
            peer.wake = due;
            self.agenda.at(due, Step::Wake(from));
        }
        let verdicts = Vec::from_iter(std::iter::from_fn(|| {
            let (ticket, verdict) = peer.group.poll_verdict()?;
            peer.asking.remove(&ticket).zip(Some(verdict))
        }));
        verdicts.into_iter().for_each(|(request, verdict)| self.obey(from, request, verdict));
    }

    fn peer(&mut self, peer: usize) -> Option<&mut Peer> {
        self.peers[peer].as_mut()
    }
}
