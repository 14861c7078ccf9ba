//! All that a keeper knows about one key, and how it decides each query.

use std::collections::VecDeque;
use std::time::Duration;

use floodway_overlay::chord::Contact;
use floodway_overlay::time::Time;

use super::message::{Decision, Offer, Report};
use super::meta::ResponseMeta;
use super::version::Version;

/// A fetching or waiting peer is forgotten after this much silence. It repeats its request each
/// second.
const LEASE: Duration = Duration::from_secs(3);
/// For this long after an answer that could not be shared, no peer waits for another peer's fetch.
const UNSHARED_TIME: Duration = Duration::from_secs(10);
/// The longest that a query waits for the holders to have room.
const MAX_QUEUE_TIME: Duration = Duration::from_secs(8);
/// An older version is offered only if it has this much life left, so that it arrives before it
/// expires.
const TIME_TO_ARRIVE: Duration = Duration::from_secs(2);
const MAX_VERSIONS: usize = 3;
/// Further queries are ignored until they are repeated.
const MAX_WAITING: usize = 1024;

/// One peer's request for the response.
#[derive(Clone, Copy)]
pub(super) struct Query {
    pub peer: Contact,
    pub id: u64,
    /// How long the peer had been asking when it was last heard.
    pub waited: Duration,
    pub last_heard: Time,
    /// The greatest age that its visitor accepts.
    pub max_age: Duration,
}

#[derive(Default)]
pub(super) struct Entry {
    /// The newest first. The older versions serve the crowd while the newest spreads.
    versions: Vec<Version>,
    /// The one peer that is asking the site.
    fetcher: Option<Query>,
    waiting: VecDeque<Query>,
    unshared_until: Time,
    /// A response that was requested from the site before this time is outdated.
    invalidated_at: Option<Time>,
}

impl Entry {
    /// The decision comes out of [`Self::decisions`].
    pub(super) fn ask(&mut self, query: Query) {
        let is_full = self.waiting.len() >= MAX_WAITING;
        match self.waiting.iter_mut().find(|it| it.is(&query)) {
            Some(waiter) => *waiter = query,
            None if is_full => {}
            None => self.waiting.push_back(query),
        }
    }

    /// A keeper that has just taken over learns of a fetch from this too.
    pub(super) fn renew(&mut self, fetcher: Query) {
        if self.fetcher.is_none_or(|it| it.peer == fetcher.peer) {
            self.fetcher = Some(fetcher);
        }
    }

    pub(super) fn handle_report(&mut self, now: Time, from: Contact, report: Report) {
        if report.ends_fetch() {
            self.fetcher.take_if(|fetcher| fetcher.peer == from);
        }
        match report {
            Report::Fetched { meta, is_held } => {
                self.unshared_until = Time::START;
                self.merge(now, meta, true, Some(from).filter(|_| is_held));
            }
            Report::Holds(meta) => self.merge(now, meta, false, [from]),
            Report::Lacks { body, peer } => {
                let versions = self.versions.iter_mut().filter(|it| it.meta.body == body);
                versions.for_each(|version| version.remove(peer));
                self.versions.retain(|version| version.holders() > 0);
            }
            // Release all the waiting peers. Otherwise they would try, one after the other, a site
            // that does not answer.
            Report::Failed => {
                self.waiting.iter_mut().for_each(|waiter| waiter.waited = Duration::MAX)
            }
            Report::Declined => {}
            Report::Unshareable => {
                (self.versions, self.invalidated_at, self.unshared_until) =
                    (vec![], Some(now), now + UNSHARED_TIME)
            }
            Report::Outdated => (self.versions, self.invalidated_at) = (vec![], Some(now)),
        }
    }

    /// Returns the decisions for the queries that need not wait any longer, in the order of their
    /// arrival.
    pub(super) fn decisions(&mut self, now: Time) -> Vec<(Query, Decision)> {
        self.fetcher.take_if(|fetcher| now - fetcher.last_heard >= LEASE);
        let mut decisions = Vec::new();
        for query in
            std::mem::take(&mut self.waiting).into_iter().filter(|it| now - it.last_heard < LEASE)
        {
            match self.decide(now, query) {
                Some(decision) => decisions.push((query, decision)),
                None => self.waiting.push_back(query),
            }
        }
        decisions
    }

    fn decide(&mut self, now: Time, query: Query) -> Option<Decision> {
        if now < self.unshared_until || query.waited == Duration::MAX {
            return Some(Decision::Alone);
        }
        let waited = query.waited.saturating_add(now - query.last_heard);
        // A response that arrived while the peer was asking is as fresh as one that it would have
        // fetched itself.
        let is_acceptable = |it: &Version, life: Duration| {
            it.age(now) < life.min(query.max_age) || it.age(now) <= waited
        };
        let newest = self.versions.first();
        let is_fresh = newest.is_some_and(|it| is_acceptable(it, it.meta.minor));
        if !is_fresh && self.fetcher.is_none_or(|fetcher| fetcher.is(&query)) {
            self.fetcher = Some(Query { last_heard: now, ..query });
            return Some(Decision::Fetch(
                self.versions.first_mut().map(|it| it.offer_to(now, query.peer)),
            ));
        }
        let (newest, older) =
            self.versions.split_first_mut().filter(|(it, _)| is_acceptable(it, it.meta.major))?;
        let is_usable = |it: &Version| {
            it.age(now) < it.meta.major.saturating_sub(TIME_TO_ARRIVE).min(query.max_age)
        };
        let mut versions =
            Vec::from_iter([newest].into_iter().chain(older.iter_mut().filter(|it| is_usable(it))));
        let first_with_room = versions.iter_mut().position(|it| it.has_room(now));
        let most_held = || {
            (0..versions.len())
                .max_by_key(|&it| versions[it].holders())
                .filter(|_| waited >= MAX_QUEUE_TIME)
        };
        let version = versions.swap_remove(first_with_room.or_else(most_held)?);
        Some(Decision::Take(version.assign(now, query.peer)))
    }

    /// Adds a version or updates it, and adds its holders.
    ///
    /// The age in `meta` leaves out the time that it spent in transit. So only a new answer from
    /// the site may make a version younger, and never metadata that has been passed from peer to
    /// peer.
    fn merge(
        &mut self,
        now: Time,
        meta: ResponseMeta,
        is_from_the_site: bool,
        holders: impl IntoIterator<Item = Contact>,
    ) {
        if self.invalidated_at.is_some_and(|invalidated_at| {
            meta.age.saturating_add(meta.delay) > now - invalidated_at
        }) {
            return;
        }
        let known = self.versions.iter().position(|it| it.meta.body == meta.body);
        let mut version =
            known.map_or_else(|| Version::new(now, meta.clone()), |it| self.versions.remove(it));
        let (length, hashes) = (
            meta.length.or(version.meta.length),
            meta.hashes.clone().or(version.meta.hashes.take()),
        );
        if is_from_the_site && meta.age <= version.age(now) {
            (version.meta, version.measured_at) = (meta, now);
        }
        (version.meta.length, version.meta.hashes) = (length, hashes);
        holders.into_iter().for_each(|holder| version.add(holder));
        self.versions.extend(Some(version).filter(|version| version.holders() > 0));
        self.versions.sort_by_key(|version| version.age(now));
        self.versions.truncate(MAX_VERSIONS);
    }

    pub(super) fn replica(&self, now: Time) -> Vec<Offer> {
        // No more fit into one message.
        self.versions.iter().take(2).map(|version| version.replica(now)).collect()
    }

    /// A replica that is handed back is merged with the entry. A replica from the keeper replaces
    /// the entry.
    pub(super) fn take_replica(&mut self, now: Time, replica: Vec<Offer>, is_handed_back: bool) {
        if !is_handed_back {
            self.versions.clear();
        }
        for Offer { meta, holders } in replica {
            let is_renewed = self.versions.iter().all(|it| it.meta.head != meta.head);
            self.merge(now, meta, is_renewed, holders.into_iter().rev());
        }
    }

    pub(super) fn has_waiters(&self) -> bool {
        !self.waiting.is_empty()
    }

    /// The approximate size of its metadata in memory.
    pub(super) fn weight(&self) -> usize {
        self.versions.iter().map(|version| version.meta.weight()).sum()
    }
}

impl Query {
    fn is(&self, other: &Self) -> bool {
        (self.peer, self.id) == (other.peer, other.id)
    }
}
