//! The leader's side of a switch: it waits until all servers are ready, samples their clocks, and
//! announces a time.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use super::clock::ClockSamples;
use super::context::{IDLE_TIMEOUT, MAX_LEAD_TIME, SwitchContext};
use crate::event::{Event, SwitchError};
use crate::names::{NodeId, SiteName};
use crate::protocol::publish::{
    Announcement, ContentChange, FollowerStage, Releases, SwitchId, SwitchReport, SwitchStep,
};
use crate::protocol::{Fact, Message, Record};
use crate::time::Time;

const POLL_PERIOD: Duration = Duration::from_millis(250);
/// How many times each clock is sampled. The polls follow each other without waiting for replies.
const CLOCK_SAMPLES: usize = 8;
const SAMPLE_INTERVAL: Duration = Duration::from_millis(2);
/// The lead time is the longest one-way delay times this margin, and at least [`MIN_LEAD_TIME`].
const LEAD_MARGIN: f64 = 1.2;
const MIN_LEAD_TIME: Duration = Duration::from_millis(20);
/// How long to wait for confirmations after the time of the switch.
const CONFIRMATION_TIMEOUT: Duration = Duration::from_secs(10);

/// Emits one [`Event::SwitchEnded`] for each switch that it begins.
pub(super) struct Leader {
    next_id: u64,
    open: BTreeMap<SwitchId, LedSwitch>,
}

struct LedSwitch {
    id: SwitchId,
    change: Arc<ContentChange>,
    /// After the announcement, only the followers that have not confirmed yet.
    followers: BTreeMap<NodeId, FollowerState>,
    down: BTreeSet<NodeId>,
    phase: Phase,
    next_poll: Time,
}

struct FollowerState {
    is_ready: bool,
    heard: Time,
    samples: ClockSamples,
}

enum Phase {
    Preparing,
    /// This starts only when all are ready, since file transfers would slow the round trips.
    Sampling {
        since: Time,
        polls: usize,
    },
    Announced {
        announcement: Announcement,
        is_recorded: bool,
    },
}

type SwitchResult = Result<SwitchReport, SwitchError>;

impl Leader {
    /// `seed` must differ between nodes, and between starts.
    pub(super) fn new(seed: u64) -> Self {
        Self { next_id: seed, open: BTreeMap::new() }
    }

    pub(super) fn begin(&mut self, change: ContentChange, cx: &mut SwitchContext<'_>) -> SwitchId {
        self.next_id = self.next_id.wrapping_add(1);
        let (id, roster) = (SwitchId(self.next_id), cx.roster);
        let servers = roster.nodes.keys().filter(|node| change.is_served_by(node, roster));
        let switch = LedSwitch {
            id,
            followers: BTreeMap::new(),
            down: servers.cloned().collect(),
            change: Arc::new(change),
            phase: Phase::Preparing,
            next_poll: cx.now + POLL_PERIOD,
        };
        self.open.insert(id, switch);
        self.advance_all(cx);
        id
    }

    /// Does nothing if the switch has been announced.
    pub(super) fn cancel(&mut self, id: SwitchId, cx: &mut SwitchContext<'_>) {
        if self.open.get(&id).is_some_and(|switch| switch.announcement().is_none()) {
            self.end(id, Err(SwitchError::CalledOff), cx);
        }
    }

    /// `sample` is the time when the poll was sent, and the follower's clock when it replied.
    pub(super) fn handle_status(
        &mut self,
        from: &NodeId,
        id: SwitchId,
        sample: Option<(Time, Time)>,
        stage: FollowerStage,
        cx: &mut SwitchContext<'_>,
    ) {
        let Some(switch) = self.open.get_mut(&id) else { return };
        match stage {
            _ if switch.announcement().is_some() => switch.handle_late_status(from, &stage, cx),
            FollowerStage::Failed(reason) if switch.followers.contains_key(from) => {
                return self.end(id, Err(SwitchError::Failed(from.clone(), reason)), cx);
            }
            stage => switch.handle_status(from, sample, stage, cx),
        }
        self.advance_all(cx);
    }

    /// Takes each switch as far as it can go now.
    pub(super) fn advance_all(&mut self, cx: &mut SwitchContext<'_>) {
        for id in Vec::from_iter(self.open.keys().copied()) {
            let latest = self.open[&id].latest_releases(self, cx);
            let switch = self.open.get_mut(&id).expect("it is open");
            if let Some(result) = switch.advance(latest.as_ref(), cx) {
                self.end(id, result, cx);
            }
        }
    }

    /// The followers that are not ready for a release of `site`.
    pub(super) fn unready(&self, site: &SiteName) -> impl Iterator<Item = &NodeId> {
        let is_of_site = move |switch: &&LedSwitch| match &*switch.change {
            ContentChange::Release { site: its, .. } => its == site,
            ContentChange::Refresh(_) => false,
        };
        let followers = self.open.values().filter(is_of_site).flat_map(|switch| &switch.followers);
        followers.filter(|(_, follower)| !follower.is_ready).map(|(node, _)| node)
    }

    pub(super) fn poll_timeout(&self) -> Option<Time> {
        let due = |switch: &LedSwitch| match &switch.phase {
            Phase::Announced { announcement, is_recorded: false } => {
                announcement.at.min(switch.next_poll)
            }
            _ => switch.next_poll,
        };
        self.open.values().map(due).min()
    }

    fn end(&mut self, id: SwitchId, result: SwitchResult, cx: &mut SwitchContext<'_>) {
        let Some(LedSwitch { change, .. }) = self.open.remove(&id) else { return };
        let SwitchContext { roster, membership, .. } = *cx;
        let follows = |node: &&NodeId| membership.is_up(node) && change.is_served_by(node, roster);
        roster.nodes.keys().filter(follows).for_each(|node| cx.send(node, id, SwitchStep::End));
        cx.out.emit(Event::SwitchEnded { id, result });
    }
}

impl LedSwitch {
    fn announcement(&self) -> Option<&Announcement> {
        if let Phase::Announced { announcement, .. } = &self.phase {
            Some(announcement)
        } else {
            None
        }
    }

    fn handle_status(
        &mut self,
        from: &NodeId,
        sample: Option<(Time, Time)>,
        stage: FollowerStage,
        cx: &mut SwitchContext<'_>,
    ) {
        let Some(follower) = self.followers.get_mut(from) else { return };
        follower.heard = cx.now;
        match stage {
            FollowerStage::Unaware => {
                *follower = FollowerState::new(cx.now);
                cx.send(from, self.id, SwitchStep::Prepare(self.change.clone()));
            }
            FollowerStage::Ready(latest) => {
                follower.is_ready = true;
                latest.into_iter().for_each(|it| cx.ledger.handle_record(*it, cx.out));
                if let (Phase::Sampling { since, .. }, Some((sent, clock))) = (&self.phase, sample)
                    && (*since..=cx.now).contains(&sent)
                {
                    follower.samples.add(sent, clock, cx.now);
                }
            }
            _ => {}
        }
    }

    /// Takes a status that arrives after the announcement.
    fn handle_late_status(
        &mut self,
        from: &NodeId,
        stage: &FollowerStage,
        cx: &mut SwitchContext<'_>,
    ) {
        match stage {
            FollowerStage::Switched => drop(self.followers.remove(from)),
            // The follower has restarted, and will catch up like a node that was down.
            FollowerStage::Unaware => {
                self.down.extend(self.followers.remove_entry(from).map(|it| it.0))
            }
            FollowerStage::Ready(_) => self.send_announcement(from, cx),
            _ => {}
        }
    }

    fn advance(
        &mut self,
        latest: Option<&Releases>,
        cx: &mut SwitchContext<'_>,
    ) -> Option<SwitchResult> {
        self.update_followers(cx);
        if self.announcement().is_none() {
            let is_silent = |(_, it): &(_, &FollowerState)| cx.now - it.heard >= IDLE_TIMEOUT;
            if let Some((node, _)) = self.followers.iter().find(is_silent) {
                return Some(Err(SwitchError::Silent(node.clone())));
            }
            if self.followers.is_empty() {
                return Some(Err(SwitchError::NoServer));
            }
            if !self.followers.values().all(|follower| follower.is_ready) {
                self.phase = Phase::Preparing;
            } else if matches!(self.phase, Phase::Preparing) {
                self.phase = Phase::Sampling { since: cx.now, polls: 0 };
                self.next_poll = cx.now;
            } else if self.followers.values().all(|it| it.samples.count() >= CLOCK_SAMPLES) {
                self.announce(latest, cx);
            }
        }
        self.poll_if_due(cx);
        self.finish_if_done(cx)
    }

    /// Drops the followers that are down. Until the announcement, also adds the servers that are
    /// up.
    fn update_followers(&mut self, cx: &mut SwitchContext<'_>) {
        let membership = cx.membership;
        let gone = self.followers.extract_if(.., |node, _| !membership.is_up(node));
        self.down.extend(gone.map(|(node, _)| node));
        if self.announcement().is_none() {
            for node in self.down.extract_if(.., |node| membership.is_up(node)) {
                cx.send(&node, self.id, SwitchStep::Prepare(self.change.clone()));
                self.followers.insert(node, FollowerState::new(cx.now));
            }
        }
    }

    fn poll_if_due(&mut self, cx: &mut SwitchContext<'_>) {
        if cx.now < self.next_poll {
            return;
        }
        self.next_poll = cx.now + POLL_PERIOD;
        if let Phase::Sampling { polls, .. } = &mut self.phase {
            *polls += 1;
            if *polls < CLOCK_SAMPLES {
                self.next_poll = cx.now + SAMPLE_INTERVAL;
            }
        }
        for node in self.followers.keys() {
            cx.send(node, self.id, SwitchStep::Poll { sent: cx.now });
        }
    }

    /// The site's latest releases, including any that this node has announced and not yet recorded.
    fn latest_releases(&self, leader: &Leader, cx: &SwitchContext<'_>) -> Option<Releases> {
        let ContentChange::Release { site, .. } = &*self.change else { return None };
        let announced =
            leader.open.values().filter_map(|switch| switch.announcement()?.record.as_deref());
        let recorded = cx.ledger.releases_record(site).map(|(record, _)| record);
        let records = announced.chain(recorded).chain(cx.schedule.last(site));
        let of_the_site = records.filter_map(|record| match &record.fact {
            Fact::Releases { site: its, releases } if its == site => Some((record, releases)),
            _ => None,
        });
        of_the_site.max_by_key(|(record, _)| &record.version).map(|(_, it)| it.clone())
    }

    fn announce(&mut self, latest: Option<&Releases>, cx: &mut SwitchContext<'_>) {
        let slowest = self.followers.values().map(|it| it.samples.max_one_way_delay()).max();
        let lead =
            slowest.unwrap_or_default().mul_f64(LEAD_MARGIN).clamp(MIN_LEAD_TIME, MAX_LEAD_TIME);
        let record = match &*self.change {
            ContentChange::Release { site, release, mode } => {
                let releases = Releases::after(latest, *release, *mode);
                Some(cx.ledger.draft(cx.now, Fact::Releases { site: site.clone(), releases }))
            }
            ContentChange::Refresh(_) => None,
        };
        let announcement = Announcement { at: cx.now + lead, lead, record: record.map(Box::new) };
        self.phase = Phase::Announced { announcement, is_recorded: false };
        self.followers.keys().for_each(|node| self.send_announcement(node, cx));
        cx.write_purges(self.id, &self.change);
    }

    fn send_announcement(&self, node: &NodeId, cx: &mut SwitchContext<'_>) {
        if let Some((announcement, follower)) = self.announcement().zip(self.followers.get(node)) {
            let at = follower.samples.on_their_clock(announcement.at);
            let announcement = Announcement { at, ..announcement.clone() };
            cx.send(node, self.id, SwitchStep::Announce(announcement));
        }
    }

    /// Sends the record to the whole pool once its time has come. Returns the result when all
    /// followers have confirmed, or have timed out.
    fn finish_if_done(&mut self, cx: &mut SwitchContext<'_>) -> Option<SwitchResult> {
        let Phase::Announced { announcement, is_recorded } = &mut self.phase else { return None };
        if cx.now < announcement.at {
            return None;
        }
        let record = announcement.record.as_deref();
        if let Some(record) = record.filter(|_| !*is_recorded) {
            let send = |node| cx.out.send(node, Message::Record(record.clone()));
            cx.membership.live_others().for_each(send);
            cx.ledger.handle_record(record.clone(), cx.out);
        }
        *is_recorded = true;
        let is_superseded = |record: &Record| cx.ledger.get(&record.fact.key()) != Some(record);
        (self.followers.is_empty() || cx.now >= announcement.at + CONFIRMATION_TIMEOUT).then(|| {
            Ok(SwitchReport {
                lead: announcement.lead,
                down: self.down.iter().cloned().collect(),
                unconfirmed: self.followers.keys().cloned().collect(),
                is_superseded: record.is_some_and(is_superseded),
            })
        })
    }
}

impl FollowerState {
    fn new(now: Time) -> Self {
        Self { is_ready: false, heard: now, samples: ClockSamples::default() }
    }
}
