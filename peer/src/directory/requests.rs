//! This peer's queries and reports. Each is sent to its key's keeper, and again to the next keeper,
//! until it is acknowledged.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::time::Duration;

use floodway_overlay::chord::{Contact, LookupResult, REPLY_TIMEOUT};
use floodway_overlay::names::ObjectId;
use floodway_overlay::time::Time;
use lru::LruCache;

use super::Directory;
use super::message::{Decision, Payload, Report};

const LOOKUP_TIMEOUT: Duration = Duration::from_secs(3);
const JOINING_PAUSE: Duration = Duration::from_millis(100);
/// How often a waiting peer asks again, and a fetching peer renews its lease.
const REPEAT_PERIOD: Duration = Duration::from_secs(1);
/// If no keeper answers for this long, the visitor's request goes to the site.
const KEEPER_TIMEOUT: Duration = Duration::from_secs(8);
/// The same happens after waiting this long for another peer's fetch.
const MAX_WAIT: Duration = Duration::from_secs(30);
const KEEPER_CACHE_TIME: Duration = Duration::from_secs(5);
const KEEPER_CACHE_SIZE: NonZeroUsize = NonZeroUsize::new(256).unwrap();
const MAX_REQUESTS: usize = 4096;

pub(super) struct Requests {
    last_id: u64,
    open: BTreeMap<u64, PendingRequest>,
    /// The results of recent lookups, and when each was found.
    keepers: LruCache<ObjectId, (Vec<Contact>, Time)>,
}

struct PendingRequest {
    key: ObjectId,
    kind: RequestKind,
    stage: Stage,
    began: Time,
    last_heard: Time,
    due: Time,
    /// The keeper, and those to try after it.
    keepers: VecDeque<Contact>,
}

pub(super) enum RequestKind {
    Ask {
        max_age: Duration,
    },
    /// What a query becomes when the decision is to fetch.
    Fetching,
    Report(Report),
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    /// Waits behind a report on the same key, which the keeper must get first.
    Queued,
    LookingUp,
    Sent,
    Acknowledged,
}

impl Requests {
    /// `random` sets the first id. It should be far from the ids of the peer's last run, which
    /// keepers may remember.
    pub(super) fn new(random: u64) -> Self {
        Self {
            last_id: random >> 1,
            open: BTreeMap::new(),
            keepers: LruCache::sparse(KEEPER_CACHE_SIZE),
        }
    }

    pub(super) fn due(&self) -> Option<Time> {
        self.open.values().map(|request| request.due).min()
    }

    fn ids_where(&self, test: impl Fn(&PendingRequest) -> bool) -> Vec<u64> {
        self.open.iter().filter(|(_, request)| test(request)).map(|(&id, _)| id).collect()
    }
}

impl Directory {
    pub(super) fn begin(&mut self, now: Time, key: ObjectId, kind: RequestKind) -> u64 {
        if matches!(&kind, RequestKind::Report(report) if report.ends_fetch()) {
            self.requests
                .open
                .retain(|_, it| it.key != key || !matches!(it.kind, RequestKind::Fetching));
        }
        self.requests.last_id += 1;
        let (id, keepers) = (self.requests.last_id, VecDeque::new());
        let request = PendingRequest {
            key,
            kind,
            stage: Stage::Queued,
            began: now,
            last_heard: now,
            due: now + KEEPER_TIMEOUT,
            keepers,
        };
        self.requests.open.insert(id, request);
        match self.requests.open.len() > MAX_REQUESTS {
            true => self.end(now, id, Decision::Alone),
            false => self.start_queued(now, key),
        }
        id
    }

    pub(super) fn handle_found(
        &mut self,
        now: Time,
        LookupResult { ticket: id, owners }: LookupResult,
    ) {
        if let Some(request) = self
            .requests
            .open
            .get_mut(&id)
            .filter(|it| it.stage == Stage::LookingUp && !owners.is_empty())
        {
            request.keepers = owners.clone().into();
            self.requests.keepers.put(request.key, (owners, now));
            self.advance(now, id);
        }
    }

    pub(super) fn handle_ack(&mut self, now: Time, id: u64) {
        let Some(request) = self.requests.open.get_mut(&id) else { return };
        (request.stage, request.last_heard, request.due) =
            (Stage::Acknowledged, now, now + REPEAT_PERIOD);
        if matches!(request.kind, RequestKind::Report(_)) {
            self.end(now, id, Decision::Alone);
        }
    }

    pub(super) fn handle_decision(&mut self, now: Time, id: u64, decision: Decision) {
        let is_asking =
            |request: &&mut PendingRequest| matches!(request.kind, RequestKind::Ask { .. });
        let Some(request) = self.requests.open.get_mut(&id).filter(is_asking) else { return };
        if matches!(decision, Decision::Fetch(_)) {
            request.kind = RequestKind::Fetching;
            self.decisions.push_back((id, decision));
            self.handle_ack(now, id);
        } else {
            self.end(now, id, decision);
        }
    }

    pub(super) fn skip_keeper(&mut self, now: Time, peer: SocketAddr) {
        let is_sent_to_it = |request: &PendingRequest| {
            request.keepers.front().is_some_and(|it| it.address() == peer)
        };
        for (_, (keepers, _)) in &mut self.requests.keepers {
            keepers.retain(|keeper| keeper.address() != peer);
        }
        for id in self.requests.ids_where(is_sent_to_it) {
            self.requests.open.entry(id).and_modify(|request| _ = request.keepers.pop_front());
            self.advance(now, id);
        }
    }

    pub(super) fn handle_request_timeouts(&mut self, now: Time) {
        for id in self.requests.ids_where(|request| request.due <= now) {
            let Some(request) = self.requests.open.get(&id).filter(|it| it.due <= now) else {
                continue;
            };
            let is_too_long =
                matches!(request.kind, RequestKind::Ask { .. }) && now - request.began >= MAX_WAIT;
            match request.keepers.front().filter(|_| request.stage == Stage::Sent) {
                _ if is_too_long || now - request.last_heard >= KEEPER_TIMEOUT => {
                    self.end(now, id, Decision::Alone)
                }
                Some(silent) => self.skip_keeper(now, silent.address()),
                None => self.advance(now, id),
            }
        }
    }

    /// Sends the request to its keeper, or starts a lookup if no keeper is known.
    fn advance(&mut self, now: Time, id: u64) {
        let Some(request) = self.requests.open.get_mut(&id) else { return };
        let (key, waited) = (request.key, now - request.began);
        let Some(&keeper) = request.keepers.front() else {
            if self.ring.is_joining() {
                (request.stage, request.due) = (Stage::LookingUp, now + JOINING_PAUSE);
                return;
            }
            (request.stage, request.due) = (Stage::LookingUp, now + LOOKUP_TIMEOUT);
            return self.ring.look_up(now, key.into(), id);
        };
        (request.stage, request.due) = (Stage::Sent, now + REPLY_TIMEOUT);
        let payload = match &request.kind {
            &RequestKind::Ask { max_age } => Payload::Ask { key, id, waited, max_age },
            RequestKind::Fetching => Payload::Fetching { key, id },
            RequestKind::Report(report) => {
                Payload::Report { key, id, report: report.older_by(waited) }
            }
        };
        self.send(keeper, payload);
    }

    fn end(&mut self, now: Time, id: u64, decision: Decision) {
        match self.requests.open.remove(&id) {
            Some(PendingRequest { kind: RequestKind::Ask { .. }, .. }) => {
                self.decisions.push_back((id, decision))
            }
            Some(PendingRequest { key, .. }) => self.start_queued(now, key),
            None => {}
        }
    }

    fn start_queued(&mut self, now: Time, key: ObjectId) {
        let known =
            self.requests.keepers.get(&key).filter(|(_, found)| now - *found < KEEPER_CACHE_TIME);
        let known = known.map_or(Vec::new(), |(keepers, _)| keepers.clone());
        for id in self.requests.ids_where(|request| request.key == key) {
            let Some(request) = self.requests.open.get_mut(&id) else { continue };
            let is_report = matches!(request.kind, RequestKind::Report(_));
            if request.stage == Stage::Queued {
                request.keepers = known.clone().into();
                self.advance(now, id);
            }
            if is_report {
                break;
            }
        }
    }
}
