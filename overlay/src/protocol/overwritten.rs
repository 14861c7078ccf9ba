//! What a purge record says about the earlier records in its slot of the ring.
//!
//! A node that has missed some of those learns from it which sites they were for, and so keeps the
//! copies of all other sites. It is written as a target that is no valid path, which an older node
//! skips: ` overwritten 5 hard:a.example=133 soft:b.example=261`.

use std::collections::BTreeMap;

use super::purge::{Purge, PurgeMode, PurgeTarget};
use crate::names::SiteName;

const MARKER: &str = " overwritten ";

/// With more, the oldest is forgotten. This limits the size of a record.
const MAX_ENTRIES: usize = 32;

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Overwritten {
    /// Nothing is known of the purges with a lower number.
    known_from: u64,
    /// The number of the last purge of each site, in each mode.
    latest: BTreeMap<(SiteName, PurgeMode), u64>,
}

/// What a node must drop in place of the purges that it has missed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Missed {
    /// Purges of whole sites. There are none if nothing was missed.
    Sites(Vec<Purge>),
    Everything,
}

impl Overwritten {
    /// Splits the purge of the record with this `number` into its own targets, and what it says of
    /// earlier records. An older node's record says nothing.
    pub(crate) fn split(number: u64, recorded: &Purge) -> (Purge, Self) {
        let (mut purge, mut found) = (recorded.clone(), None);
        purge.targets.retain(|target| {
            let PurgeTarget::Path(path) = target else { return true };
            path.strip_prefix(MARKER).map(|text| found = Self::parse(text)).is_none()
        });
        (purge, found.unwrap_or(Self { known_from: number, latest: BTreeMap::new() }))
    }

    /// Returns `purge` as it is recorded in place of the purge `replaced`, which has this `number`.
    pub(crate) fn record(mut purge: Purge, number: u64, replaced: &Purge) -> Purge {
        let (_, Self { mut known_from, mut latest }) = Self::split(number, replaced);
        latest.insert((replaced.site.clone(), replaced.mode()), number);
        if let Some(&oldest) = latest.values().min().filter(|_| latest.len() > MAX_ENTRIES) {
            latest.retain(|_, number| *number > oldest);
            known_from = oldest.saturating_add(1);
        }
        let mut text = format!("{MARKER}{known_from}");
        for ((site, mode), number) in latest {
            let mode = if mode == PurgeMode::Soft { "soft" } else { "hard" };
            text += &format!(" {mode}:{site}={number}");
        }
        // The marker of a soft purge stays last.
        let at = purge.targets.len() - usize::from(purge.mode() == PurgeMode::Soft);
        purge.targets.insert(at, PurgeTarget::Path(text));
        purge
    }

    /// For a node that has none of this slot's purges from the number `first` on.
    pub(crate) fn missed_from(self, first: u64) -> Missed {
        if first < self.known_from {
            return Missed::Everything;
        }
        let missed = self.latest.into_iter().filter(|&(_, number)| number >= first);
        Missed::Sites(missed.map(|((site, mode), _)| Purge::whole_site(site, mode)).collect())
    }

    fn parse(text: &str) -> Option<Self> {
        let entry = |word: &str| {
            let (mode, rest) = word.split_once(':')?;
            let (site, number) = rest.split_once('=')?;
            let mode = if mode == "soft" { PurgeMode::Soft } else { PurgeMode::Hard };
            Some(((site.parse().ok()?, mode), number.parse().ok()?))
        };
        let mut words = text.split(' ');
        let known_from = words.next()?.parse().ok()?;
        Some(Self { known_from, latest: words.map(entry).collect::<Option<_>>()? })
    }
}

#[cfg(test)]
mod tests {
    use super::PurgeMode::{Hard, Soft};
    use super::*;

    fn whole(site: &str, mode: PurgeMode) -> Purge {
        Purge::whole_site(site.parse().unwrap(), mode)
    }

    /// The last record of a slot that has held these purges, and its number.
    fn slot(purges: impl IntoIterator<Item = Purge>) -> (u64, Purge) {
        let overwrite = |(number, held): (u64, Purge), (next, purge)| {
            (next, Overwritten::record(purge, number, &held))
        };
        (5..).step_by(128).zip(purges).reduce(overwrite).unwrap()
    }

    fn missed_from((number, record): &(u64, Purge), first: u64) -> Missed {
        Overwritten::split(*number, record).1.missed_from(first)
    }

    #[test]
    fn a_record_names_the_sites_and_modes_of_those_that_it_has_overwritten() {
        let last = slot([whole("a", Hard), whole("b", Soft), whole("b", Soft), whole("c", Soft)]);
        let text = " overwritten 5 hard:a=5 soft:b=261";
        assert_eq!(last.1.targets[1], PurgeTarget::Path(text.into()));
        assert_eq!(
            (last.1.mode(), Overwritten::split(last.0, &last.1).0),
            (Soft, whole("c", Soft))
        );

        assert_eq!(missed_from(&last, 5), Missed::Sites(vec![whole("a", Hard), whole("b", Soft)]));
        assert_eq!(missed_from(&last, 133), Missed::Sites(vec![whole("b", Soft)]));
        assert_eq!(missed_from(&last, 389), Missed::Sites(vec![]));
    }

    #[test]
    fn what_an_older_node_has_overwritten_may_have_been_for_any_site() {
        let older = (133, whole("a", Hard));
        let newer = (261, Overwritten::record(whole("b", Hard), older.0, &older.1));
        assert_eq!(
            [missed_from(&older, 5), missed_from(&newer, 5)],
            [const { Missed::Everything }; 2]
        );
        assert_eq!(missed_from(&older, 133), Missed::Sites(vec![]));
        assert_eq!(missed_from(&newer, 133), Missed::Sites(vec![whole("a", Hard)]));
    }

    #[test]
    fn a_record_forgets_the_oldest_of_too_many_sites() {
        let last = slot((0..MAX_ENTRIES + 2).map(|n| whole(&format!("site{n}"), Hard)));
        assert_eq!(missed_from(&last, 5), Missed::Everything);
        assert!(matches!(missed_from(&last, 133), Missed::Sites(all) if all.len() == MAX_ENTRIES));
    }
}
