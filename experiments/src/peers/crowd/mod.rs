//! Peers who all want one object. Each runs the peer's own directory, and [`chunks`] models the downloads.

mod chunks;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use floodway_overlay::chord::Contact;
use floodway_overlay::names::ObjectId;
use floodway_overlay::time::Time;
use floodway_peer::directory::{BodyId, Decision, Directory, Message, Offer, Report, ResponseMeta};
use floodway_sim::machine::{Input, Machine, Output};
use floodway_sim::simulation::{Simulation, Step};
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::Exp1;

use self::chunks::{ChunkRequest, Download};
use super::Setting;
use super::links::{Links, ROUND_TRIP};

const JOINING: Duration = Duration::from_secs(30);
const CROWD_FROM: Duration = Duration::from_secs(100);
/// Time for the last requests to end.
const AFTERMATH: Duration = Duration::from_secs(30);
/// As in the daemon: the time-out for connecting, and how often one request asks the group.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const ATTEMPTS: usize = 4;

#[derive(Default)]
pub(super) struct Tally {
    pub site_requests: usize,
    /// The time of each request whose peer stayed to its end.
    pub fetch_times: Vec<Duration>,
    /// For each response, from when the site made or confirmed it until its last byte.
    pub ages: Vec<Duration>,
}

pub(super) struct Crowd {
    setting: Setting,
    sim: Simulation<usize, (Contact, Message), Links, Action>,
    /// By their numbers, which are their ports. `None` once they have gone.
    peers: Vec<Option<Peer>>,
    present: Vec<usize>,
    requests: usize,
    /// When the site made each of its answers. An answer's index stands in for its encrypted head.
    answers: Vec<Time>,
    tally: Tally,
}

struct Peer {
    me: Contact,
    directory: Directory,
    asking: BTreeMap<u64, Request>,
    newest: Option<(ResponseMeta, Time)>,
    bodies: BTreeMap<u128, Download>,
}

#[derive(Clone, Copy)]
struct Request {
    began: Time,
    attempts: usize,
}

enum Action {
    Join,
    Churn,
    Request,
    SiteAnswers(usize, Request, Option<Offer>),
    ChunkRequested(ChunkRequest),
    ChunkArrives(ChunkRequest),
    ChunkFails(ChunkRequest),
}

fn number(address: SocketAddr) -> usize {
    address.port().into()
}

fn key() -> ObjectId {
    ObjectId::of("http://example.org/")
}

impl Crowd {
    pub(super) fn run(setting: Setting, seed: u64) -> Tally {
        let (peers, present, requests, answers, tally) = Default::default();
        let sim = Simulation::new(Links::default(), ChaCha8Rng::seed_from_u64(seed));
        let mut crowd = Self { setting, sim, peers, present, requests, answers, tally };
        for peer in 0..setting.peers {
            crowd.sim.after(JOINING * peer as u32 / setting.peers as u32, Action::Join);
        }
        crowd.sim.after(JOINING, Action::Churn);
        crowd.sim.after(CROWD_FROM, Action::Request);
        while let Some(step) =
            crowd.sim.next_before(Time::START + CROWD_FROM + setting.time + AFTERMATH)
        {
            match step {
                Step::Input(peer, input) => {
                    let now = crowd.sim.now();
                    crowd.call(peer, |it| it.handle(now, input));
                }
                Step::Action(action) => crowd.handle_action(action),
            }
        }
        crowd.tally
    }

    fn handle_action(&mut self, action: Action) {
        match action {
            Action::Join => self.join(),
            Action::Churn => self.churn(),
            Action::Request => self.next_request(),
            Action::SiteAnswers(peer, request, expired) => {
                self.handle_site_answer(peer, request, expired)
            }
            Action::ChunkRequested(wanted) => self.answer(wanted),
            Action::ChunkArrives(wanted) => self.receive(wanted),
            Action::ChunkFails(wanted) => self.fail(wanted),
        }
    }

    fn join(&mut self) {
        let (now, peer) = (self.sim.now(), self.peers.len());
        let address = |&peer: &usize| SocketAddr::from(([10, 0, 0, 1], peer as u16));
        let seeds = Vec::from_iter(self.present.sample(&mut self.sim.rng, 2).map(address));
        let (me, (asking, newest, bodies)) =
            (Contact::new(address(&peer), None), Default::default());
        let directory = Directory::new(now, me, &seeds, self.sim.rng.random());
        self.peers.push(Some(Peer { me, directory, asking, newest, bodies }));
        self.present.push(peer);
        self.sim.network.latency.add(&mut self.sim.rng);
        self.sim.set_alarm(&peer, now);
    }

    fn churn(&mut self) {
        let Some(stay) = self.setting.stay else { return };
        let leaver = self.present.swap_remove(self.sim.rng.random_range(0..self.present.len()));
        let downloads =
            self.peers[leaver].take().into_iter().flat_map(|it| it.bodies.into_values());
        downloads
            .flat_map(|it| it.waiting_requests)
            .for_each(|wanted| self.sim.after(CONNECT_TIMEOUT, Action::ChunkFails(wanted)));
        self.join();
        let pause = stay.mul_f64(self.sim.rng.sample(Exp1)) / self.setting.peers as u32;
        self.sim.after(pause, Action::Churn);
    }

    fn next_request(&mut self) {
        let (now, Setting { rate, time, is_once_each, .. }) = (self.sim.now(), self.setting);
        let (index, pause) = match is_once_each {
            true => (self.requests % self.present.len(), 1.0),
            false => (self.sim.rng.random_range(0..self.present.len()), self.sim.rng.sample(Exp1)),
        };
        self.requests += 1;
        self.attempt(self.present[index], Request { began: now, attempts: 0 });
        let next = now + Duration::from_secs_f64(pause / rate);
        if next < Time::START + CROWD_FROM + time {
            self.sim.at(next, Action::Request);
        }
    }

    fn attempt(&mut self, peer: usize, request: Request) {
        let now = self.sim.now();
        let own = self
            .peer(peer)
            .and_then(|it| it.newest.as_ref())
            .map(|(meta, received)| meta.older_by(now - *received));
        match own.filter(|meta| meta.age < meta.minor) {
            Some(meta) => self.download(peer, request, Offer { meta, holders: Vec::new() }, false),
            None if request.attempts == ATTEMPTS => self.fetch_alone(peer, request),
            None => self.call(peer, |it| {
                let request = Request { attempts: request.attempts + 1, ..request };
                it.asking.insert(it.directory.ask(now, key(), Duration::MAX), request);
            }),
        }
    }

    fn handle_directory_answer(&mut self, peer: usize, request: Request, decision: Decision) {
        match decision {
            Decision::Take(offer) => self.download(peer, request, offer, false),
            Decision::Fetch(expired) => {
                self.tally.site_requests += 1;
                self.sim.after(ROUND_TRIP * 2, Action::SiteAnswers(peer, request, expired));
            }
            Decision::Alone => self.fetch_alone(peer, request),
        }
    }

    fn fetch_alone(&mut self, peer: usize, request: Request) {
        let made = self.sim.now() + ROUND_TRIP * 3 / 2;
        let done = self.sim.network.latency.transfer(
            made + ROUND_TRIP / 2,
            None,
            peer,
            self.setting.bytes,
        );
        self.tally.site_requests += 1;
        self.tally.fetch_times.push(done - request.began);
        self.tally.ages.push(done - made);
    }

    /// The site states no freshness.
    fn handle_site_answer(&mut self, peer: usize, request: Request, expired: Option<Offer>) {
        let (now, answer) = (self.sim.now(), self.answers.len());
        self.answers.push(now - ROUND_TRIP / 2);
        let confirmed = expired.filter(|_| self.setting.is_unchanged);
        let meta = ResponseMeta {
            head: answer.to_be_bytes().to_vec().into(),
            body: confirmed.as_ref().map_or(BodyId(answer as u128), |it| it.meta.body),
            length: Some(self.setting.bytes),
            hashes: confirmed.as_ref().and_then(|it| it.meta.hashes.clone()),
            delay: ROUND_TRIP * 2,
            age: Duration::ZERO,
            minor: Duration::from_secs(5),
            major: Duration::from_secs(10),
        };
        let is_held = confirmed.is_none();
        self.call(peer, |it| {
            it.directory.report(now, key(), Report::Fetched { meta: meta.clone(), is_held })
        });
        self.download(
            peer,
            request,
            Offer { meta, holders: confirmed.map_or(Vec::new(), |it| it.holders) },
            is_held,
        );
    }

    /// Calls a peer's directory, and does what it then asks for.
    fn call(&mut self, from: usize, call: impl FnOnce(&mut Peer)) {
        let Some(peer) = &mut self.peers[from] else { return };
        call(peer);
        self.sim.pump(&from, peer);
        let decisions = Vec::from_iter(std::iter::from_fn(|| {
            let (ticket, decision) = peer.directory.poll_decision()?;
            peer.asking.remove(&ticket).zip(Some(decision))
        }));
        decisions
            .into_iter()
            .for_each(|(request, decision)| self.handle_directory_answer(from, request, decision));
    }

    fn peer(&mut self, peer: usize) -> Option<&mut Peer> {
        self.peers[peer].as_mut()
    }

    fn links(&mut self) -> &mut Links {
        &mut self.sim.network.latency
    }
}

impl Machine<usize, (Contact, Message)> for Peer {
    fn handle(&mut self, now: Time, input: Input<usize, (Contact, Message)>) {
        match input {
            Input::Message { message: (from, message), .. } => {
                self.directory.handle_message(now, from, message);
            }
            Input::Timeout => self.directory.handle_timeout(now),
        }
    }
}

impl Output<usize, (Contact, Message)> for Peer {
    fn poll_transmit(&mut self) -> Option<(usize, (Contact, Message))> {
        self.directory.poll_transmit().map(|(to, message)| (number(to), (self.me, message)))
    }

    fn poll_timeout(&self) -> Time {
        self.directory.poll_timeout()
    }
}
