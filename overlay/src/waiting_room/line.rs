//! Counts the visitors in line by their time of arrival, in memory that does not grow with them.
//!
//! A visitor who comes back is counted until they are next due, and then drops out. So those who
//! have left, and those who went on to another node, need no message. The buckets are narrow near
//! the front of the line, where the order matters now, and widen with the distance from it.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::protocol::admission::{Bucket, Timestamp};
use crate::time::Time;

/// Due times are rounded up to this. On average that covers a visitor's round trip.
const SLOT: Duration = Duration::from_millis(250);
/// See [`Bucket::due`]. The whole front of the line comes back in this time.
pub(crate) const SOON: Duration = Duration::from_secs(2);
/// The narrowest bucket is about a millisecond.
const MIN_SCALE: u32 = 10;
/// A bucket is about an eighth as wide as its distance from the front.
const PRECISION_BITS: u32 = 3;
/// How many buckets of a slot that is due are reported as they were counted.
const KEPT_NARROW: usize = 8;
/// How many points describe the line to the nodes.
const POSITIONS: u32 = 16;

/// A bucket's start and scale.
type Span = (Timestamp, u8);

/// One node's counts, by the slot in which they expire.
#[derive(Default)]
pub(super) struct LineCounts(BTreeMap<u64, BTreeMap<Span, u32>>);

impl LineCounts {
    pub(super) fn add(&mut self, arrived: Timestamp, until: Time, front: Timestamp) {
        let slot = self.0.entry(until.slot(SLOT)).or_default();
        let count = slot.entry(span_of(arrived, front)).or_default();
        *count = count.saturating_add(1);
    }

    pub(super) fn buckets(&mut self, now: Time, front: Timestamp) -> Vec<Bucket> {
        self.0 = self.0.split_off(&now.slot(SLOT));
        let mut buckets = BTreeMap::new();
        for (&slot, counts) in &self.0 {
            let is_soon = slot < (now + SOON).slot(SLOT);
            for (index, (&span, &count)) in counts.iter().enumerate() {
                // The front may have moved away since, which would leave many narrow buckets. The
                // first that are due stay narrow, since the front is about to return to them.
                let (start, scale) = match is_soon && index < KEPT_NARROW {
                    true => span,
                    false => std::cmp::max_by_key(span_of(span.0, front), span, |it| it.1),
                };
                let new = Bucket { start, scale, visitors: 0, due: 0 };
                let bucket = buckets.entry((start, scale)).or_insert(new);
                bucket.visitors = bucket.visitors.saturating_add(count);
                bucket.due = bucket.due.saturating_add(if is_soon { count } else { 0 });
            }
        }
        buckets.into_values().collect()
    }
}

fn span_of(arrived: Timestamp, front: Timestamp) -> Span {
    let distance = arrived.0.abs_diff(front.0).max(1);
    let scale = distance.ilog2().saturating_sub(PRECISION_BITS).max(MIN_SCALE);
    (Timestamp(arrived.0 >> scale << scale), scale as u8)
}

/// How many visitors arrived before each time, if they are spread evenly within each bucket.
pub(crate) struct Distribution(Vec<(Timestamp, f64)>);

impl Distribution {
    pub(crate) fn of<'a>(
        buckets: impl Iterator<Item = &'a Bucket>,
        count: impl Fn(&Bucket) -> u32,
    ) -> Self {
        let mut density_changes = BTreeMap::<u64, f64>::new();
        for bucket in buckets.filter(|bucket| count(bucket) > 0) {
            let width = 1 << bucket.scale.min(62);
            let density = f64::from(count(bucket)) / width as f64;
            *density_changes.entry(bucket.start.0).or_default() += density;
            *density_changes.entry(bucket.start.0.saturating_add(width)).or_default() -= density;
        }
        let (mut last, mut density, mut total) = (0, 0.0_f64, 0.0);
        let points = density_changes.into_iter().map(|(time, change)| {
            total += density.max(0.0) * (time - last) as f64;
            (last, density) = (time, density + change);
            (Timestamp(time), total)
        });
        Self(points.collect())
    }

    pub(crate) fn total(&self) -> u32 {
        self.0.last().map_or(0.0, |&(_, total)| total.round()) as u32
    }

    /// Like [`Self::time_of`], but to the end of the narrowest bucket. Visitors who arrived at the
    /// very same time could otherwise stop the line, since no time would divide them.
    pub(crate) fn end_of_first(&self, count: u32) -> Option<Timestamp> {
        let end = self.time_of(count)?.0.checked_next_multiple_of(1 << MIN_SCALE);
        end.map(Timestamp)
    }

    /// The time before which the first `count` visitors arrived, or all if there are fewer. `None`
    /// if there is nobody.
    fn time_of(&self, count: u32) -> Option<Timestamp> {
        let count = f64::from(count);
        // The margin is for rounding errors in the sums.
        let index = self.0.partition_point(|&(_, total)| total < count - 1e-6);
        let (Some(&(from, below)), Some(&(to, above))) =
            (self.0.get(index.wrapping_sub(1)), self.0.get(index))
        else {
            return self.0.get(index).or(self.0.last()).map(|&(time, _)| time);
        };
        Some(from + (to - from).mul_f64(((count - below) / (above - below)).clamp(0.0, 1.0)))
    }

    /// See [`RoomState::positions`](crate::protocol::admission::RoomState::positions). The points
    /// are closest together at the front.
    pub(crate) fn positions(&self) -> Vec<(Timestamp, u32)> {
        let total = u64::from(self.total());
        let count = |step: u32| total * u64::from(step.pow(3)) / u64::from(POSITIONS.pow(3));
        let mut counts = Vec::from_iter((0..=POSITIONS).map(|step| count(step) as u32));
        counts.dedup();
        counts.into_iter().filter_map(|count| Some((self.time_of(count)?, count))).collect()
    }
}

/// How many of the visitors in `positions` arrived before `arrived`.
pub(super) fn visitors_ahead(positions: &[(Timestamp, u32)], arrived: Timestamp) -> u32 {
    let index = positions.partition_point(|&(time, _)| time <= arrived);
    match (positions.get(index.wrapping_sub(1)), positions.get(index)) {
        (Some(&(from, below)), Some(&(to, above))) => {
            let fraction = (arrived - from).div_duration_f64(to - from);
            below.saturating_add((fraction * f64::from(above.saturating_sub(below))) as u32)
        }
        (last, _) => last.map_or(0, |&(_, count)| count),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::at;

    const FRONT: Timestamp = Timestamp(1_800_000_000_000_000);

    #[test]
    fn a_million_visitors_take_few_buckets_and_each_learns_about_its_place() {
        let (mut counts, gap) = (LineCounts::default(), Duration::from_micros(600));
        for visitor in 0..1_000_000 {
            counts.add(FRONT + gap * visitor, at(u64::from(visitor) % 30_000), FRONT);
        }
        assert!(counts.0.values().map(BTreeMap::len).sum::<usize>() < 15_000);
        let buckets = counts.buckets(at(0), FRONT);
        assert!(buckets.len() < 150, "{}", buckets.len());

        let positions = Distribution::of(buckets.iter(), |bucket| bucket.visitors).positions();
        assert_eq!(positions.last().unwrap().1, 1_000_000);
        for visitor in [50, 1000, 30_000, 700_000] {
            let ahead = visitors_ahead(&positions, FRONT + gap * visitor);
            assert!(ahead.abs_diff(visitor) <= 2 + visitor / 20, "{visitor} is told {ahead}");
        }
    }

    #[test]
    fn many_copies_of_one_ticket_do_not_stop_the_line() {
        let (mut counts, arrived) = (LineCounts::default(), FRONT + Duration::from_micros(900));
        (0..100).for_each(|_| counts.add(arrived, at(500), FRONT));
        let due = Distribution::of(counts.buckets(at(0), FRONT).iter(), |bucket| bucket.due);
        assert_eq!([0, 1].map(|called| Some(arrived) < due.end_of_first(called)), [false, true]);
    }

    #[test]
    fn a_visitor_who_does_not_come_back_drops_out() {
        let mut counts = LineCounts::default();
        counts.add(FRONT, at(2000), FRONT);
        let seen = [0, 1500, 2100, 2300].map(|now| {
            counts.buckets(at(now), FRONT).first().map(|bucket| (bucket.visitors, bucket.due))
        });
        assert_eq!(seen, [Some((1, 0)), Some((1, 1)), Some((1, 1)), None]);
    }
}
