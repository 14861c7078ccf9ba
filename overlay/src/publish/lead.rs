//! The switches that this node leads: all get ready, their clocks are sounded, and a time is set.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use super::clock::Soundings;
use super::{
    Abandoned, Change, LONGEST_LEAD, Notice, Parts, Releases, SILENCE, Stage, SwitchId, Switched,
    Word,
};
use crate::{Event, Fact, Message, NodeId, Record, SiteName, Time};

const ASK_PERIOD: Duration = Duration::from_millis(250);
/// Each clock is sounded this often. The questions follow each other without waiting for answers.
const SOUNDINGS: usize = 8;
const SOUNDING_PAUSE: Duration = Duration::from_millis(2);
/// A switch is announced ahead by the slowest notice time and a margin, or else by the least lead.
const MARGIN: f64 = 1.2;
const LEAST_LEAD: Duration = Duration::from_millis(20);
/// For how long after the switch its confirmations are awaited.
const CONFIRMATION_TIME: Duration = Duration::from_secs(10);

/// Emits one [`Event::SwitchEnded`] for each that it begins.
pub(crate) struct Leading {
    next_id: u64,
    open: BTreeMap<SwitchId, Lead>,
}

struct Lead {
    id: SwitchId,
    change: Arc<Change>,
    /// After the announcement, only those that have yet to confirm.
    followers: BTreeMap<NodeId, Follower>,
    down: BTreeSet<NodeId>,
    phase: Phase,
    next_ask: Time,
}

struct Follower {
    is_ready: bool,
    heard: Time,
    soundings: Soundings,
}

enum Phase {
    Preparing,
    /// Not before all are ready, since files on their way would slow the round trips.
    Sounding {
        since: Time,
        asked: usize,
    },
    Announced {
        notice: Notice,
        is_recorded: bool,
    },
}

type Ending = Result<Switched, Abandoned>;

impl Leading {
    /// `seed` must differ between nodes, and between starts.
    pub(crate) fn new(seed: u64) -> Self {
        Self { next_id: seed, open: BTreeMap::new() }
    }

    pub(crate) fn begin(&mut self, change: Change, parts: &mut Parts<'_>) -> SwitchId {
        self.next_id = self.next_id.wrapping_add(1);
        let (id, roster) = (SwitchId(self.next_id), parts.roster);
        let servers = roster.nodes.keys().filter(|node| change.is_served_by(node, roster));
        let lead = Lead {
            id,
            followers: BTreeMap::new(),
            down: servers.cloned().collect(),
            change: Arc::new(change),
            phase: Phase::Preparing,
            next_ask: parts.now + ASK_PERIOD,
        };
        self.open.insert(id, lead);
        self.review(parts);
        id
    }

    /// It goes on if it has been announced.
    pub(crate) fn call_off(&mut self, id: SwitchId, parts: &mut Parts<'_>) {
        if self.open.get(&id).is_some_and(|lead| lead.notice().is_none()) {
            self.end(id, Err(Abandoned::CalledOff), parts);
        }
    }

    /// `sounding` is when the question was sent, and what the follower's clock then read.
    pub(super) fn handle_answer(
        &mut self,
        from: &NodeId,
        id: SwitchId,
        sounding: Option<(Time, Time)>,
        stage: Stage,
        parts: &mut Parts<'_>,
    ) {
        let Some(lead) = self.open.get_mut(&id) else { return };
        match stage {
            _ if lead.notice().is_some() => lead.hear_after_notice(from, &stage, parts),
            Stage::Failed(why) if lead.followers.contains_key(from) => {
                return self.end(id, Err(Abandoned::Failed(from.clone(), why)), parts);
            }
            stage => lead.hear(from, sounding, stage, parts),
        }
        self.review(parts);
    }

    /// Takes each switch as far as it can go now.
    pub(crate) fn review(&mut self, parts: &mut Parts<'_>) {
        for id in Vec::from_iter(self.open.keys().copied()) {
            let latest = self.open[&id].latest_releases(self, parts);
            let lead = self.open.get_mut(&id).expect("it is open");
            if let Some(ending) = lead.advance(latest.as_ref(), parts) {
                self.end(id, ending, parts);
            }
        }
    }

    /// The followers that hold up a release of `site`.
    pub(crate) fn unready(&self, site: &SiteName) -> impl Iterator<Item = &NodeId> {
        let is_of_site = move |lead: &&Lead| matches!(&*lead.change, Change::Release { site: its, .. } if its == site);
        let followers = self.open.values().filter(is_of_site).flat_map(|lead| &lead.followers);
        followers.filter(|(_, follower)| !follower.is_ready).map(|(node, _)| node)
    }

    pub(crate) fn poll_timeout(&self) -> Option<Time> {
        let due = |lead: &Lead| match &lead.phase {
            Phase::Announced { notice, is_recorded: false } => notice.at.min(lead.next_ask),
            _ => lead.next_ask,
        };
        self.open.values().map(due).min()
    }

    fn end(&mut self, id: SwitchId, ending: Ending, parts: &mut Parts<'_>) {
        let Some(Lead { change, .. }) = self.open.remove(&id) else { return };
        let Parts { roster, membership, .. } = *parts;
        let follows = |node: &&NodeId| membership.is_up(node) && change.is_served_by(node, roster);
        roster.nodes.keys().filter(follows).for_each(|node| parts.say(node, id, Word::End));
        parts.out.emit(Event::SwitchEnded { id, ending });
    }
}

impl Lead {
    fn notice(&self) -> Option<&Notice> {
        if let Phase::Announced { notice, .. } = &self.phase { Some(notice) } else { None }
    }

    fn hear(
        &mut self,
        from: &NodeId,
        sounding: Option<(Time, Time)>,
        stage: Stage,
        parts: &mut Parts<'_>,
    ) {
        let Some(follower) = self.followers.get_mut(from) else { return };
        follower.heard = parts.now;
        match stage {
            Stage::Unaware => {
                *follower = Follower::new(parts.now);
                parts.say(from, self.id, Word::Prepare(self.change.clone()));
            }
            Stage::Ready(latest) => {
                follower.is_ready = true;
                latest.into_iter().for_each(|it| parts.ledger.handle_record(*it, parts.out));
                if let (Phase::Sounding { since, .. }, Some((sent, clock))) =
                    (&self.phase, sounding)
                    && (*since..=parts.now).contains(&sent)
                {
                    follower.soundings.add(sent, clock, parts.now);
                }
            }
            _ => {}
        }
    }

    fn hear_after_notice(&mut self, from: &NodeId, stage: &Stage, parts: &mut Parts<'_>) {
        match stage {
            Stage::Switched => drop(self.followers.remove(from)),
            // It has restarted, and will catch up like one that was down.
            Stage::Unaware => self.down.extend(self.followers.remove_entry(from).map(|it| it.0)),
            Stage::Ready(_) => self.give_notice(from, parts),
            _ => {}
        }
    }

    fn advance(&mut self, latest: Option<&Releases>, parts: &mut Parts<'_>) -> Option<Ending> {
        self.muster(parts);
        if self.notice().is_none() {
            let is_silent = |(_, it): &(_, &Follower)| parts.now - it.heard >= SILENCE;
            if let Some((node, _)) = self.followers.iter().find(is_silent) {
                return Some(Err(Abandoned::Silent(node.clone())));
            }
            if self.followers.is_empty() {
                return Some(Err(Abandoned::NoServer));
            }
            if !self.followers.values().all(|follower| follower.is_ready) {
                self.phase = Phase::Preparing;
            } else if matches!(self.phase, Phase::Preparing) {
                self.phase = Phase::Sounding { since: parts.now, asked: 0 };
                self.next_ask = parts.now;
            } else if self.followers.values().all(|it| it.soundings.count() >= SOUNDINGS) {
                self.announce(latest, parts);
            }
        }
        self.ask_if_due(parts);
        self.conclude(parts)
    }

    /// Waits for no server that is down, and until the announcement for each that is up.
    fn muster(&mut self, parts: &mut Parts<'_>) {
        let membership = parts.membership;
        let gone = self.followers.extract_if(.., |node, _| !membership.is_up(node));
        self.down.extend(gone.map(|(node, _)| node));
        if self.notice().is_none() {
            for node in self.down.extract_if(.., |node| membership.is_up(node)) {
                parts.say(&node, self.id, Word::Prepare(self.change.clone()));
                self.followers.insert(node, Follower::new(parts.now));
            }
        }
    }

    fn ask_if_due(&mut self, parts: &mut Parts<'_>) {
        if parts.now < self.next_ask {
            return;
        }
        self.next_ask = parts.now + ASK_PERIOD;
        if let Phase::Sounding { asked, .. } = &mut self.phase {
            *asked += 1;
            if *asked < SOUNDINGS {
                self.next_ask = parts.now + SOUNDING_PAUSE;
            }
        }
        for node in self.followers.keys() {
            parts.say(node, self.id, Word::Ask { sent: parts.now });
        }
    }

    /// The site's releases, counting those that this node has announced and not yet recorded.
    fn latest_releases(&self, leading: &Leading, parts: &Parts<'_>) -> Option<Releases> {
        let Change::Release { site, .. } = &*self.change else { return None };
        let announced = leading.open.values().filter_map(|lead| lead.notice()?.record.as_deref());
        let recorded = parts.ledger.releases(site).map(|(record, _)| record);
        let records = announced.chain(recorded).chain(parts.programme.last(site));
        let of_the_site = records.filter_map(|record| match &record.fact {
            Fact::Releases { site: its, releases } if its == site => Some((record, releases)),
            _ => None,
        });
        of_the_site.max_by_key(|(record, _)| &record.version).map(|(_, it)| it.clone())
    }

    fn announce(&mut self, latest: Option<&Releases>, parts: &mut Parts<'_>) {
        let slowest = self.followers.values().map(|it| it.soundings.notice_time()).max();
        let lead = slowest.unwrap_or_default().mul_f64(MARGIN).clamp(LEAST_LEAD, LONGEST_LEAD);
        let record = match &*self.change {
            Change::Release { site, release, manner } => {
                let releases = Releases::after(latest, *release, *manner);
                Some(parts.ledger.draft(parts.now, Fact::Releases { site: site.clone(), releases }))
            }
            Change::Refresh(_) => None,
        };
        let notice = Notice { at: parts.now + lead, lead, record: record.map(Box::new) };
        self.phase = Phase::Announced { notice, is_recorded: false };
        self.followers.keys().for_each(|node| self.give_notice(node, parts));
        parts.record_purges(self.id, &self.change);
    }

    fn give_notice(&self, node: &NodeId, parts: &mut Parts<'_>) {
        if let Some((notice, follower)) = self.notice().zip(self.followers.get(node)) {
            let at = follower.soundings.on_their_clock(notice.at);
            parts.say(node, self.id, Word::Notice(Notice { at, ..notice.clone() }));
        }
    }

    /// Tells the whole pool once the time has come, and ends when the followers have confirmed.
    fn conclude(&mut self, parts: &mut Parts<'_>) -> Option<Ending> {
        let Phase::Announced { notice, is_recorded } = &mut self.phase else { return None };
        if parts.now < notice.at {
            return None;
        }
        let record = notice.record.as_deref();
        if let Some(record) = record.filter(|_| !*is_recorded) {
            let tell = |peer| parts.out.send(peer, Message::Record(record.clone()));
            parts.membership.peers().for_each(tell);
            parts.ledger.handle_record(record.clone(), parts.out);
        }
        *is_recorded = true;
        let is_outdone = |record: &Record| parts.ledger.get(&record.fact.key()) != Some(record);
        (self.followers.is_empty() || parts.now >= notice.at + CONFIRMATION_TIME).then(|| {
            Ok(Switched {
                lead: notice.lead,
                down: self.down.iter().cloned().collect(),
                unconfirmed: self.followers.keys().cloned().collect(),
                is_outdone: record.is_some_and(is_outdone),
            })
        })
    }
}

impl Follower {
    fn new(now: Time) -> Self {
        Self { is_ready: false, heard: now, soundings: Soundings::default() }
    }
}
