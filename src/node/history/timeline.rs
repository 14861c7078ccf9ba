//! One site's recent past at one node: its traffic step by step, and its diversions.

use std::collections::VecDeque;
use std::time::Duration;

use floodway_overlay::protocol::divert::{DivertReason, SiteState};
use tokio::time::Instant;

use super::{rounded, seconds};
use crate::status::stats::{Counts, Diversion, STEP};

/// Ten minutes.
const STEPS: usize = 300;
const DIVERSIONS: usize = 10;

struct Episode {
    reason: DivertReason,
    began: Instant,
    is_older: bool,
    ended: Option<Instant>,
    peak: f64,
}

struct Step {
    /// Over the whole pool.
    rate: f64,
    own: Counts,
}

/// Everything in it is kept newest first.
#[derive(Default)]
pub(super) struct Timeline {
    steps: VecDeque<Step>,
    episodes: VecDeque<Episode>,
    /// The rates seen in the present step.
    rates: Vec<f64>,
    /// The totals of this node's proxy and of its watched log, at the end of the last step.
    served: Counts,
    logged: Counts,
}

impl Timeline {
    pub(super) fn sample(&mut self, now: Instant, state: &SiteState, rate: f64) {
        let is_older = self.steps.is_empty() && self.rates.is_empty();
        self.rates.push(rate);
        let reason = match state {
            SiteState::Diverted(reason) if *reason != DivertReason::UNMONITORED => Some(reason),
            _ => None,
        };
        match (self.episodes.front_mut().filter(|episode| episode.ended.is_none()), reason) {
            (Some(episode), Some(_)) => episode.peak = episode.peak.max(rate),
            (Some(episode), None) => episode.ended = Some(now),
            (None, Some(reason)) => {
                let reason = reason.clone();
                self.episodes.truncate(DIVERSIONS - 1);
                self.episodes.push_front(Episode {
                    reason,
                    began: now,
                    is_older,
                    ended: None,
                    peak: rate,
                });
            }
            (None, None) => {}
        }
    }

    /// Keeps the proxy's last totals, since the proxy goes on from them if the site comes back.
    pub(super) fn clear(&mut self) {
        *self = Self { served: self.served, ..Self::default() };
    }

    /// False for a site that has left the pool file, since that is no longer sampled.
    pub(super) fn is_in_a_step(&self) -> bool {
        !self.rates.is_empty()
    }

    /// Takes this node's totals. `served` is `None` while it does not serve the site.
    pub(super) fn end_step(&mut self, served: Option<Counts>, logged: Counts) {
        let rate = self.rates.iter().sum::<f64>() / self.rates.len().max(1) as f64;
        self.rates.clear();
        let mut own = self.logged.advance_to(logged);
        own += served.map(|totals| self.served.advance_to(totals)).unwrap_or_default();
        self.steps.truncate(STEPS - 1);
        self.steps.push_front(Step { rate, own });
    }

    /// The whole pool's requests a second.
    pub(super) fn rates(&self) -> Vec<f64> {
        self.steps.iter().map(|step| rounded(step.rate)).collect()
    }

    pub(super) fn origin_requests(&self) -> Vec<u64> {
        self.steps.iter().map(|step| step.own.origin).collect()
    }

    /// Arrivals of the newest step are left out. A request then counts as unanswered only after it
    /// has waited for a whole step.
    pub(super) fn counts_within(&self, span: Duration) -> Counts {
        let mut sum = Counts::default();
        let steps = self.steps.iter().take(span.div_duration_f64(STEP) as usize);
        steps.for_each(|step| sum += step.own);
        sum.arrived -= self.steps.front().map_or(0, |newest| newest.own.arrived).min(sum.arrived);
        sum
    }

    pub(super) fn diversions(&self, now: Instant) -> Vec<Diversion> {
        let describe = |episode: &Episode| Diversion {
            reason: episode.reason.name.to_string(),
            detail: episode.reason.detail.clone(),
            began: seconds(now - episode.began),
            is_older: episode.is_older,
            ended: episode.ended.map(|ended| seconds(now - ended)),
            peak: rounded(episode.peak),
        };
        self.episodes.iter().map(describe).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::status::stats::{MINUTE, RECENT};

    /// A sample each second: diverted (`d`), diverted for want of a monitor (`u`), or direct.
    fn diversions(states: &str) -> Vec<(f64, Option<f64>, f64, bool)> {
        let (mut timeline, mut now) = (Timeline::default(), Instant::now());
        for (rate, state) in (0..).zip(states.chars()) {
            now += Duration::from_secs(1);
            let state = match state {
                'd' => SiteState::Diverted(DivertReason::RATE),
                'u' => SiteState::Diverted(DivertReason::UNMONITORED),
                _ => SiteState::Direct,
            };
            timeline.sample(now, &state, rate.into());
        }
        timeline
            .diversions(now)
            .iter()
            .map(|it| (it.began, it.ended, it.peak, it.is_older))
            .collect()
    }

    #[test]
    fn diversions_are_told_newest_first_with_their_times_and_peaks() {
        assert_eq!(diversions("dd..ddd"), [(2.0, None, 6.0, false), (6.0, Some(4.0), 1.0, true)]);
        assert_eq!(diversions("uuu"), []);
        assert_eq!(diversions(&".d".repeat(100)).len(), DIVERSIONS);
    }

    #[test]
    fn an_hour_leaves_its_last_ten_minutes() {
        let (mut timeline, mut totals) = (Timeline::default(), Counts::default());
        for step in 1..=1800_u32 {
            for rate in [0, 2 * step] {
                timeline.sample(Instant::now(), &SiteState::Direct, rate.into());
            }
            totals += Counts { requests: 10, origin: step.into(), ..Counts::default() };
            timeline.end_step(Some(totals), Counts::default());
        }
        assert_eq!(timeline.rates(), Vec::from_iter((1501..=1800).rev().map(f64::from)));
        assert_eq!(timeline.origin_requests(), Vec::from_iter((1501..=1800).rev()));
        assert_eq!(timeline.counts_within(MINUTE).requests, 300);

        timeline.clear();
        totals.requests += 7;
        timeline.end_step(Some(totals), Counts::default());
        assert_eq!((timeline.rates().len(), timeline.counts_within(MINUTE).requests), (1, 7));
    }

    #[test]
    fn a_burst_that_has_only_just_arrived_is_not_yet_unanswered() {
        let (mut timeline, burst) =
            (Timeline::default(), Counts { arrived: 50, ..Counts::default() });
        let arrived = [(); 2].map(|()| {
            timeline.end_step(Some(burst), Counts::default());
            timeline.counts_within(RECENT).arrived
        });
        assert_eq!(arrived, [0, 50]);
    }
}
