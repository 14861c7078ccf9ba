//! Which release this node serves now, and which it will serve next.
//!
//! The cache gets the times in advance, and reads the clock for each request. So the moment of a
//! switch does not depend on when some task is woken.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::event::{Activation, Event, PublishAction};
use crate::names::SiteName;
use crate::outbox::Outbox;
use crate::protocol::{Fact, Record};
use crate::time::Time;

/// How long pages that are still open in a browser can get their assets from the previous release.
const FALLBACK_TIME: Duration = Duration::from_mins(10);

/// Each site's activations are in the order of both their times and their records. So if two
/// switches overlap, every node ends on the same release.
#[derive(Default)]
pub(super) struct Schedule(BTreeMap<SiteName, Vec<(Record, Activation)>>);

impl Schedule {
    /// Schedules the release of `record` for the time `from`. This node must have its files. `age`
    /// is how long the pool will have served it by then.
    pub(super) fn add(
        &mut self,
        now: Time,
        record: &Record,
        (from, age): (Time, Duration),
        out: &mut Outbox,
    ) {
        let Fact::Releases { site, releases } = &record.fact else { return };
        let entries = self.0.entry(site.clone()).or_default();
        let over = entries.iter().rposition(|(_, activation)| activation.from <= now).unwrap_or(0);
        entries.drain(..over);
        if entries
            .iter()
            .any(|(other, activation)| activation.from <= from && !record.replaces(other))
        {
            return;
        }
        entries.retain(|(other, activation)| activation.from < from || other.replaces(record));
        let fallback =
            releases.replaced.zip(FALLBACK_TIME.checked_sub(age).map(|left| from + left));
        entries.push((record.clone(), Activation { from, release: releases.current, fallback }));
        entries.sort_by_key(|(_, activation)| activation.from);
        let activations = entries.iter().map(|(_, activation)| *activation).collect();
        out.emit(Event::Publish(PublishAction::Schedule { site: site.clone(), activations }));
    }

    /// The record of the last release in the site's schedule.
    pub(super) fn last(&self, site: &SiteName) -> Option<&Record> {
        self.0.get(site)?.last().map(|(record, _)| record)
    }

    pub(super) fn stamps(&self) -> BTreeMap<SiteName, u64> {
        let stamp = |site: &SiteName| Some((site.clone(), self.last(site)?.version.stamp));
        self.0.keys().filter_map(stamp).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::content::ContentHash;
    use crate::protocol::Version;
    use crate::protocol::publish::{ReleaseMode, Releases};
    use crate::time::at;

    /// Adds activations by `(stamp, time)`, and returns the times of those that remain.
    fn times(switches: [(u64, u64); 2]) -> Vec<Time> {
        let (mut schedule, site) = (Schedule::default(), "a".parse::<SiteName>().unwrap());
        for (stamp, time) in switches {
            let releases =
                Releases::after(None, ContentHash::of(&[stamp as u8]), ReleaseMode::Usual);
            let version = Version { stamp, author: "n".parse().unwrap() };
            let record = Record { version, fact: Fact::Releases { site: site.clone(), releases } };
            schedule.add(at(0), &record, (at(time), Duration::ZERO), &mut Outbox::default());
        }
        schedule.0[&site].iter().map(|(_, activation)| activation.from).collect()
    }

    #[test]
    fn the_order_of_two_announcements_makes_no_difference() {
        for (one, other, left) in
            [((1, 10), (2, 20), vec![at(10), at(20)]), ((2, 10), (1, 20), vec![at(10)])]
        {
            assert_eq!([times([one, other]), times([other, one])], [left.clone(), left]);
        }
    }
}
