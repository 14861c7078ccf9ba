//! Measures an origin and the queue in front of it, as one node sees them.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::Duration;

use super::{Priority, Rank};
use crate::protocol::admission::{OriginReading, Subscriber};
use crate::time::Time;

/// The time that a request is assumed to take, until the origin has answered some.
const FIRST_ESTIMATE: Duration = Duration::from_millis(100);
/// How many addresses are timed between two readings, and how many of them are reported.
const TIMED_ADDRESSES: usize = 64;
const REPORTED_ADDRESSES: usize = 4;

/// What a request's end says about the origin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OriginResult {
    Success,
    /// A 5xx status, or no answer.
    Failure,
    /// Nothing: the request was given up, or was refused for a reason of its own.
    Unknown,
}

pub(super) struct Meter {
    mean_time: Duration,
    /// Since when requests have been waiting without a break, and how many were sent since.
    standing: Option<(Time, u32)>,
    /// The requests at the origin: of the first three ranks, and others.
    in_flight: [u32; 2],
    last_reading: Time,
    /// For how long requests have waited since the last reading, not counting `standing`.
    waited: Duration,
    time_by_rank: [Duration; 5],
    time_by_address: BTreeMap<Subscriber, Duration>,
    reading: OriginReading,
}

impl Meter {
    pub(super) fn new(now: Time) -> Self {
        Self {
            mean_time: FIRST_ESTIMATE,
            standing: None,
            in_flight: [0; 2],
            last_reading: now,
            waited: Duration::ZERO,
            time_by_rank: Default::default(),
            time_by_address: BTreeMap::new(),
            reading: OriginReading::default(),
        }
    }

    pub(super) fn mean_time(&self) -> Duration {
        self.mean_time
    }

    pub(super) fn standing_for(&self, now: Time) -> Duration {
        self.standing.map_or(Duration::ZERO, |(since, _)| now - since)
    }

    /// The requests a second that were sent since the queue was last empty.
    pub(super) fn rate_while_standing(&self, now: Time) -> usize {
        let sent = self.standing.map_or(0, |(_, sent)| sent);
        (f64::from(sent) / self.standing_for(now).as_secs_f64()) as usize
    }

    pub(super) fn note_queue(&mut self, now: Time, has_requests: bool) {
        if has_requests {
            self.standing.get_or_insert((now, 0));
        } else if let Some((since, _)) = self.standing.take() {
            self.waited += now - since.max(self.last_reading);
        }
    }

    pub(super) fn note_start(&mut self, priority: Priority) {
        self.in_flight[usize::from(priority.rank() > Rank::Pass)] += 1;
        self.reading.peak = self.reading.peak.max(self.in_flight.iter().sum());
        let is_of_a_session = u32::from(priority.rank() == Rank::Pass);
        self.reading.session_requests =
            self.reading.session_requests.saturating_add(is_of_a_session);
        if let Some((_, sent)) = &mut self.standing {
            *sent = sent.saturating_add(1);
        }
    }

    pub(super) fn note_end(&mut self, priority: Priority, took: Duration, result: OriginResult) {
        self.in_flight[usize::from(priority.rank() > Rank::Pass)] -= 1;
        self.time_by_rank[priority.rank() as usize] += took;
        if let Some(from) = priority.subscriber()
            && (self.time_by_address.len() < TIMED_ADDRESSES
                || self.time_by_address.contains_key(&from))
        {
            *self.time_by_address.entry(from).or_default() += took;
        }
        let count = match result {
            OriginResult::Success => &mut self.reading.successes,
            OriginResult::Failure => &mut self.reading.failures,
            OriginResult::Unknown => return,
        };
        *count = count.saturating_add(1);
        self.mean_time = ((self.mean_time * 15 + took) / 16).max(Duration::from_micros(100));
    }

    /// `queued` is the waiting requests: of the first three ranks, and of the fourth.
    pub(super) fn take_reading(&mut self, now: Time, queued: [u32; 2]) -> OriginReading {
        let span = now - std::mem::replace(&mut self.last_reading, now);
        let waited = std::mem::take(&mut self.waited) + self.standing_for(now).min(span);
        let millis = |time: Duration| time.as_millis().try_into().unwrap_or(u32::MAX);
        let mut addresses = Vec::from_iter(std::mem::take(&mut self.time_by_address));
        addresses.sort_by_key(|&(_, time)| Reverse(time));
        addresses.truncate(REPORTED_ADDRESSES);
        let next = OriginReading { peak: self.in_flight.iter().sum(), ..OriginReading::default() };
        OriginReading {
            is_saturated: waited * 5 > span * 4,
            demand: [0, 1].map(|group| self.in_flight[group] + queued[group]),
            time_by_rank: std::mem::take(&mut self.time_by_rank).map(millis),
            time_by_address: addresses.into_iter().map(|(from, it)| (from, millis(it))).collect(),
            ..std::mem::replace(&mut self.reading, next)
        }
    }
}
