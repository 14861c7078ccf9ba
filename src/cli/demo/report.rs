//! The figures of all the runs, counted from what the visitors and the origin saw.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use serde::Serialize;

use super::crowd::visitor::{Failure, Outcome, Visit};
use super::pool::dns_watch::DnsChange;
use super::pool::layout::{Layout, PROXIES, SHIELD, TTL};

/// What `--json` prints. A figure is null where there was nothing to measure.
#[derive(Serialize)]
pub(crate) struct Report {
    pub(crate) without: Figures,
    pub(crate) with: PoolFigures,
    pub(crate) sign_in: SignIn,
}

/// The second act.
#[derive(Serialize)]
pub(crate) struct SignIn {
    pub(crate) without: SessionFigures,
    pub(crate) with: SessionFigures,
}

#[derive(Serialize)]
pub(crate) struct SessionFigures {
    pub(crate) visitors: usize,
    pub(crate) finished: usize,
    /// Visitors who got an error, at any page.
    pub(crate) met_error: usize,
    /// Visitors who had signed in, and then got anything but their page.
    pub(crate) interrupted: usize,
    pub(crate) waited_in_line: usize,
    /// For the pages after signing in, reloads included.
    pub(crate) page_p90_ms: Option<f64>,
}

#[derive(Serialize)]
pub(crate) struct Figures {
    pub(crate) requests: usize,
    pub(crate) failed: usize,
    failures: BTreeMap<Failure, usize>,
    pub(crate) origin_requests: usize,
    /// The waits count only visitors who got their page, so that quick refusals do not lower them.
    pub(crate) p50_ms: Option<f64>,
    pub(crate) p99_ms: Option<f64>,
}

#[derive(Serialize)]
pub(crate) struct PoolFigures {
    #[serde(flatten)]
    pub(crate) figures: Figures,
    pub(crate) diverted_at_s: Option<f64>,
    pub(crate) released_at_s: Option<f64>,
    pub(crate) proxy_killed_at_s: Option<f64>,
    pub(crate) proxy_dropped_at_s: Option<f64>,
    /// Visitors who were served by an address other than their first.
    pub(crate) retried: usize,
    /// Each node's share of all requests.
    pub(crate) shares: BTreeMap<&'static str, f64>,
    ttl_s: u64,
    /// The requests that came a TTL or more after the diversion, and the shield's share of them.
    pub(crate) requests_after_ttl: usize,
    pub(crate) shield_share_after_ttl: Option<f64>,
}

/// When things happened in the run with the pool.
#[derive(Clone, Copy, Default)]
pub(crate) struct EventTimes {
    diverted: Option<Duration>,
    pub(crate) killed: Option<Duration>,
    dropped: Option<Duration>,
    returned_to_direct: Option<Duration>,
}

impl EventTimes {
    /// Keeps the first diversion and the last return to direct, so that flapping cannot make the
    /// figures look better.
    pub(crate) fn record(&mut self, at: Duration, change: DnsChange) {
        match change {
            DnsChange::Diverted => {
                (self.diverted, self.returned_to_direct) = (self.diverted.or(Some(at)), None)
            }
            DnsChange::Dropped => self.dropped = self.killed.and(Some(at)),
            DnsChange::ReturnedToDirect => self.returned_to_direct = Some(at),
        }
    }

    pub(crate) fn is_diverted(&self) -> bool {
        self.diverted.is_some() && self.returned_to_direct.is_none()
    }
}

impl Figures {
    pub(crate) fn of(visits: &[Visit], origin_requests: usize) -> Self {
        let (mut waits, mut failures) = (Vec::new(), BTreeMap::new());
        for visit in visits {
            match visit.outcome {
                Outcome::Served { .. } => waits.push(visit.waited),
                Outcome::Failed(failure) => *failures.entry(failure).or_default() += 1,
            }
        }
        waits.sort_unstable();
        Self {
            requests: visits.len(),
            failed: visits.len() - waits.len(),
            failures,
            origin_requests,
            p50_ms: percentile_ms(&waits, 50),
            p99_ms: percentile_ms(&waits, 99),
        }
    }
}

impl PoolFigures {
    pub(crate) fn of(
        visits: &[Visit],
        origin_requests: usize,
        times: EventTimes,
        layout: Layout,
    ) -> Self {
        let seconds = |at: Option<Duration>| at.map(|at| at.as_millis() as f64 / 1000.0);
        let is_late = |visit: &Visit| times.diverted.is_some_and(|at| visit.arrived >= at + TTL);
        let late: Vec<_> = visits.iter().copied().filter(is_late).collect();
        let retried =
            |visit: &&Visit| matches!(visit.outcome, Outcome::Served { retried: true, .. });
        let servers = [SHIELD].into_iter().chain(PROXIES);
        Self {
            figures: Figures::of(visits, origin_requests),
            diverted_at_s: seconds(times.diverted),
            released_at_s: seconds(times.returned_to_direct),
            proxy_killed_at_s: seconds(times.killed),
            proxy_dropped_at_s: seconds(times.dropped),
            retried: visits.iter().filter(retried).count(),
            shares: servers
                .filter_map(|node| Some((node.name, share(visits, layout.ip(node))?)))
                .collect(),
            ttl_s: TTL.as_secs(),
            requests_after_ttl: late.len(),
            shield_share_after_ttl: share(&late, layout.ip(SHIELD)),
        }
    }
}

/// The part of `visits` that `server` served, from 0 to 1.
pub(crate) fn share(visits: &[Visit], server: IpAddr) -> Option<f64> {
    let served = visits.iter().filter(|visit| visit.server() == Some(server)).count();
    (!visits.is_empty()).then(|| served as f64 / visits.len() as f64)
}

/// By nearest rank.
pub(crate) fn percentile_ms(sorted: &[Duration], percent: usize) -> Option<f64> {
    let rank = (sorted.len() * percent).div_ceil(100);
    Some(sorted.get(rank.checked_sub(1)?)?.as_micros() as f64 / 1000.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn visit(arrived_s: u64, waited_ms: u64, outcome: Outcome) -> Visit {
        let (arrived, waited) = (Duration::from_secs(arrived_s), Duration::from_millis(waited_ms));
        Visit { arrived, waited, outcome }
    }

    #[test]
    fn quick_refusals_do_not_shorten_the_waits() {
        let served = Outcome::Served { by: [127, 0, 0, 1].into(), retried: false };
        let mut visits: Vec<_> = (1..=200).rev().map(|waited| visit(0, waited, served)).collect();
        visits.extend([visit(0, 0, Outcome::Failed(Failure::ErrorStatus)); 800]);

        let figures = Figures::of(&visits, 0);
        assert_eq!((figures.requests, figures.failed), (1000, 800));
        assert_eq!((figures.p50_ms, figures.p99_ms), (Some(100.0), Some(198.0)));
        assert_eq!(Figures::of(&visits[200..], 0).p99_ms, None);
    }

    #[test]
    fn the_shields_late_share_counts_from_a_ttl_after_the_first_diversion() {
        let layout = Layout::find_free().unwrap();
        let by = |node| Outcome::Served { by: layout.ip(node), retried: false };
        let server = |second| if second <= 6 { SHIELD } else { PROXIES[0] };
        let visits: Vec<_> = (0..10).map(|second| visit(second, 1, by(server(second)))).collect();
        let mut times = EventTimes::default();
        times.record(Duration::from_secs(6) - TTL, DnsChange::Diverted);
        times.record(Duration::from_secs(6), DnsChange::ReturnedToDirect);
        times.record(Duration::from_secs(7), DnsChange::Diverted);

        let figures = PoolFigures::of(&visits, 0, times, layout);
        assert_eq!((figures.requests_after_ttl, figures.shield_share_after_ttl), (4, Some(0.25)));
        assert_eq!((figures.shares[SHIELD.name], figures.released_at_s), (0.7, None));
    }
}
