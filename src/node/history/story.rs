//! One site's recent past at one node: its traffic step by step, and its diversions.

use std::collections::VecDeque;
use std::ops::AddAssign;
use std::time::Duration;

use floodway_overlay::{Reason, SiteState};
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::{rounded, seconds};

pub(crate) const STEP: Duration = Duration::from_secs(2);
/// The spans over which counts are told.
pub(crate) const RECENT: Duration = Duration::from_secs(10);
pub(crate) const MINUTE: Duration = Duration::from_mins(1);
/// Ten minutes.
const STEPS: usize = 300;
const DIVERSIONS: usize = 10;

/// What one node did for a site.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Counts {
    /// Visitors' requests that came, and those that were answered or given up.
    pub(crate) arrived: u64,
    pub(crate) requests: u64,
    /// The answers that were a 5xx or cut short, and the node's other refusals.
    pub(crate) failed: u64,
    pub(crate) refused: u64,
    /// The requests that got 429, or whose visitor gave up.
    pub(crate) unserved: u64,
    /// Requests to the origin, and those of them that got a 5xx or no answer.
    pub(crate) origin: u64,
    pub(crate) origin_failed: u64,
    pub(crate) bytes: u64,
}

impl Counts {
    /// The share of visitors' requests that were served, and not by the origin.
    pub(crate) fn kept(self) -> Option<f64> {
        let served = [self.failed, self.refused, self.unserved]
            .into_iter()
            .fold(self.requests, u64::saturating_sub);
        let kept = served.saturating_sub(self.origin.saturating_sub(self.origin_failed));
        (self.requests > 0).then(|| kept as f64 / self.requests as f64)
    }

    /// Takes newer totals, and gives what they add.
    fn advance_to(&mut self, totals: Self) -> Self {
        totals.combine(std::mem::replace(self, totals), u64::saturating_sub)
    }

    fn combine(self, other: Self, with: fn(u64, u64) -> u64) -> Self {
        Self {
            arrived: with(self.arrived, other.arrived),
            requests: with(self.requests, other.requests),
            failed: with(self.failed, other.failed),
            refused: with(self.refused, other.refused),
            unserved: with(self.unserved, other.unserved),
            origin: with(self.origin, other.origin),
            origin_failed: with(self.origin_failed, other.origin_failed),
            bytes: with(self.bytes, other.bytes),
        }
    }
}

impl AddAssign for Counts {
    fn add_assign(&mut self, more: Self) {
        *self = self.combine(more, u64::saturating_add);
    }
}

/// Times are in seconds before now, so that no two clocks need agree.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Diversion {
    pub(crate) reason: String,
    pub(crate) detail: Option<String>,
    pub(crate) began: f64,
    /// It was under way when the node first looked, so it began earlier than that.
    pub(crate) is_older: bool,
    pub(crate) ended: Option<f64>,
    /// The most requests a second that the pool got meanwhile.
    pub(crate) peak: f64,
}

struct Episode {
    reason: Reason,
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
pub(super) struct Story {
    steps: VecDeque<Step>,
    episodes: VecDeque<Episode>,
    /// The rates seen in the present step.
    rates: Vec<f64>,
    /// The totals of this node's proxy and of its watched log, at the end of the last step.
    served: Counts,
    logged: Counts,
}

impl Story {
    pub(super) fn glance(&mut self, now: Instant, state: &SiteState, rate: f64) {
        let is_older = self.steps.is_empty() && self.rates.is_empty();
        self.rates.push(rate);
        let reason = match state {
            SiteState::Diverted(reason) if *reason != Reason::UNMONITORED => Some(reason),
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

    /// A proxy's totals outlast a site's removal, so the last that were seen must too.
    pub(super) fn clear(&mut self) {
        *self = Self { served: self.served, ..Self::default() };
    }

    /// Not so for a site that has left the pool file, which is no longer glanced at.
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

    /// Arrivals of the newest step are left out, so that those with no answer have waited a step.
    pub(super) fn counts_within(&self, span: Duration) -> Counts {
        let mut sum = Counts::default();
        let steps = self.steps.iter().take(span.div_duration_f64(STEP) as usize);
        steps.for_each(|step| sum += step.own);
        sum.arrived -= self.steps.front().map_or(0, |newest| newest.own.arrived).min(sum.arrived);
        sum
    }

    pub(super) fn diversions(&self, now: Instant) -> Vec<Diversion> {
        let tell = |episode: &Episode| Diversion {
            reason: episode.reason.name.to_string(),
            detail: episode.reason.detail.clone(),
            began: seconds(now - episode.began),
            is_older: episode.is_older,
            ended: episode.ended.map(|ended| seconds(now - ended)),
            peak: rounded(episode.peak),
        };
        self.episodes.iter().map(tell).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A glance a second: diverted (`d`), diverted for want of a monitor (`u`), or direct.
    fn diversions(states: &str) -> Vec<(f64, Option<f64>, f64, bool)> {
        let (mut story, mut now) = (Story::default(), Instant::now());
        for (rate, state) in (0..).zip(states.chars()) {
            now += Duration::from_secs(1);
            let state = match state {
                'd' => SiteState::Diverted(Reason::RATE),
                'u' => SiteState::Diverted(Reason::UNMONITORED),
                _ => SiteState::Direct,
            };
            story.glance(now, &state, rate.into());
        }
        story.diversions(now).iter().map(|it| (it.began, it.ended, it.peak, it.is_older)).collect()
    }

    #[test]
    fn diversions_are_told_newest_first_with_their_times_and_peaks() {
        assert_eq!(diversions("dd..ddd"), [(2.0, None, 6.0, false), (6.0, Some(4.0), 1.0, true)]);
        assert_eq!(diversions("uuu"), []);
        assert_eq!(diversions(&".d".repeat(100)).len(), DIVERSIONS);
    }

    #[test]
    fn an_hour_leaves_its_last_ten_minutes() {
        let (mut story, mut totals) = (Story::default(), Counts::default());
        for step in 1..=1800_u32 {
            for rate in [0, 2 * step] {
                story.glance(Instant::now(), &SiteState::Direct, rate.into());
            }
            totals += Counts { requests: 10, origin: step.into(), ..Counts::default() };
            story.end_step(Some(totals), Counts::default());
        }
        assert_eq!(story.rates(), Vec::from_iter((1501..=1800).rev().map(f64::from)));
        assert_eq!(story.origin_requests(), Vec::from_iter((1501..=1800).rev()));
        assert_eq!(story.counts_within(MINUTE).requests, 300);

        story.clear();
        totals.requests += 7;
        story.end_step(Some(totals), Counts::default());
        assert_eq!((story.rates().len(), story.counts_within(MINUTE).requests), (1, 7));
    }

    #[test]
    fn a_burst_that_has_only_just_arrived_is_not_yet_unanswered() {
        let (mut story, burst) = (Story::default(), Counts { arrived: 50, ..Counts::default() });
        let arrived = [(); 2].map(|()| {
            story.end_step(Some(burst), Counts::default());
            story.counts_within(RECENT).arrived
        });
        assert_eq!(arrived, [0, 50]);
    }

    #[test]
    fn only_a_request_that_was_served_counts_as_kept_from_the_origin() {
        let kept = |failed, refused, origin, origin_failed| {
            Counts { requests: 100, failed, refused, origin, origin_failed, ..Counts::default() }
                .kept()
        };
        assert_eq!(kept(0, 0, 10, 0), Some(0.9));
        assert_eq!(kept(90, 0, 10, 0), Some(0.0), "the queue for the origin is full");
        assert_eq!(kept(100, 0, 1, 1), Some(0.0), "all shared one failed fill");
        assert_eq!(kept(20, 5, 20, 20), Some(0.75), "copies cover for most");
        assert_eq!(Counts { requests: 4, unserved: 3, ..Counts::default() }.kept(), Some(0.25));
        assert_eq!(Counts::default().kept(), None);
    }
}
