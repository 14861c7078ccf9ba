//! A peer's questions and reports, each taken to its key's keeper until one has heard it.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::time::Duration;

use floodway_overlay::PATIENCE;
use floodway_overlay::{Contact, Found, ObjectId, Time};
use lru::LruCache;

use super::{Body, Group, Verdict, Word};

const LOOK_UP_TIME: Duration = Duration::from_secs(3);
const JOINING_PAUSE: Duration = Duration::from_millis(100);
/// How often a waiter asks again, and a fetcher says that it is still at it.
const PERIOD: Duration = Duration::from_secs(1);
/// With no word from any keeper for this long, the visitor is better off with the site.
const SILENCE: Duration = Duration::from_secs(8);
/// And so after waiting this long for another peer's fetch.
const LONGEST_WAIT: Duration = Duration::from_secs(30);
const KEEPER_MEMORY: Duration = Duration::from_secs(5);
const KEEPERS: NonZeroUsize = NonZeroUsize::new(256).unwrap();
const MAX_ERRANDS: usize = 4096;

pub(super) struct Errands {
    last_ticket: u64,
    open: BTreeMap<u64, Errand>,
    /// What look-ups have found of late, and when.
    keepers: LruCache<ObjectId, (Vec<Contact>, Time)>,
}

struct Errand {
    key: ObjectId,
    purpose: Purpose,
    stage: Stage,
    began: Time,
    heard: Time,
    due: Time,
    /// The keeper, and those to try after it.
    keepers: VecDeque<Contact>,
}

pub(super) enum Purpose {
    Ask {
        within: Duration,
    },
    /// What a question becomes when its verdict is to fetch.
    Fetching,
    Tell(Word),
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    /// Behind a report on the same key, which the keeper must have first.
    Queued,
    LookingUp,
    Sent,
    Heard,
}

impl Errands {
    /// `first_ticket` should be far from those of the peer's last run, which keepers may remember.
    pub(super) fn new(first_ticket: u64) -> Self {
        Self {
            last_ticket: first_ticket >> 1,
            open: BTreeMap::new(),
            keepers: LruCache::sparse(KEEPERS),
        }
    }

    pub(super) fn due(&self) -> Option<Time> {
        self.open.values().map(|errand| errand.due).min()
    }

    fn those(&self, test: impl Fn(&Errand) -> bool) -> Vec<u64> {
        self.open.iter().filter(|(_, errand)| test(errand)).map(|(&ticket, _)| ticket).collect()
    }
}

impl Group {
    pub(super) fn begin(&mut self, now: Time, key: ObjectId, purpose: Purpose) -> u64 {
        if matches!(&purpose, Purpose::Tell(word) if word.ends_a_fetch()) {
            self.errands
                .open
                .retain(|_, it| it.key != key || !matches!(it.purpose, Purpose::Fetching));
        }
        self.errands.last_ticket += 1;
        let (ticket, keepers) = (self.errands.last_ticket, VecDeque::new());
        let errand = Errand {
            key,
            purpose,
            stage: Stage::Queued,
            began: now,
            heard: now,
            due: now + SILENCE,
            keepers,
        };
        self.errands.open.insert(ticket, errand);
        match self.errands.open.len() > MAX_ERRANDS {
            true => self.end(now, ticket, Verdict::Alone),
            false => self.release_queued(now, key),
        }
        ticket
    }

    pub(super) fn handle_found(&mut self, now: Time, Found { ticket, owners }: Found) {
        if let Some(errand) = self
            .errands
            .open
            .get_mut(&ticket)
            .filter(|it| it.stage == Stage::LookingUp && !owners.is_empty())
        {
            errand.keepers = owners.clone().into();
            self.errands.keepers.put(errand.key, (owners, now));
            self.pursue(now, ticket);
        }
    }

    pub(super) fn handle_heard(&mut self, now: Time, ticket: u64) {
        let Some(errand) = self.errands.open.get_mut(&ticket) else { return };
        (errand.stage, errand.heard, errand.due) = (Stage::Heard, now, now + PERIOD);
        if matches!(errand.purpose, Purpose::Tell(_)) {
            self.end(now, ticket, Verdict::Alone);
        }
    }

    pub(super) fn handle_verdict(&mut self, now: Time, ticket: u64, verdict: Verdict) {
        let is_asking = |errand: &&mut Errand| matches!(errand.purpose, Purpose::Ask { .. });
        let Some(errand) = self.errands.open.get_mut(&ticket).filter(is_asking) else { return };
        if matches!(verdict, Verdict::Fetch(_)) {
            errand.purpose = Purpose::Fetching;
            self.verdicts.push_back((ticket, verdict));
            self.handle_heard(now, ticket);
        } else {
            self.end(now, ticket, verdict);
        }
    }

    pub(super) fn pass_over(&mut self, now: Time, peer: SocketAddr) {
        let is_at_it =
            |errand: &Errand| errand.keepers.front().is_some_and(|it| it.address() == peer);
        for (_, (keepers, _)) in &mut self.errands.keepers {
            keepers.retain(|keeper| keeper.address() != peer);
        }
        for ticket in self.errands.those(is_at_it) {
            self.errands.open.entry(ticket).and_modify(|errand| _ = errand.keepers.pop_front());
            self.pursue(now, ticket);
        }
    }

    pub(super) fn hurry_errands(&mut self, now: Time) {
        for ticket in self.errands.those(|errand| errand.due <= now) {
            let Some(errand) = self.errands.open.get(&ticket).filter(|it| it.due <= now) else {
                continue;
            };
            let is_too_long =
                matches!(errand.purpose, Purpose::Ask { .. }) && now - errand.began >= LONGEST_WAIT;
            match errand.keepers.front().filter(|_| errand.stage == Stage::Sent) {
                _ if is_too_long || now - errand.heard >= SILENCE => {
                    self.end(now, ticket, Verdict::Alone)
                }
                Some(silent) => self.pass_over(now, silent.address()),
                None => self.pursue(now, ticket),
            }
        }
    }

    /// Sends it to its keeper, or has one looked up.
    fn pursue(&mut self, now: Time, ticket: u64) {
        let Some(errand) = self.errands.open.get_mut(&ticket) else { return };
        let (key, waited) = (errand.key, now - errand.began);
        let Some(&keeper) = errand.keepers.front() else {
            if self.ring.is_joining() {
                (errand.stage, errand.due) = (Stage::LookingUp, now + JOINING_PAUSE);
                return;
            }
            (errand.stage, errand.due) = (Stage::LookingUp, now + LOOK_UP_TIME);
            return self.ring.look_up(now, key.into(), ticket);
        };
        (errand.stage, errand.due) = (Stage::Sent, now + PATIENCE);
        let body = match &errand.purpose {
            &Purpose::Ask { within } => Body::Ask { key, ticket, waited, within },
            Purpose::Fetching => Body::Fetching { key, ticket },
            Purpose::Tell(word) => Body::Tell { key, ticket, word: word.older_by(waited) },
        };
        self.send(keeper, body);
    }

    fn end(&mut self, now: Time, ticket: u64, verdict: Verdict) {
        match self.errands.open.remove(&ticket) {
            Some(Errand { purpose: Purpose::Ask { .. }, .. }) => {
                self.verdicts.push_back((ticket, verdict))
            }
            Some(Errand { key, .. }) => self.release_queued(now, key),
            None => {}
        }
    }

    fn release_queued(&mut self, now: Time, key: ObjectId) {
        let known =
            self.errands.keepers.get(&key).filter(|(_, found)| now - *found < KEEPER_MEMORY);
        let known = known.map_or(Vec::new(), |(keepers, _)| keepers.clone());
        for ticket in self.errands.those(|errand| errand.key == key) {
            let Some(errand) = self.errands.open.get_mut(&ticket) else { continue };
            let is_report = matches!(errand.purpose, Purpose::Tell(_));
            if errand.stage == Stage::Queued {
                errand.keepers = known.clone().into();
                self.pursue(now, ticket);
            }
            if is_report {
                break;
            }
        }
    }
}

impl Word {
    fn older_by(&self, time: Duration) -> Self {
        match self {
            Self::Fetched { card, is_held } => {
                Self::Fetched { card: card.older_by(time), is_held: *is_held }
            }
            Self::Holds(card) => Self::Holds(card.older_by(time)),
            other => other.clone(),
        }
    }
}
