//! What each node serves, and how much. Reports are sent every second, and never stored.
//!
//! A report carries totals and the receiver takes differences, so a lost or repeated report changes
//! no count.
//!
//! - `fitness` says which sites this node cannot serve, partly by the results in `port_check`.
//! - `overload` says whether this node should get fewer visitors.
//! - This file sends the reports, and keeps the latest from each node.

mod fitness;
mod overload;
mod port_check;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

pub(crate) use self::fitness::Fitness;
pub(crate) use self::overload::OverloadDetector;
use crate::event::Event;
use crate::names::{NodeId, SiteName};
use crate::outbox::Outbox;
use crate::protocol::Message;
use crate::protocol::reports::{Report, Traffic, TrafficBySite, UnfitReason};
use crate::roster::{Role, Roster};
use crate::time::{Periodic, Time};

const PERIOD: Duration = Duration::from_secs(1);

/// Nodes that use reports only for their status get them in rotation, this many nodes in each
/// period.
const OBSERVERS_PER_PERIOD: usize = 8;

/// Over less time than this, a difference is too noisy to be a rate.
const MIN_SPAN: Duration = Duration::from_millis(500);

/// Over more time than this, a difference says nothing about the present.
const MAX_SPAN: Duration = Duration::from_secs(30);

/// The first totals from a node count as recent traffic only if its uptime is at most this.
const JUST_STARTED: Duration = Duration::from_secs(2);

/// Traffic that has not been counted before. It is spread evenly between `from` and `until`.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct TrafficSample {
    pub(crate) site: SiteName,
    pub(crate) traffic: Traffic,
    pub(crate) from: Time,
    pub(crate) until: Time,
}

/// What is new in a report, or in a reading of this node's own counters.
#[derive(Debug, Default)]
pub(crate) struct ReportUpdate {
    pub(crate) samples: Vec<TrafficSample>,
    /// The set of sites that the node can serve may have changed.
    pub(crate) sites_changed: bool,
}

/// What is known of one reporting node.
struct Reporter {
    heard: Time,
    latest: Report,
    /// The report up to which traffic has been counted.
    counted: Report,
    /// The run that `latest` replaced. Its reports are late arrivals from before a restart, and are
    /// ignored. But if the latest run falls silent, then that run was the late arrival.
    past_run: Option<u64>,
    rates: BTreeMap<SiteName, f64>,
}

impl Reporter {
    fn new(now: Time, first: &Report, past_run: Option<u64>) -> Self {
        let mut counted = first.clone();
        if first.uptime <= JUST_STARTED {
            counted.uptime = Duration::ZERO;
            let zeros = first.served.keys().map(|site| (site.clone(), Traffic::default()));
            counted.served = Arc::new(zeros.collect());
        }
        Self { heard: now, latest: first.clone(), counted, past_run, rates: BTreeMap::new() }
    }

    /// Returns the traffic since the last count, spread out and shifted one period later. If it
    /// were counted at a single instant, two reports in one window would look like a crowd. If it
    /// were counted at its true time, the last second would always be empty.
    fn count(&mut self, now: Time) -> Vec<TrafficSample> {
        let span = self.latest.uptime.saturating_sub(self.counted.uptime);
        if span < MIN_SPAN {
            return Vec::new();
        }
        let before = std::mem::replace(&mut self.counted, self.latest.clone());
        let samples = if span <= MAX_SPAN {
            samples_between(&before.served, &self.latest.served, now + PERIOD - span, now + PERIOD)
        } else {
            Vec::new()
        };
        let rate = |sample: &TrafficSample| sample.traffic.requests as f64 / span.as_secs_f64();
        self.rates = samples.iter().map(|sample| (sample.site.clone(), rate(sample))).collect();
        samples
    }
}

fn samples_between(
    before: &TrafficBySite,
    after: &TrafficBySite,
    from: Time,
    until: Time,
) -> Vec<TrafficSample> {
    let samples = after.iter().filter_map(|(site, total)| {
        let traffic = total.since(*before.get(site)?);
        (traffic != Traffic::default()).then(|| TrafficSample {
            site: site.clone(),
            traffic,
            from,
            until,
        })
    });
    samples.collect()
}

fn subscribers(roster: &Roster) -> BTreeSet<NodeId> {
    roster.with(Role::Dns).chain(roster.with(Role::Monitor)).cloned().collect()
}

/// Sends this node's reports, and keeps the latest from each node.
pub(crate) struct Reports {
    me: NodeId,
    run: u64,
    started: Time,
    sequence: u64,
    /// This node's counters and when they were read, if it serves HTTP.
    own: Option<(Time, Arc<TrafficBySite>)>,
    pub(crate) queue: usize,
    pub(crate) overloaded: bool,
    pub(crate) releases: Arc<BTreeMap<SiteName, u64>>,
    unfit: Arc<BTreeMap<SiteName, UnfitReason>>,
    /// The DNS nodes and monitors. They act on reports, and so get every report.
    subscribers: BTreeSet<NodeId>,
    next_observer: usize,
    reporters: BTreeMap<NodeId, Reporter>,
    periods: Periodic,
}

impl Reports {
    pub(crate) fn new(now: Time, me: NodeId, run: u64, roster: &Roster) -> Self {
        Self {
            me,
            run,
            started: now,
            sequence: 0,
            own: None,
            queue: 0,
            overloaded: false,
            releases: Arc::default(),
            unfit: Arc::default(),
            subscribers: subscribers(roster),
            // Otherwise nodes that started together would all report to the same few nodes at once.
            next_observer: run as usize,
            reporters: BTreeMap::new(),
            periods: Periodic::new(now, PERIOD),
        }
    }

    pub(crate) fn set_roster(&mut self, roster: &Roster) {
        self.subscribers = subscribers(roster);
        self.reporters.retain(|node, _| roster.nodes.contains_key(node));
    }

    /// When `node` last reported, if it then said that it is about to stop serving `site`.
    pub(crate) fn leaving(&self, node: &NodeId, site: &SiteName) -> Option<Time> {
        let Reporter { latest, heard, .. } = self.reporters.get(node)?;
        (latest.unfit.get(site) == Some(&UnfitReason::Leaving)).then_some(*heard)
    }

    /// When `node` last reported, if it then said that it can serve `site`.
    pub(crate) fn serving(&self, node: &NodeId, site: &SiteName) -> Option<Time> {
        let Reporter { latest, heard, .. } = self.reporters.get(node)?;
        (latest.served.contains_key(site) && !latest.unfit.contains_key(site)).then_some(*heard)
    }

    /// When `node` last reported, if it then said that it has no valid certificate for `site`.
    pub(crate) fn uncertified(&self, node: &NodeId, site: &SiteName) -> Option<Time> {
        let Reporter { latest, heard, .. } = self.reporters.get(node)?;
        (latest.unfit.get(site) == Some(&UnfitReason::Certificate)).then_some(*heard)
    }

    /// Whether `node` last said that it serves the release with this record `stamp`, or a later
    /// release.
    pub(crate) fn has_release(&self, node: &NodeId, site: &SiteName, stamp: u64) -> bool {
        self.reporters.get(node).and_then(|reporter| reporter.latest.releases.get(site))
            >= Some(&stamp)
    }

    pub(crate) fn unfit_sites(
        &self,
        node: &NodeId,
    ) -> impl Iterator<Item = (&SiteName, &UnfitReason)> {
        self.reporters.get(node).into_iter().flat_map(|reporter| &*reporter.latest.unfit)
    }

    /// Sets the sites that this node cannot serve, and emits [`Event::Fitness`] for each change.
    pub(crate) fn set_unfit(&mut self, unfit: BTreeMap<SiteName, UnfitReason>, out: &mut Outbox) {
        let sites: BTreeSet<_> = self.unfit.keys().chain(unfit.keys()).collect();
        for site in sites.into_iter().filter(|&site| self.unfit.get(site) != unfit.get(site)) {
            out.emit(Event::Fitness { site: site.clone(), unfit: unfit.get(site).copied() });
        }
        self.unfit = Arc::new(unfit);
    }

    /// Whether `node` last said that it has been Heavy or out of CPU for some time.
    pub(crate) fn is_overloaded(&self, node: &NodeId) -> bool {
        self.reporters.get(node).is_some_and(|reporter| reporter.latest.overloaded)
    }

    /// The queue length that `node` last reported.
    pub(crate) fn queue_of(&self, node: &NodeId) -> usize {
        self.reporters.get(node).map_or(0, |reporter| reporter.latest.queue)
    }

    /// The requests a second that `node` last reported for `site`.
    pub(crate) fn rate(&self, node: &NodeId, site: &SiteName) -> f64 {
        self.reporters
            .get(node)
            .and_then(|reporter| reporter.rates.get(site))
            .map_or(0.0, |rate| *rate)
    }

    /// The requests a second that `node` last reported, over all sites.
    pub(crate) fn total_rate(&self, node: &NodeId, roster: &Roster) -> f64 {
        roster.sites.keys().map(|site| self.rate(node, site)).sum()
    }

    /// Takes a reading of this node's own counters.
    pub(crate) fn handle_own_traffic<'a>(
        &mut self,
        now: Time,
        served: TrafficBySite,
        nodes: impl Iterator<Item = &'a NodeId>,
        out: &mut Outbox,
    ) -> ReportUpdate {
        let served = Arc::new(served);
        let (read, before) = self.own.replace((now, served.clone())).unwrap_or_default();
        let sites_changed = !before.keys().eq(served.keys());
        if sites_changed {
            self.report_to(now, nodes, out);
        }
        ReportUpdate { samples: samples_between(&before, &served, read, now), sites_changed }
    }

    pub(crate) fn handle_report(
        &mut self,
        now: Time,
        from: &NodeId,
        report: Report,
    ) -> ReportUpdate {
        let known = self.reporters.get(from);
        if known.is_some_and(|known| {
            (known.past_run == Some(report.run) && now - known.heard < 2 * PERIOD)
                || (known.latest.run == report.run && known.latest.sequence >= report.sequence)
        }) {
            return ReportUpdate::default();
        }
        let sites_changed = known.is_none_or(|Reporter { latest, .. }| {
            !latest.served.keys().eq(report.served.keys())
                || latest.unfit != report.unfit
                || latest.releases != report.releases
        });
        let mut reporter = match self.reporters.remove(from) {
            Some(known) if known.latest.run == report.run => known,
            other => Reporter::new(now, &report, other.map(|known| known.latest.run)),
        };
        (reporter.heard, reporter.latest) = (now, report);
        let samples = reporter.count(now);
        self.reporters.insert(from.clone(), reporter);
        ReportUpdate { samples, sites_changed }
    }

    /// Sends a report to `nodes` now, for example to a node that has just come up.
    pub(crate) fn report_to<'a>(
        &mut self,
        now: Time,
        nodes: impl IntoIterator<Item = &'a NodeId>,
        out: &mut Outbox,
    ) {
        let Some((read, served)) = self.own.clone() else { return };
        self.sequence += 1;
        let (run, sequence, uptime) = (self.run, self.sequence, read - self.started);
        let (queue, overloaded, unfit) = (self.queue, self.overloaded, self.unfit.clone());
        let releases = self.releases.clone();
        let report = Report { run, sequence, uptime, served, queue, overloaded, unfit, releases };
        nodes.into_iter().for_each(|node| out.send(node, Message::Report(report.clone())));
        // This only updates this node's own entry and rates. The traffic was counted when it was
        // read.
        self.handle_report(now, &self.me.clone(), report);
    }

    pub(crate) fn handle_timeout<'a>(
        &mut self,
        now: Time,
        nodes: impl Iterator<Item = &'a NodeId>,
        out: &mut Outbox,
    ) {
        if !self.periods.tick(now) {
            return;
        }
        let (mut receivers, others): (Vec<_>, Vec<_>) =
            nodes.partition(|node| self.subscribers.contains(*node));
        let first = self.next_observer % others.len().max(1);
        receivers.extend(others[first..].iter().chain(&others[..first]).take(OBSERVERS_PER_PERIOD));
        self.next_observer = first + OBSERVERS_PER_PERIOD;
        self.report_to(now, receivers, out);
    }

    pub(crate) fn poll_timeout(&self) -> Time {
        self.periods.next()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::at;

    fn report((run, second, requests): (u64, u64, u64)) -> Report {
        let served = [("site".parse().unwrap(), Traffic { requests, bytes: 0 })];
        let (uptime, served) = (Duration::from_secs(second), Arc::new(served.into()));
        let (queue, overloaded, unfit) = Default::default();
        let releases = Arc::default();
        Report { run, sequence: second, uptime, served, queue, overloaded, unfit, releases }
    }

    /// Receives reports of (run, uptime in seconds, total requests), and returns the requests that
    /// each added.
    fn counted(reports: &[(u64, u64, u64)]) -> Vec<u64> {
        let mut receiver = Reports::new(at(0), "me".parse().unwrap(), 0, &Roster::default());
        let receive = |&sent| {
            let update = receiver.handle_report(at(900_000), &"a".parse().unwrap(), report(sent));
            update.samples.iter().map(|sample| sample.traffic.requests).sum()
        };
        reports.iter().map(receive).collect()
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
    fn a_restart_hides_no_traffic_and_a_late_report_from_before_it_adds_none() {
        let reports = [(9, 600, 5000), (2, 1, 300), (9, 601, 5100), (2, 2, 700)];
        assert_eq!(counted(&reports), [0, 300, 0, 400]);
    }

    #[test]
    fn a_late_report_from_an_unknown_run_does_not_silence_the_current_run() {
        let mut receiver = Reports::new(at(0), "me".parse().unwrap(), 0, &Roster::default());
        let (node, site) = ("a".parse().unwrap(), "site".parse().unwrap());
        for (second, run) in [(1, 2), (1, 9), (2, 2), (3, 2), (4, 2)] {
            receiver.handle_report(at(second * 1000), &node, report((run, second, 0)));
        }
        assert_eq!(receiver.serving(&node, &site), Some(at(4000)));
    }
}
