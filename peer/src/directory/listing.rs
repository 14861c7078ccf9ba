//! All that a keeper knows of one key, and what it tells each peer who asks.

use std::collections::VecDeque;
use std::time::Duration;

use floodway_overlay::{Contact, Time};

use super::edition::Edition;
use super::{Card, Offering, Verdict, Word};

/// A fetcher renews its lease each second, and a waiter its question.
const LEASE: Duration = Duration::from_secs(3);
/// For so long after an answer that was not for others, nobody waits for another's.
const UNSHARED_TIME: Duration = Duration::from_secs(10);
/// The longest that an asker waits for holders to have room.
const LONGEST_IN_LINE: Duration = Duration::from_secs(8);
/// What an outgoing edition must have left to live, for it to arrive in time.
const TIME_TO_ARRIVE: Duration = Duration::from_secs(2);
const MAX_EDITIONS: usize = 3;
/// Any more get their turn when they ask again.
const MAX_WAITING: usize = 1024;

#[derive(Clone, Copy)]
pub(super) struct Asker {
    pub peer: Contact,
    pub ticket: u64,
    /// For how long it had been asking, when it was last heard.
    pub waited: Duration,
    pub heard: Time,
    /// The greatest age that its visitor accepts.
    pub within: Duration,
}

#[derive(Default)]
pub(super) struct Listing {
    /// The newest first. Those before it carry the crowd while it spreads.
    editions: Vec<Edition>,
    /// The one peer that is asking the site.
    fetcher: Option<Asker>,
    waiting: VecDeque<Asker>,
    unshared_until: Time,
    /// What was asked of the site before then is no good.
    voided: Option<Time>,
}

impl Listing {
    /// The verdict comes out of [`Self::verdicts`].
    pub(super) fn ask(&mut self, asker: Asker) {
        let is_full = self.waiting.len() >= MAX_WAITING;
        match self.waiting.iter_mut().find(|it| it.is(&asker)) {
            Some(waiter) => *waiter = asker,
            None if is_full => {}
            None => self.waiting.push_back(asker),
        }
    }

    /// A keeper that has just taken over learns of a fetch from this too.
    pub(super) fn renew(&mut self, fetcher: Asker) {
        if self.fetcher.is_none_or(|it| it.peer == fetcher.peer) {
            self.fetcher = Some(fetcher);
        }
    }

    pub(super) fn hear(&mut self, now: Time, from: Contact, word: Word) {
        if word.ends_a_fetch() {
            self.fetcher.take_if(|fetcher| fetcher.peer == from);
        }
        match word {
            Word::Fetched { card, is_held } => {
                self.unshared_until = Time::START;
                self.note(now, card, true, Some(from).filter(|_| is_held));
            }
            Word::Holds(card) => self.note(now, card, false, [from]),
            Word::Lacks { body, peer } => {
                let editions = self.editions.iter_mut().filter(|it| it.card.body == body);
                editions.for_each(|edition| edition.remove(peer));
                self.editions.retain(|edition| edition.holders() > 0);
            }
            // They would otherwise each take a turn at a site that does not answer.
            Word::Failed => {
                self.waiting.iter_mut().for_each(|waiter| waiter.waited = Duration::MAX)
            }
            Word::Passes => {}
            Word::Unshareable => {
                (self.editions, self.voided, self.unshared_until) =
                    (vec![], Some(now), now + UNSHARED_TIME)
            }
            Word::Outdated => (self.editions, self.voided) = (vec![], Some(now)),
        }
    }

    /// For those who need wait no longer, in the order that they came.
    pub(super) fn verdicts(&mut self, now: Time) -> Vec<(Asker, Verdict)> {
        self.fetcher.take_if(|fetcher| now - fetcher.heard >= LEASE);
        let mut verdicts = Vec::new();
        for asker in
            std::mem::take(&mut self.waiting).into_iter().filter(|it| now - it.heard < LEASE)
        {
            match self.decide(now, asker) {
                Some(verdict) => verdicts.push((asker, verdict)),
                None => self.waiting.push_back(asker),
            }
        }
        verdicts
    }

    fn decide(&mut self, now: Time, asker: Asker) -> Option<Verdict> {
        if now < self.unshared_until || asker.waited == Duration::MAX {
            return Some(Verdict::Alone);
        }
        let waited = asker.waited.saturating_add(now - asker.heard);
        // What came while it was asking is as good as what it would have fetched itself.
        let is_within = |it: &Edition, life: Duration| {
            it.age(now) < life.min(asker.within) || it.age(now) <= waited
        };
        let newest = self.editions.first();
        let is_fresh = newest.is_some_and(|it| is_within(it, it.card.minor));
        if !is_fresh && self.fetcher.is_none_or(|fetcher| fetcher.is(&asker)) {
            self.fetcher = Some(Asker { heard: now, ..asker });
            return Some(Verdict::Fetch(
                self.editions.first_mut().map(|it| it.offer_to(now, asker.peer)),
            ));
        }
        let (newest, older) =
            self.editions.split_first_mut().filter(|(it, _)| is_within(it, it.card.major))?;
        let will_do = |it: &Edition| {
            it.age(now) < it.card.major.saturating_sub(TIME_TO_ARRIVE).min(asker.within)
        };
        let mut editions =
            Vec::from_iter([newest].into_iter().chain(older.iter_mut().filter(|it| will_do(it))));
        let first_with_room = editions.iter_mut().position(|it| it.has_room(now));
        let best_held = || {
            (0..editions.len())
                .max_by_key(|&it| editions[it].holders())
                .filter(|_| waited >= LONGEST_IN_LINE)
        };
        let edition = editions.swap_remove(first_with_room.or_else(best_held)?);
        Some(Verdict::Take(edition.send_to(now, asker.peer)))
    }

    /// A card's age misses the time that it spent on its way. So only word from the site, and never
    /// a card that has gone round, may make an edition younger.
    fn note(
        &mut self,
        now: Time,
        card: Card,
        is_from_the_site: bool,
        holders: impl IntoIterator<Item = Contact>,
    ) {
        if self.voided.is_some_and(|voided| card.age.saturating_add(card.delay) > now - voided) {
            return;
        }
        let known = self.editions.iter().position(|it| it.card.body == card.body);
        let mut edition =
            known.map_or_else(|| Edition::new(now, card.clone()), |it| self.editions.remove(it));
        let (length, hashes) = (
            card.length.or(edition.card.length),
            card.hashes.clone().or(edition.card.hashes.take()),
        );
        if is_from_the_site && card.age <= edition.age(now) {
            (edition.card, edition.noted) = (card, now);
        }
        (edition.card.length, edition.card.hashes) = (length, hashes);
        holders.into_iter().for_each(|holder| edition.add(holder));
        self.editions.extend(Some(edition).filter(|edition| edition.holders() > 0));
        self.editions.sort_by_key(|edition| edition.age(now));
        self.editions.truncate(MAX_EDITIONS);
    }

    pub(super) fn replica(&self, now: Time) -> Vec<Offering> {
        // No more fit into one message.
        self.editions.iter().take(2).map(|edition| edition.replica(now)).collect()
    }

    /// One that is handed back adds to what is known. The keeper's own replaces that.
    pub(super) fn take_replica(&mut self, now: Time, replica: Vec<Offering>, is_handed_back: bool) {
        if !is_handed_back {
            self.editions.clear();
        }
        for Offering { card, holders } in replica {
            let is_renewed = self.editions.iter().all(|it| it.card.head != card.head);
            self.note(now, card, is_renewed, holders.into_iter().rev());
        }
    }

    pub(super) fn has_waiters(&self) -> bool {
        !self.waiting.is_empty()
    }

    /// About what its cards take in memory.
    pub(super) fn weight(&self) -> usize {
        self.editions.iter().map(|edition| edition.card.weight()).sum()
    }
}

impl Asker {
    fn is(&self, other: &Self) -> bool {
        (self.peer, self.ticket) == (other.peer, other.ticket)
    }
}

impl Word {
    pub(super) fn ends_a_fetch(&self) -> bool {
        matches!(self, Self::Fetched { .. } | Self::Failed | Self::Passes | Self::Unshareable)
    }
}
