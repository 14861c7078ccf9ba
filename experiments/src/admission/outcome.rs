//! How a crowd has fared.

use std::time::Duration;

use crate::statistics::{correlation, percentile_ms};

/// Times are counted from the start of the crowd.
#[derive(Clone, Debug, Default)]
pub(super) struct Visit {
    pub(super) came: Duration,
    pub(super) entered: Option<Duration>,
    pub(super) finished: Option<Duration>,
    /// After entering, it met an error, a time-out or the waiting room.
    pub(super) was_interrupted: bool,
    pub(super) was_shown_room: bool,
    /// For each page after the first.
    pub(super) page_times: Vec<Duration>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Outcome {
    /// The share of visitors who got to the end.
    pub(super) finished: f64,
    /// Finished sessions a second, as a share of what the origin can do.
    pub(super) goodput: f64,
    /// The share of those who entered.
    pub(super) interrupted: f64,
    pub(super) shown_room: f64,
    /// In seconds.
    pub(super) page_p90: f64,
    /// The correlation of arrival with entry. First come, first served gives 1.
    pub(super) order: f64,
}

impl Outcome {
    /// `capacity` is in sessions a second. Goodput is measured until nine in ten visitors are
    /// through, or else over the whole `span`.
    pub(super) fn of(visits: &[Visit], capacity: f64, span: Duration) -> Self {
        let mut ends = Vec::from_iter(visits.iter().filter_map(|visit| visit.finished));
        ends.sort_unstable();
        let most = (visits.len() * 9 / 10).max(1);
        let (count, time) = ends.get(most - 1).map_or((ends.len(), span), |&end| (most, end));
        let times = visits.iter().filter_map(|it| Some((it.came, it.entered?)));
        let times = Vec::from_iter(times.map(|(a, b)| (a.as_secs_f64(), b.as_secs_f64())));
        let share = |test: fn(&&Visit) -> bool, of: usize| {
            visits.iter().filter(test).count() as f64 / of.max(1) as f64
        };
        let pages = Vec::from_iter(visits.iter().flat_map(|visit| &visit.page_times).copied());
        Self {
            finished: share(|visit| visit.finished.is_some(), visits.len()),
            goodput: count as f64 / time.as_secs_f64() / capacity,
            interrupted: share(|visit| visit.was_interrupted, times.len()),
            shown_room: share(|visit| visit.was_shown_room, visits.len()),
            page_p90: percentile_ms(&pages, 90) / 1000.0,
            order: correlation(&times),
        }
    }
}
