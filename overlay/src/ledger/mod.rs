//! This node's copy of the pool's records.
//!
//! A new record is sent to every live node at once. A node that missed it gets it later, by
//! comparing digests. The records themselves are defined in [`protocol`](crate::protocol).

#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use rand::seq::IteratorRandom;
use rand_chacha::ChaCha8Rng;

use crate::event::Event;
use crate::names::{NodeId, SiteName};
use crate::outbox::Outbox;
use crate::protocol::acme::{
    Account, AttemptStage, CertificateSpec, IssuedCertificate, OrderAttempt,
};
use crate::protocol::divert::{DivertReason, Pin, SiteState};
use crate::protocol::overwritten::{Missed, Overwritten};
use crate::protocol::publish::Releases;
use crate::protocol::purge::{PURGE_RING_SLOTS, Purge, PurgeMark};
use crate::protocol::{Fact, LedgerDigest, Message, Record, RecordKey, Version};
use crate::roster::Roster;
use crate::time::{Periodic, Time};

/// How often a node asks one other node for the records that it has missed.
const REPAIR_PERIOD: Duration = Duration::from_secs(1);

/// Emits [`Event::LedgerChanged`] for each new record, after any event for that kind of record.
pub struct Ledger {
    me: NodeId,
    started: Time,
    wall_at_start: Duration,
    highest_stamp: u64,
    records: BTreeMap<RecordKey, Arc<Record>>,
    digest: LedgerDigest,
    repairs: Periodic,
    rng: ChaCha8Rng,
}

impl Ledger {
    /// `wall` is the time since 1970 at `now`. `stored` are the records from before the last stop.
    pub(crate) fn new(
        now: Time,
        me: NodeId,
        wall: Duration,
        stored: Vec<Record>,
        rng: ChaCha8Rng,
    ) -> Self {
        let mut ledger = Self {
            me,
            started: now,
            wall_at_start: wall,
            highest_stamp: 0,
            records: BTreeMap::new(),
            digest: LedgerDigest::default(),
            repairs: Periodic::new(now, REPAIR_PERIOD),
            rng,
        };
        for record in stored {
            ledger.handle_record(record, &mut Outbox::default());
        }
        ledger
    }

    pub fn records(&self) -> impl Iterator<Item = &Record> {
        self.records.values().map(Arc::as_ref)
    }

    /// All records, for a reader on another thread. This copies only pointers.
    pub fn snapshot(&self) -> Vec<Arc<Record>> {
        self.records.values().cloned().collect()
    }

    /// The monitor's decision, without the pin. A site with no record is direct.
    pub(crate) fn state(&self, site: &SiteName) -> &SiteState {
        match self.get(&RecordKey::State(site.clone())).map(|record| &record.fact) {
            Some(Fact::State { state, .. }) => state,
            _ => &SiteState::Direct,
        }
    }

    pub fn pin(&self, site: &SiteName) -> Pin {
        match self.get(&RecordKey::Pin(site.clone())).map(|record| &record.fact) {
            Some(Fact::Pin { pin, .. }) => *pin,
            _ => Pin::Auto,
        }
    }

    /// The state in force: the operator's pin, or else the monitor's decision.
    pub(crate) fn effective_state(&self, roster: &Roster, site: &SiteName) -> SiteState {
        match (self.pin(site), roster.monitor(site)) {
            (Pin::Direct, _) => SiteState::Direct,
            (Pin::Diverted, _) => SiteState::Diverted(DivertReason::PINNED),
            (Pin::Auto, Some(_)) => self.state(site).clone(),
            (Pin::Auto, None) => SiteState::Diverted(DivertReason::UNMONITORED),
        }
    }

    pub(crate) fn get(&self, key: &RecordKey) -> Option<&Record> {
        self.records.get(key).map(Arc::as_ref)
    }

    pub fn certificate(&self, site: &SiteName) -> Option<&Arc<IssuedCertificate>> {
        let record = self.get(&RecordKey::Certificate(site.clone()))?;
        if let Fact::Certificate { issued, .. } = &record.fact { Some(issued) } else { None }
    }

    pub(crate) fn attempt(&self, site: &SiteName) -> Option<(&Version, &OrderAttempt)> {
        let Record { version, fact } = self.get(&RecordKey::Attempt(site.clone()))?;
        if let Fact::Attempt { attempt, .. } = fact { Some((version, attempt)) } else { None }
    }

    pub(crate) fn account(&self, spec: &CertificateSpec) -> Option<&Account> {
        let record = self.get(&RecordKey::Account(spec.directory.clone(), spec.email.clone()))?;
        if let Fact::Account { account, .. } = &record.fact { Some(account) } else { None }
    }

    pub fn releases(&self, site: &SiteName) -> Option<&Releases> {
        self.releases_record(site).map(|(_, releases)| releases)
    }

    pub(crate) fn releases_record(&self, site: &SiteName) -> Option<(&Record, &Releases)> {
        let record = self.get(&RecordKey::Releases(site.clone()))?;
        if let Fact::Releases { releases, .. } = &record.fact {
            Some((record, releases))
        } else {
            None
        }
    }

    /// The fact for `purge`, under this node's next purge number.
    pub(crate) fn next_purge(&self, purge: Purge) -> Fact {
        let (author, number) = (self.me.clone(), self.purges_by(&self.me));
        let replaced = self.get(&RecordKey::Purge(author.clone(), number % PURGE_RING_SLOTS));
        let purge = match replaced.map(|record| &record.fact) {
            Some(Fact::Purge { number, purge: old, .. }) => {
                Overwritten::record(purge, *number, old)
            }
            _ => purge,
        };
        Fact::Purge { author, number, purge }
    }

    /// The purges that lie beyond `mark`, each with those that it has overwritten.
    pub(crate) fn purges_after(&self, mark: &PurgeMark) -> impl Iterator<Item = (Purge, Missed)> {
        self.records().filter_map(|record| {
            let Fact::Purge { author, number, purge } = &record.fact else { return None };
            let laps = number.checked_sub(mark.count(author))? / PURGE_RING_SLOTS;
            let (purge, overwritten) = Overwritten::split(*number, purge);
            Some((purge, overwritten.missed_from(number - laps * PURGE_RING_SLOTS)))
        })
    }

    /// How many of each author's purges this ledger has seen, with no gap.
    pub(crate) fn purge_mark(&self) -> PurgeMark {
        let authors: BTreeSet<_> =
            self.records.keys().filter_map(RecordKey::purge_author).collect();
        PurgeMark(
            authors.into_iter().map(|author| (author.clone(), self.purges_by(author))).collect(),
        )
    }

    /// The number of the first purge by `author` that this ledger has never held.
    fn purges_by(&self, author: &NodeId) -> u64 {
        (0..PURGE_RING_SLOTS).map(|slot| self.next_purge_at(author, slot)).min().unwrap_or(0)
    }

    /// The number of the next purge that belongs in this slot of the author's ring.
    fn next_purge_at(&self, author: &NodeId, slot: u64) -> u64 {
        match self.get(&RecordKey::Purge(author.clone(), slot)).map(|record| &record.fact) {
            Some(Fact::Purge { number, .. }) => number.saturating_add(PURGE_RING_SLOTS),
            _ => slot,
        }
    }

    /// Writes `fact` with a version above all that this node has seen, and sends it to `others`.
    pub(crate) fn write<'a>(
        &mut self,
        now: Time,
        fact: Fact,
        others: impl Iterator<Item = &'a NodeId>,
        out: &mut Outbox,
    ) -> Record {
        let record = self.draft(now, fact);
        others.for_each(|node| out.send(node, Message::Record(record.clone())));
        self.handle_record(record.clone(), out);
        record
    }

    /// Gives `fact` a version above all that this node has seen, but does not write it.
    pub(crate) fn draft(&mut self, now: Time, fact: Fact) -> Record {
        let stamp = (self.wall(now).as_millis() as u64).max(self.highest_stamp.saturating_add(1));
        self.highest_stamp = stamp;
        Record { version: Version { stamp, author: self.me.clone() }, fact }
    }

    /// How long ago a record was written, if the wall clocks are right.
    pub(crate) fn age(&self, now: Time, version: &Version) -> Duration {
        self.wall(now).saturating_sub(Duration::from_millis(version.stamp))
    }

    fn wall(&self, now: Time) -> Duration {
        self.wall_at_start + (now - self.started)
    }

    pub(crate) fn handle_record(&mut self, record: Record, out: &mut Outbox) {
        let key = record.fact.key();
        let held = self.get(&key);
        if held.is_some_and(|held| !record.replaces(held)) {
            return;
        }
        match &record.fact {
            Fact::State { site, state } if state != self.state(site) => {
                let (site, author) = (site.clone(), record.version.author.clone());
                out.emit(Event::StateHeard { site, state: state.clone(), author });
            }
            Fact::Pin { site, pin } if *pin != self.pin(site) => {
                let (site, author) = (site.clone(), record.version.author.clone());
                out.emit(Event::PinHeard { site, pin: *pin, author });
            }
            Fact::Certificate { site, issued } => {
                let is_new = self.certificate(site).is_none_or(|old| old.bundle != issued.bundle);
                out.emit(Event::Certified { site: site.clone(), issued: issued.clone(), is_new });
            }
            Fact::Attempt {
                site,
                attempt: OrderAttempt { stage: AttemptStage::Failed(reason), pause, .. },
            } => {
                let (site, node) = (site.clone(), record.version.author.clone());
                let (reason, pause) = (reason.clone(), Duration::from_secs(*pause));
                out.emit(Event::OrderFailed { site, node, reason, pause });
            }
            Fact::Releases { site, .. } => out.emit(Event::ReleasesHeard(site.clone())),
            Fact::State { .. } | Fact::Pin { .. } | Fact::Attempt { .. } | Fact::Account { .. } => {
            }
            Fact::Purge { author, number, purge } => {
                let (purge, overwritten) = Overwritten::split(*number, purge);
                let expected = self.next_purge_at(author, number % PURGE_RING_SLOTS);
                let missed = overwritten.missed_from(expected);
                out.emit(Event::PurgeHeard { purge: purge.clone(), missed });
                if let Some(Record { version, fact: Fact::Purge { number: old, purge: other, .. } }) =
                    held
                    && (old == number || *version > record.version)
                {
                    out.emit(Event::PurgeMisnumbered(Overwritten::split(*old, other).0));
                    out.emit(Event::PurgeMisnumbered(purge));
                }
            }
        }
        self.highest_stamp = self.highest_stamp.max(record.version.stamp);
        self.digest.toggle(&record);
        if let Some(replaced) = self.records.insert(key, Arc::new(record)) {
            self.digest.toggle(&replaced);
        }
        out.emit(Event::LedgerChanged);
    }

    /// Asks `node` for any records that this node lacks.
    pub(crate) fn catch_up(&self, node: &NodeId, out: &mut Outbox) {
        out.send(node, Message::Digest(Box::new(self.digest.clone())));
    }

    pub(crate) fn handle_digest(&self, from: &NodeId, theirs: &LedgerDigest, out: &mut Outbox) {
        if *theirs == self.digest {
            return;
        }
        for (key, record) in &self.records {
            let bucket = key.bucket();
            if theirs.0[bucket] != self.digest.0[bucket] {
                out.send(from, Message::Record(Record::clone(record)));
            }
        }
    }

    pub(crate) fn handle_timeout<'a>(
        &mut self,
        now: Time,
        others: impl Iterator<Item = &'a NodeId>,
        out: &mut Outbox,
    ) {
        if self.repairs.tick(now)
            && let Some(node) = others.choose(&mut self.rng)
        {
            self.catch_up(node, out);
        }
    }

    pub(crate) fn poll_timeout(&self) -> Time {
        self.repairs.next()
    }
}
