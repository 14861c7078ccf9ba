//! What a site's leader does with the nodes' readings.

use std::collections::BTreeMap;
use std::time::Duration;

use super::adaptive_limit::{AdaptiveLimit, Sample};
use super::parts::Parts;
use super::usage::Usage;
use crate::names::NodeId;
use crate::protocol::admission::{Decision, OriginReading, Reading, RoomState, Timestamp};
use crate::time::Time;
use crate::waiting_room::{Distribution, Pace, PaceSample, SOON};

/// A silent node's part of the line still counts for this long. By then those at the front have
/// come back to other nodes.
const READING_LIFETIME: Duration = Duration::from_secs(2);
/// When the room opens, it takes this long for the first tickets to come back and be counted.
const FIRST_COUNT: Duration = Duration::from_secs(2);
/// For this long after the room opens, the pace is too uncertain to estimate a wait from.
const FIRST_PACE: Duration = Duration::from_secs(15);
/// A new leader keeps the line where it was for this long, while the readings find their way to it.
const TAKEOVER: Duration = Duration::from_millis(800);
/// The room closes when nobody has waited for this long.
const CLOSE_AFTER: Duration = Duration::from_secs(10);
/// The leader stops, and the limit returns to its ceiling, when the origin was calm for this long.
const STOP_AFTER: Duration = Duration::from_mins(1);

/// The time that a new leader's first reading covers.
const FIRST_SPAN: Duration = Duration::from_millis(200);

/// A site's `origin_limit.in_flight` and `origin_limit.adaptive`.
#[derive(Clone, Copy)]
pub(super) struct Ceiling {
    pub(super) in_flight: u32,
    pub(super) is_adaptive: bool,
}

pub(super) struct Leader {
    began: Time,
    last_decision: Time,
    last_pressure: Time,
    last_wait: Time,
    opened: Option<Time>,
    latest: BTreeMap<NodeId, (Time, Reading)>,
    /// The counts in the readings since the last decision.
    counts: Counts,
    limit: AdaptiveLimit,
    parts: Parts,
    pace: Pace,
    usage: Usage,
    room: RoomState,
}

#[derive(Default)]
struct Counts {
    successes: u32,
    failures: u32,
    session_requests: u32,
    admissions: u32,
    returns_to_form: u32,
    waits: u32,
    /// Of the origin's time.
    milliseconds: u32,
}

impl Leader {
    /// Goes on from the `last` leader's decision, if there was one.
    pub(super) fn new(now: Time, ceiling: Ceiling, last: Option<&Decision>) -> Self {
        let (capacity, work) = last.map_or((0, 0), |last| (last.capacity, last.session_work));
        let limit = last.map_or(ceiling.in_flight, |last| last.limit);
        Self {
            began: now,
            last_decision: now - FIRST_SPAN,
            last_pressure: now,
            last_wait: now,
            opened: None,
            latest: BTreeMap::new(),
            counts: Counts::default(),
            limit: AdaptiveLimit::new(ceiling.in_flight, limit),
            parts: Parts::default(),
            pace: Pace::new(f64::from(capacity) / 60.0, f64::from(work) / 100.0),
            usage: Usage::default(),
            room: last.map(|last| last.room.clone()).unwrap_or_default(),
        }
    }

    pub(super) fn handle_reading(&mut self, now: Time, from: &NodeId, reading: Reading) {
        let Counts {
            successes,
            failures,
            session_requests,
            admissions,
            returns_to_form,
            waits,
            milliseconds,
        } = &mut self.counts;
        for (sum, count) in [
            (successes, reading.origin.successes),
            (failures, reading.origin.failures),
            (session_requests, reading.origin.session_requests),
            (admissions, reading.line.admissions),
            (returns_to_form, reading.line.returns_to_form),
            (waits, reading.line.waits),
            (milliseconds, reading.origin.time_by_rank.into_iter().fold(0, u32::saturating_add)),
        ] {
            *sum = sum.saturating_add(count);
        }
        self.usage.add(&reading.origin);
        self.latest.insert(from.clone(), (now, reading));
    }

    /// Returns the decision, and each node's part of the limit if that is below the ceiling.
    pub(super) fn decide(
        &mut self,
        now: Time,
        clock: Timestamp,
        ceiling: Ceiling,
    ) -> (Decision, Option<BTreeMap<NodeId, u32>>) {
        let span = now - std::mem::replace(&mut self.last_decision, now);
        let counts = std::mem::take(&mut self.counts);
        self.latest.retain(|_, (heard, _)| now - *heard < READING_LIFETIME);
        let sample = Sample {
            span,
            successes: counts.successes,
            failures: counts.failures,
            peak: self.sum(|origin| origin.peak),
            is_saturated: self.sum(|origin| origin.is_saturated.into()) > 0,
        };
        if ceiling.in_flight != self.limit.ceiling() || !ceiling.is_adaptive {
            self.limit = AdaptiveLimit::new(ceiling.in_flight, ceiling.in_flight);
        } else {
            self.limit.handle_sample(sample);
        }
        self.pace.handle_sample(PaceSample {
            span,
            is_saturated: sample.is_saturated,
            has_line: self.room.has_line,
            successes: counts.successes,
            answer_time: Duration::from_millis(counts.milliseconds.into()),
            peak: sample.peak,
            waiting_at_origin: sample.peak.saturating_sub(self.limit.knee()),
            session_requests: counts.session_requests,
            admissions: counts.admissions,
            returns_to_form: counts.returns_to_form,
            waiting_passes: self.sum(|origin| origin.waiting_passes),
            waiting_called: self.sum(|origin| origin.waiting_called),
        });
        self.usage.fade(span);
        if now - self.last_pressure > CLOSE_AFTER {
            self.usage = Usage::default();
        }
        if !self.room.is_open || now - self.began >= TAKEOVER || self.opened.is_some() {
            self.call_line(now, clock, counts.waits > 0);
        }
        if sample.is_under_pressure() || self.room.is_open {
            self.last_pressure = now;
        }

        let limit = self.limit.limit();
        let readings = self.latest.iter().map(|(node, (_, reading))| (node, &reading.origin));
        let parts = (limit < ceiling.in_flight).then(|| self.parts.divide(limit, readings));
        let decision = Decision {
            clock,
            is_last: now - self.last_pressure >= STOP_AFTER,
            limit: self.limit.steady_limit(),
            part: None,
            is_saturated: sample.is_saturated,
            room: self.room.clone(),
            capacity: (self.pace.capacity() * 60.0) as u32,
            session_work: (self.pace.session_work() * 100.0) as u32,
            usage_by_rank: self.usage.by_rank(),
            usage_by_address: self.usage.by_address(),
        };
        (decision, parts)
    }

    /// Calls the first of those who are about to come back. This depends on no earlier call, so
    /// neither a visitor who has left nor a change of leader can hold up the line.
    fn call_line(&mut self, now: Time, clock: Timestamp, has_waits: bool) {
        let buckets = || self.latest.values().flat_map(|(_, reading)| &reading.line.buckets);
        let line = Distribution::of(buckets(), |bucket| bucket.visitors);
        let due = Distribution::of(buckets(), |bucket| bucket.due);
        if has_waits || line.total() > 0 {
            self.last_wait = now;
            if !self.room.is_open {
                (self.room.is_open, self.opened) = (true, Some(now));
                self.room.called_until = clock - FIRST_COUNT;
            }
        }
        let called = self.pace.next_call().saturating_mul(SOON.as_secs() as u32);
        let is_counting = self.opened.is_some_and(|opened| now - opened < FIRST_COUNT);
        self.room = RoomState {
            is_open: self.room.is_open && now - self.last_wait < CLOSE_AFTER,
            has_line: is_counting || line.total() > called,
            called_until: due.end_of_first(called).unwrap_or(self.room.called_until),
            positions: line.positions(),
            is_new: self.opened.is_some_and(|opened| now - opened < FIRST_PACE),
            pace: (self.pace.admission_rate() * 3600.0) as u32,
        };
    }

    fn sum(&self, count: impl Fn(&OriginReading) -> u32) -> u32 {
        self.latest.values().map(|(_, it)| count(&it.origin)).fold(0, u32::saturating_add)
    }
}
