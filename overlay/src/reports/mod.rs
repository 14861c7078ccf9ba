//! What each node serves, and how much: soft state, sent every second and never stored.
//!
//! Reports carry totals and receivers take the differences, so a lost or repeated one changes no count.

pub(crate) mod overload;
pub(crate) mod port_check;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::ops::AddAssign;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use self::port_check::Door;
use crate::time::Every;
use crate::{Event, Message, NodeId, Outbox, Role, Roster, SiteName, Time};

const PERIOD: Duration = Duration::from_secs(1);

/// Nodes that only show traffic in their status hear in turn, this many a second.
const ONLOOKERS: usize = 8;

/// Over less time than this, a difference is too noisy to be a rate.
const SHORTEST_SPAN: Duration = Duration::from_millis(500);

/// Over more time than this, a difference says nothing about the present.
const LONGEST_SPAN: Duration = Duration::from_secs(30);

/// The first totals heard from a node are recent traffic only if it is at most this old.
const JUST_STARTED: Duration = Duration::from_secs(2);

/// What visitors asked of a node for one site.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Traffic {
    pub requests: u64,
    pub bytes: u64,
}

impl Traffic {
    fn since(self, before: Self) -> Self {
        Self {
            requests: self.requests.saturating_sub(before.requests),
            bytes: self.bytes.saturating_sub(before.bytes),
        }
    }
}

impl AddAssign for Traffic {
    fn add_assign(&mut self, more: Self) {
        self.requests = self.requests.saturating_add(more.requests);
        self.bytes = self.bytes.saturating_add(more.bytes);
    }
}

/// The sites that a node serves or watches, each with its traffic since the node started.
pub type Served = BTreeMap<SiteName, Traffic>;

/// Why a live node cannot serve a site.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Unfit {
    Certificate,
    Shut(Door),
    Leaving,
    Behind,
}

impl fmt::Display for Unfit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Leaving => "it is stopping",
            Self::Behind => "it has yet to get the current release",
            Self::Certificate => "its certificate is out of date, missing, or not for this name",
            Self::Shut(Door::Http) => "other nodes cannot connect to its HTTP port",
            Self::Shut(Door::Https) => "other nodes cannot connect to its HTTPS port",
        })
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Report {
    /// Drawn at random when the sender starts.
    run: u64,
    sequence: u64,
    uptime: Duration,
    served: Arc<Served>,
    queue: usize,
    strained: bool,
    unfit: Arc<BTreeMap<SiteName, Unfit>>,
    /// The stamp of each release's record. A node that was away does not know that it is behind.
    releases: Arc<BTreeMap<SiteName, u64>>,
}

/// Traffic that had not been counted before, to be spread evenly from `from` to `until`.
#[derive(Clone, Debug, PartialEq)]
pub struct Sample {
    pub site: SiteName,
    pub traffic: Traffic,
    pub from: Time,
    pub until: Time,
}

/// What a report, or a reading of this node's counters, added to what was known.
#[derive(Debug, Default)]
pub struct News {
    pub samples: Vec<Sample>,
    /// The node can serve other sites than before.
    pub sites_changed: bool,
}

/// What is known of one reporting node.
struct Source {
    heard: Time,
    latest: Report,
    /// The report up to which traffic has been counted.
    counted: Report,
    /// A report from this run is a straggler from before a restart, unless the latest run has fallen
    /// silent. Then that was the straggler.
    past_run: Option<u64>,
    rates: BTreeMap<SiteName, f64>,
}

impl Source {
    fn new(now: Time, first: &Report, past_run: Option<u64>) -> Self {
        let mut counted = first.clone();
        if first.uptime <= JUST_STARTED {
            counted.uptime = Duration::ZERO;
            let zeros = first.served.keys().map(|site| (site.clone(), Traffic::default()));
            counted.served = Arc::new(zeros.collect());
        }
        Self { heard: now, latest: first.clone(), counted, past_run, rates: BTreeMap::new() }
    }

    /// The traffic is counted one period late. Were it counted in one lump, two reports in one
    /// window would fake a crowd; were it counted when it happened, the last second would be empty.
    fn count(&mut self, now: Time) -> Vec<Sample> {
        let span = self.latest.uptime.saturating_sub(self.counted.uptime);
        if span < SHORTEST_SPAN {
            return Vec::new();
        }
        let before = std::mem::replace(&mut self.counted, self.latest.clone());
        let samples = if span <= LONGEST_SPAN {
            growth(&before.served, &self.latest.served, now + PERIOD - span, now + PERIOD)
        } else {
            Vec::new()
        };
        let rate = |sample: &Sample| sample.traffic.requests as f64 / span.as_secs_f64();
        self.rates = samples.iter().map(|sample| (sample.site.clone(), rate(sample))).collect();
        samples
    }
}

fn growth(before: &Served, after: &Served, from: Time, until: Time) -> Vec<Sample> {
    let samples = after.iter().filter_map(|(site, total)| {
        let traffic = total.since(*before.get(site)?);
        (traffic != Traffic::default()).then(|| Sample { site: site.clone(), traffic, from, until })
    });
    samples.collect()
}

fn deciders(roster: &Roster) -> BTreeSet<NodeId> {
    roster.with(Role::Dns).chain(roster.with(Role::Monitor)).cloned().collect()
}

/// Sends this node's reports and keeps everyone's latest.
pub struct Reports {
    me: NodeId,
    run: u64,
    started: Time,
    sequence: u64,
    /// This node's counters and when they were read, if it serves HTTP.
    own: Option<(Time, Arc<Served>)>,
    pub(crate) queue: usize,
    pub(crate) strained: bool,
    pub(crate) releases: Arc<BTreeMap<SiteName, u64>>,
    unfit: Arc<BTreeMap<SiteName, Unfit>>,
    /// The DNS nodes and monitors, which act on reports and so get every one.
    deciders: BTreeSet<NodeId>,
    next_onlooker: usize,
    sources: BTreeMap<NodeId, Source>,
    turns: Every,
}

impl Reports {
    pub fn new(now: Time, me: NodeId, run: u64, roster: &Roster) -> Self {
        Self {
            me,
            run,
            started: now,
            sequence: 0,
            own: None,
            queue: 0,
            strained: false,
            releases: Arc::default(),
            unfit: Arc::default(),
            deciders: deciders(roster),
            // Nodes that started together would otherwise all tell the same few at once.
            next_onlooker: run as usize,
            sources: BTreeMap::new(),
            turns: Every::new(now, PERIOD),
        }
    }

    pub(crate) fn set_roster(&mut self, roster: &Roster) {
        self.deciders = deciders(roster);
        self.sources.retain(|node, _| roster.nodes.contains_key(node));
    }

    /// When `node` last reported, if it then said that it is about to stop serving `site`.
    pub(crate) fn leaving(&self, node: &NodeId, site: &SiteName) -> Option<Time> {
        let Source { latest, heard, .. } = self.sources.get(node)?;
        (latest.unfit.get(site) == Some(&Unfit::Leaving)).then_some(*heard)
    }

    /// When `node` last reported, if it then said that it can serve `site`.
    pub fn serving(&self, node: &NodeId, site: &SiteName) -> Option<Time> {
        let Source { latest, heard, .. } = self.sources.get(node)?;
        (latest.served.contains_key(site) && !latest.unfit.contains_key(site)).then_some(*heard)
    }

    /// When `node` last reported, if it then said that it has no good certificate for `site`.
    pub(crate) fn uncertified(&self, node: &NodeId, site: &SiteName) -> Option<Time> {
        let Source { latest, heard, .. } = self.sources.get(node)?;
        (latest.unfit.get(site) == Some(&Unfit::Certificate)).then_some(*heard)
    }

    /// Whether `node` last said that it serves the release that was recorded at `stamp`, or a later.
    pub(crate) fn has_release(&self, node: &NodeId, site: &SiteName, stamp: u64) -> bool {
        self.sources.get(node).and_then(|source| source.latest.releases.get(site)) >= Some(&stamp)
    }

    pub(crate) fn unfit(&self, node: &NodeId) -> impl Iterator<Item = (&SiteName, &Unfit)> {
        self.sources.get(node).into_iter().flat_map(|source| &*source.latest.unfit)
    }

    /// Says which sites this node cannot serve. It emits [`Event::Fitness`] for each change.
    pub(crate) fn set_unfit(&mut self, unfit: BTreeMap<SiteName, Unfit>, out: &mut Outbox) {
        let sites: BTreeSet<_> = self.unfit.keys().chain(unfit.keys()).collect();
        for site in sites.into_iter().filter(|&site| self.unfit.get(site) != unfit.get(site)) {
            out.emit(Event::Fitness { site: site.clone(), unfit: unfit.get(site).copied() });
        }
        self.unfit = Arc::new(unfit);
    }

    /// Whether `node` last said that it has stayed Heavy, or out of CPU.
    pub fn is_strained(&self, node: &NodeId) -> bool {
        self.sources.get(node).is_some_and(|source| source.latest.strained)
    }

    /// The queue length that `node` last reported.
    pub(crate) fn queue_of(&self, node: &NodeId) -> usize {
        self.sources.get(node).map_or(0, |source| source.latest.queue)
    }

    /// The requests a second that `node` last reported for `site`.
    pub fn rate(&self, node: &NodeId, site: &SiteName) -> f64 {
        self.sources.get(node).and_then(|source| source.rates.get(site)).map_or(0.0, |rate| *rate)
    }

    /// Takes a reading of this node's own counters.
    pub fn handle_served<'a>(
        &mut self,
        now: Time,
        served: Served,
        peers: impl Iterator<Item = &'a NodeId>,
        out: &mut Outbox,
    ) -> News {
        let served = Arc::new(served);
        let (read, before) = self.own.replace((now, served.clone())).unwrap_or_default();
        let sites_changed = !before.keys().eq(served.keys());
        if sites_changed {
            self.report_to(now, peers, out);
        }
        News { samples: growth(&before, &served, read, now), sites_changed }
    }

    pub fn handle_report(&mut self, now: Time, from: &NodeId, report: Report) -> News {
        let known = self.sources.get(from);
        if known.is_some_and(|known| {
            (known.past_run == Some(report.run) && now - known.heard < 2 * PERIOD)
                || (known.latest.run == report.run && known.latest.sequence >= report.sequence)
        }) {
            return News::default();
        }
        let sites_changed = known.is_none_or(|Source { latest, .. }| {
            !latest.served.keys().eq(report.served.keys())
                || latest.unfit != report.unfit
                || latest.releases != report.releases
        });
        let mut source = match self.sources.remove(from) {
            Some(known) if known.latest.run == report.run => known,
            other => Source::new(now, &report, other.map(|known| known.latest.run)),
        };
        (source.heard, source.latest) = (now, report);
        let samples = source.count(now);
        self.sources.insert(from.clone(), source);
        News { samples, sites_changed }
    }

    /// Reports out of turn, as to a node that has just come up.
    pub fn report_to<'a>(
        &mut self,
        now: Time,
        peers: impl IntoIterator<Item = &'a NodeId>,
        out: &mut Outbox,
    ) {
        let Some((read, served)) = self.own.clone() else { return };
        self.sequence += 1;
        let (run, sequence, uptime) = (self.run, self.sequence, read - self.started);
        let (queue, strained, unfit) = (self.queue, self.strained, self.unfit.clone());
        let releases = self.releases.clone();
        let report = Report { run, sequence, uptime, served, queue, strained, unfit, releases };
        peers.into_iter().for_each(|peer| out.send(peer, Message::Report(report.clone())));
        // This traffic was sampled when it was read. Only its rates are wanted here.
        self.handle_report(now, &self.me.clone(), report);
    }

    pub fn handle_timeout<'a>(
        &mut self,
        now: Time,
        peers: impl Iterator<Item = &'a NodeId>,
        out: &mut Outbox,
    ) {
        if !self.turns.take_turn(now) {
            return;
        }
        let (mut audience, others): (Vec<_>, Vec<_>) =
            peers.partition(|peer| self.deciders.contains(*peer));
        let first = self.next_onlooker % others.len().max(1);
        audience.extend(others[first..].iter().chain(&others[..first]).take(ONLOOKERS));
        self.next_onlooker = first + ONLOOKERS;
        self.report_to(now, audience, out);
    }

    pub fn poll_timeout(&self) -> Time {
        self.turns.next()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::at;

    fn report((run, second, requests): (u64, u64, u64)) -> Report {
        let served = [("site".parse().unwrap(), Traffic { requests, bytes: 0 })];
        let (uptime, served) = (Duration::from_secs(second), Arc::new(served.into()));
        let (queue, strained, unfit) = Default::default();
        let releases = Arc::default();
        Report { run, sequence: second, uptime, served, queue, strained, unfit, releases }
    }

    /// Hears reports of (run, uptime in seconds, total requests), and gives the requests counted.
    fn counted(reports: &[(u64, u64, u64)]) -> Vec<u64> {
        let mut receiver = Reports::new(at(0), "me".parse().unwrap(), 0, &Roster::default());
        let hear = |&sent| {
            let news = receiver.handle_report(at(900_000), &"a".parse().unwrap(), report(sent));
            news.samples.iter().map(|sample| sample.traffic.requests).sum()
        };
        reports.iter().map(hear).collect()
    }

    #[test]
    fn lost_repeated_and_reordered_reports_count_each_request_once() {
        let reports = [(1, 1, 10), (1, 1, 10), (1, 4, 40), (1, 3, 30), (1, 5, 50)];
        assert_eq!(counted(&reports), [10, 0, 30, 0, 10]);
    }

    #[test]
    fn the_first_sight_of_a_large_total_is_not_a_crowd() {
        assert_eq!(counted(&[(1, 600, 1_000_000), (1, 601, 1_000_007)]), [0, 7]);
    }

    #[test]
    fn a_crowd_that_passed_during_a_long_partition_is_not_counted_after_it() {
        assert_eq!(counted(&[(1, 1, 0), (1, 600, 1_000_000), (1, 601, 1_000_007)]), [0, 0, 7]);
    }

    #[test]
    fn a_restart_hides_no_traffic_and_a_straggler_from_before_it_adds_none() {
        let reports = [(9, 600, 5000), (2, 1, 300), (9, 601, 5100), (2, 2, 700)];
        assert_eq!(counted(&reports), [0, 300, 0, 400]);
    }

    #[test]
    fn a_straggler_from_a_run_that_was_never_heard_does_not_silence_the_present_one() {
        let mut receiver = Reports::new(at(0), "me".parse().unwrap(), 0, &Roster::default());
        let (node, site) = ("a".parse().unwrap(), "site".parse().unwrap());
        for (second, run) in [(1, 2), (1, 9), (2, 2), (3, 2), (4, 2)] {
            receiver.handle_report(at(second * 1000), &node, report((run, second, 0)));
        }
        assert_eq!(receiver.serving(&node, &site), Some(at(4000)));
    }
}
