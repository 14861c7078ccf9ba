//! Drives a simulated pool's orders as the daemon does, against an authority that the test controls.

use std::collections::{BTreeMap, BTreeSet};
use std::task::Poll;
use std::time::Duration;

use floodway_overlay::acme::{FailureKind, Order, OrderOutcome};
use floodway_overlay::protocol::acme::{
    CertificateBundle, CertificateSpec, Challenge, PrivateKey, RejectedNames,
};
use floodway_overlay::roster::{Role, Roster};
use floodway_overlay::time::Time;

use crate::driver::{Pool, id};
use crate::{seconds, site};

pub(super) const HOUR: u64 = 3600;
pub(super) const DAY: u64 = 24 * HOUR;
pub(super) const LIFE: u64 = 90 * DAY;
const TICK: Duration = Duration::from_millis(200);
const EPOCH: u64 = 1_800_000_000;

/// An order that reached the authority.
pub(super) struct Placed {
    pub(super) by: String,
    pub(super) at: u64,
    pub(super) order: Order,
}

pub(super) struct World {
    pub(super) pool: Pool,
    /// How every order fails, if it does.
    pub(super) failure: Option<FailureKind>,
    /// A node that cannot reach the authority.
    pub(super) offline: Option<&'static str>,
    /// The names that the authority cannot validate.
    pub(super) invalid_names: BTreeSet<String>,
    pub(super) clocks_ahead: BTreeMap<&'static str, u64>,
    pub(super) placed: Vec<Placed>,
    pub(super) signed: usize,
    /// What each running node's name server answers.
    pub(super) answers: BTreeMap<String, Vec<Challenge>>,
    /// The orders under way, each with the challenges that it waits for.
    pub(super) open: BTreeMap<String, (Order, Vec<Challenge>)>,
    /// Seconds by which the calendar has been moved on.
    skipped: u64,
}

/// The DNS nodes `a`, `b` and `c`, and the proxy `p`.
pub(super) fn roster(aliases: &[&str]) -> Roster {
    let nodes = [("a", Role::Dns), ("b", Role::Dns), ("c", Role::Dns), ("p", Role::Proxy)];
    let names = ["example.org", "*.example.org"].iter().chain(aliases).map(|&name| name.into());
    let spec = CertificateSpec {
        directory: "https://ca.test".into(),
        email: None,
        names: names.collect(),
    };
    Roster {
        nodes: nodes.map(|(node, role)| (id(node), [role].into())).into(),
        sites: [(site(), None)].into(),
        acme: [(site(), spec)].into(),
        ..Roster::default()
    }
}

impl World {
    pub(super) fn new(seed: u64, aliases: &[&str]) -> Self {
        let (invalid_names, clocks_ahead, placed, answers, open) = Default::default();
        let pool = Pool::new(seed, roster(aliases));
        let (failure, offline, signed, skipped) = (None, None, 0, 0);
        Self {
            pool,
            failure,
            offline,
            invalid_names,
            clocks_ahead,
            placed,
            signed,
            answers,
            open,
            skipped,
        }
    }

    pub(super) fn certified(seed: u64, aliases: &[&str]) -> Self {
        let mut world = Self::new(seed, aliases);
        world.start("a b c p");
        world.until(10, Self::is_certified);
        world
    }

    pub(super) fn start(&mut self, names: &str) {
        for name in names.split(' ') {
            self.pool.start(name);
            self.open.remove(name);
            self.answers.insert(name.into(), Vec::new());
        }
    }

    /// Starts the nodes again from a pool file with these aliases.
    pub(super) fn start_with(&mut self, names: &str, aliases: &[&str]) {
        self.pool.roster = roster(aliases).into();
        self.start(names);
    }

    pub(super) fn crash(&mut self, name: &str) {
        self.pool.crash(name);
        self.open.remove(name);
        self.answers.remove(name);
    }

    /// Whether every running node has the same certificate, and no order is open.
    pub(super) fn is_certified(&self) -> bool {
        let held: Vec<_> =
            self.pool.running().map(|node| node.ledger().certificate(&site())).collect();
        held[0].is_some() && held.iter().all(|it| *it == held[0]) && self.open.is_empty()
    }

    pub(super) fn knows_a_failure(&self, node: &str) -> bool {
        let wall = Duration::from_secs(self.wall());
        self.pool.member(node).order_failure(&site(), wall).is_some()
    }

    pub(super) fn names(&self) -> String {
        let issued = self.pool.member("p").ledger().certificate(&site()).expect("a certificate");
        Vec::from_iter(issued.names.iter().map(String::as_str)).join(" ")
    }

    pub(super) fn orderers(&self) -> String {
        self.placed.iter().map(|placed| placed.by.as_str()).collect()
    }

    pub(super) fn wall(&self) -> u64 {
        EPOCH + self.skipped + (self.pool.now() - Time::START).as_secs()
    }

    pub(super) fn run(&mut self, span: u64) {
        let end = self.pool.now() + seconds(span as f64);
        while self.pool.now() < end {
            self.tick();
        }
    }

    /// Moves the calendar on by `span` in `step`s, with time for an order after each.
    pub(super) fn skip(&mut self, span: u64, step: u64) {
        for _ in 0..span / step {
            self.skipped += step - 2;
            self.run(2);
        }
    }

    #[track_caller]
    pub(super) fn until(&mut self, limit: u64, done: impl Fn(&Self) -> bool) {
        let end = self.pool.now() + seconds(limit as f64);
        while !done(self) {
            assert!(self.pool.now() < end, "not within {limit} s: {:?}", self.orderers());
            self.tick();
        }
    }

    fn tick(&mut self) {
        self.pool.run(TICK);
        for name in Vec::from_iter(self.answers.keys().filter(|&name| name != "p").cloned()) {
            let challenges = self.pool.call(&name, |member, now| member.due_challenges(now));
            self.answers.insert(name.clone(), challenges.all.clone());
            self.pool.call(&name, |member, _| member.handle_challenges_served(challenges));
            self.drive(&name);
        }
    }

    fn drive(&mut self, name: &str) {
        let wall = Duration::from_secs(self.wall() + self.clocks_ahead.get(name).unwrap_or(&0));
        let Some((order, challenges)) = self.open.remove(name) else {
            let Some(order) = self.pool.call(name, |member, now| member.poll_order(now, wall))
            else {
                return;
            };
            let challenge = |asked: &String| Challenge {
                name: asked.trim_start_matches("*.").parse().expect("a host name"),
                value: format!("{asked} by {name} at {wall:?}"),
            };
            let challenges: Vec<_> = order.terms.names.iter().map(challenge).collect();
            self.pool.call(name, |member, now| member.post_challenges(now, challenges.clone()));
            self.open.insert(name.into(), (order, challenges));
            return;
        };
        let outcome = match self.pool.call(name, |member, now| member.poll_posted(now)) {
            Poll::Pending => return drop(self.open.insert(name.into(), (order, challenges))),
            Poll::Ready(Err(why)) => OrderOutcome::Failed(why.to_string(), FailureKind::Harmless),
            Poll::Ready(Ok(())) => self.validate(name, &order, &challenges),
        };
        self.pool.call(name, |member, now| member.end_order(now, wall, order, outcome));
    }

    fn validate(&mut self, by: &str, order: &Order, challenges: &[Challenge]) -> OrderOutcome {
        for (node, answers) in self.answers.iter().filter(|&(node, _)| node != "p") {
            let is_live = self.pool.member(by).is_up(&id(node));
            assert!(!is_live || answers == challenges, "{node} does not answer {by}'s challenges");
        }
        self.placed.push(Placed { by: by.into(), at: self.wall(), order: order.clone() });
        let offline = (self.offline == Some(by)).then_some(FailureKind::Harmless);
        let misses_one =
            (!self.invalid_names.is_disjoint(&order.needed)).then_some(FailureKind::Counted);
        if let Some(failure) = self.failure.or(offline).or(misses_one) {
            return OrderOutcome::Failed("no".into(), failure);
        }
        let bad = order.terms.names.intersection(&self.invalid_names);
        let rejected: RejectedNames = bad.map(|name| (name.clone(), "no".into())).collect();
        if order.held == Some(&order.terms.names - &self.invalid_names) {
            return OrderOutcome::Unchanged(rejected);
        }
        self.signed += 1;
        let (chain, key) = (format!("number {}", self.signed), PrivateKey(String::new()));
        let (not_before, not_after) = (self.wall(), self.wall() + LIFE);
        OrderOutcome::Issued(CertificateBundle { chain, key, not_before, not_after }, rejected)
    }
}
