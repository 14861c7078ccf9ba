//! The pool's records: sent to everyone at once, and repaired by comparing digests.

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
use crate::protocol::publish::Releases;
use crate::protocol::purge::{PURGE_RING_SLOTS, Purge, PurgeMark};
use crate::protocol::{Fact, LedgerDigest, Message, Record, RecordKey, Version};
use crate::roster::Roster;
use crate::time::{Periodic, Time};

/// How often a node asks one peer for what it has missed.
const REPAIR_PERIOD: Duration = Duration::from_secs(1);

/// This node's copy of the records. It emits [`Event::LedgerChanged`], and an event for each kind
/// of news.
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
    /// `wall` is the time since 1970 at `now`, and `stored` is what [`Self::records`] last gave.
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

    /// What the monitor has decided. A site with no record is direct.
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

    /// The state that holds: the operator's word, or else the monitor's.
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

    pub(crate) fn account(&self, terms: &CertificateSpec) -> Option<&Account> {
        let record = self.get(&RecordKey::Account(terms.directory.clone(), terms.email.clone()))?;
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

    /// `purge` as this node's next.
    pub(crate) fn next_purge(&self, purge: Purge) -> Fact {
        Fact::Purge { author: self.me.clone(), number: self.purges_by(&self.me), purge }
    }

    /// How far this ledger has everyone's purges with no gap.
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

    fn next_purge_at(&self, author: &NodeId, slot: u64) -> u64 {
        match self.get(&RecordKey::Purge(author.clone(), slot)).map(|record| &record.fact) {
            Some(Fact::Purge { number, .. }) => number.saturating_add(PURGE_RING_SLOTS),
            _ => slot,
        }
    }

    /// Records `fact` above every version seen so far, and tells `others`.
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

    /// Gives `fact` a version above all seen so far, and records nothing.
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
                let after_a_gap = *number > self.next_purge_at(author, number % PURGE_RING_SLOTS);
                out.emit(Event::PurgeHeard { purge: purge.clone(), after_a_gap });
                if let Some(Record { version, fact: Fact::Purge { number: old, purge: other, .. } }) =
                    held
                    && (old == number || *version > record.version)
                {
                    out.emit(Event::PurgeMisnumbered(other.clone()));
                    out.emit(Event::PurgeMisnumbered(purge.clone()));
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

    /// Asks `node` for whatever this node lacks.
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

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    const DIVERTED: SiteState = SiteState::Diverted(DivertReason::RATE);

    fn ledger(name: &str, wall_seconds: u64, stored: Vec<Record>) -> Ledger {
        let (wall, rng) = (Duration::from_secs(wall_seconds), ChaCha8Rng::seed_from_u64(0));
        Ledger::new(Time::START, name.parse().unwrap(), wall, stored, rng)
    }

    fn site(n: u32) -> SiteName {
        format!("site{n}").parse().unwrap()
    }

    fn write(ledger: &mut Ledger, n: u32, state: SiteState) {
        let fact = Fact::State { site: site(n), state };
        ledger.write(Time::START, fact, std::iter::empty(), &mut Outbox::default());
    }

    /// Returns how many records it took.
    fn repair(asker: &mut Ledger, node: &Ledger) -> usize {
        let (mut out, mut sent) = (Outbox::default(), 0);
        node.handle_digest(&asker.me, &asker.digest, &mut out);
        while let Some(transmit) = out.poll_transmit() {
            let Message::Record(record) = transmit.message else { panic!("{transmit:?}") };
            asker.handle_record(record, &mut Outbox::default());
            sent += 1;
        }
        sent
    }

    #[test]
    fn a_later_write_wins_though_its_author_has_a_slow_clock() {
        let (mut fast, mut slow) = (ledger("z", 9000, vec![]), ledger("a", 10, vec![]));
        write(&mut fast, 0, DIVERTED);
        repair(&mut slow, &fast);
        write(&mut slow, 0, SiteState::Direct);
        repair(&mut slow, &fast);
        repair(&mut fast, &slow);
        assert_eq!([fast.state(&site(0)), slow.state(&site(0))], [&SiteState::Direct; 2]);
    }

    #[test]
    fn a_restart_with_the_clock_set_back_still_writes_above_what_was_stored() {
        let mut before = ledger("a", 9000, vec![]);
        write(&mut before, 0, DIVERTED);
        let mut after = ledger("a", 10, before.records().cloned().collect());
        assert_eq!(after.state(&site(0)), &DIVERTED);
        write(&mut after, 0, SiteState::Direct);
        repair(&mut before, &after);
        assert_eq!(before.state(&site(0)), &SiteState::Direct);
    }

    #[test]
    fn writes_in_the_same_instant_are_settled_by_author() {
        let (mut a, mut b) = (ledger("a", 10, vec![]), ledger("b", 10, vec![]));
        write(&mut a, 0, SiteState::Direct);
        write(&mut b, 0, DIVERTED);
        repair(&mut b, &a);
        repair(&mut a, &b);
        assert_eq!([a.state(&site(0)), b.state(&site(0))], [&DIVERTED; 2]);
    }

    #[test]
    fn two_facts_that_a_node_without_its_disk_gave_one_version_are_settled_alike() {
        let (mut before, mut after) = (ledger("a", 10, vec![]), ledger("a", 10, vec![]));
        write(&mut before, 0, SiteState::Direct);
        write(&mut after, 0, DIVERTED);
        assert_eq!(repair(&mut before, &after), 1);
        repair(&mut after, &before);
        assert_eq!(before.digest, after.digest);
    }

    #[test]
    fn a_repair_sends_little_more_than_what_is_missing() {
        let (mut a, mut b) = (ledger("a", 10, vec![]), ledger("b", 10, vec![]));
        (0..160).for_each(|n| write(&mut a, n, DIVERTED));
        assert_eq!(repair(&mut b, &a), 160);
        assert_eq!(repair(&mut b, &a), 0);
        write(&mut a, 7, SiteState::Direct);
        assert!((1..25).contains(&repair(&mut b, &a)));
        assert_eq!(b.digest, a.digest);
    }
}
