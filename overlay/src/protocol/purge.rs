//! What a purge names, and how far a node has got with all the purges in the pool.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::publish::SwitchId;
use crate::names::{NodeId, SiteName};

/// The ledger keeps each node's latest purges in a ring of this many slots. If a slot jumps ahead
/// by more than one lap, the node has missed a purge that no longer exists.
pub(crate) const PURGE_RING_SLOTS: u64 = 128;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Purge {
    pub site: SiteName,
    pub targets: Vec<PurgeTarget>,
}

/// Selects copies of a site, under any of its names and either scheme. Paths include their query.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PurgeTarget {
    Path(String),
    Prefix(String),
    Tag(String),
    /// All copies of a path, except those that the refresh `by` has fetched.
    Refreshed {
        path: String,
        by: SwitchId,
    },
}

/// What a purge does to the copies that it names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum PurgeMode {
    /// Drops them.
    Hard,
    /// Outdates them, so that they are served only as stale copies.
    Soft,
}

/// The last target of a soft purge. It is not a valid path, so an older node skips it and carries
/// out the rest as a hard purge. A new field or kind would have made that node skip the whole record.
const SOFT_MARKER: &str = " soft";

impl Purge {
    /// The most text in one record. This limits the size of the ledger.
    pub const MAX_BYTES: usize = 8 << 10;

    /// Packs `targets` into as few purges as possible. Fails with the first target that is too
    /// long.
    pub fn of(
        site: &SiteName,
        targets: Vec<PurgeTarget>,
        mode: PurgeMode,
    ) -> Result<Vec<Self>, PurgeTarget> {
        let marker = (mode == PurgeMode::Soft).then(|| PurgeTarget::Path(SOFT_MARKER.into()));
        let capacity = Self::MAX_BYTES - marker.as_ref().map_or(0, PurgeTarget::size);
        let (mut purges, mut room) = (Vec::<Self>::new(), 0);
        for target in targets {
            let size = target.size();
            match purges.last_mut() {
                _ if size > capacity => return Err(target),
                Some(last) if size <= room => last.targets.push(target),
                _ => {
                    purges.push(Self { site: site.clone(), targets: vec![target] });
                    room = capacity;
                }
            }
            room -= size;
        }
        purges.iter_mut().for_each(|purge| purge.targets.extend(marker.clone()));
        Ok(purges)
    }

    /// Purges every copy of a site.
    pub(crate) fn whole_site(site: SiteName, mode: PurgeMode) -> Self {
        let marker = (mode == PurgeMode::Soft).then(|| PurgeTarget::Path(SOFT_MARKER.into()));
        Self {
            site,
            targets: [PurgeTarget::Prefix("/".into())].into_iter().chain(marker).collect(),
        }
    }

    pub fn mode(&self) -> PurgeMode {
        match self.targets.last() {
            Some(PurgeTarget::Path(path)) if path == SOFT_MARKER => PurgeMode::Soft,
            _ => PurgeMode::Hard,
        }
    }
}

impl PurgeTarget {
    fn size(&self) -> usize {
        let (Self::Path(text)
        | Self::Prefix(text)
        | Self::Tag(text)
        | Self::Refreshed { path: text, .. }) = self;
        text.len() + size_of::<Self>()
    }
}

/// For each node that has purged: how many of its purges this node has seen, with no gap.
///
/// A node sends its mark with each request to another node for a copy. If the other node is behind,
/// it may still hold what was purged, and must catch up before it answers.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PurgeMark(pub(crate) BTreeMap<NodeId, u64>);

impl PurgeMark {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn has_reached(&self, other: &Self) -> bool {
        other.0.iter().all(|(author, &count)| self.count(author) >= count)
    }

    /// Raises this mark until it has reached `other`.
    pub fn merge(&mut self, other: &Self) {
        for (author, &count) in &other.0 {
            self.0.insert(author.clone(), count.max(self.count(author)));
        }
    }

    pub(crate) fn count(&self, author: &NodeId) -> u64 {
        self.0.get(author).copied().unwrap_or(0)
    }
}

impl fmt::Display for PurgeMark {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let entries: Vec<_> =
            self.0.iter().map(|(author, count)| format!("{author}={count}")).collect();
        f.write_str(&entries.join(","))
    }
}

impl FromStr for PurgeMark {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let entry = |entry: &str| {
            let (author, count) = entry.split_once('=')?;
            Some((author.parse().ok()?, count.parse().ok()?))
        };
        text.split_terminator(',').map(entry).collect::<Option<_>>().map(Self).ok_or(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mark_has_reached_another_only_for_every_author() {
        let mark = |text: &str| text.parse::<PurgeMark>().unwrap();
        assert!(mark("a=3,b=1").has_reached(&mark("a=2")) && mark("").has_reached(&mark("a=0")));
        assert!(!mark("a=9").has_reached(&mark("a=2,b=1")));
        assert_eq!(mark("b=1,a=3").to_string(), "a=3,b=1");
    }

    #[test]
    fn many_targets_are_split_into_records_that_fit() {
        let (site, path) =
            ("example.org".parse().unwrap(), |size| PurgeTarget::Path("x".repeat(size)));
        let purges = Purge::of(&site, vec![path(3000); 5], PurgeMode::Hard).unwrap();
        assert_eq!(purges.iter().map(|purge| purge.targets.len()).collect::<Vec<_>>(), [2, 2, 1]);
        assert_eq!(Purge::of(&site, vec![path(1), path(9000)], PurgeMode::Hard), Err(path(9000)));
    }

    #[test]
    fn each_record_of_a_soft_purge_is_a_hard_one_with_a_marker_after_it() {
        let (site, path) = ("example.org".parse().unwrap(), PurgeTarget::Path("x".repeat(5000)));
        let marked = vec![path.clone(), PurgeTarget::Path(" soft".into())];
        for (mode, targets) in [(PurgeMode::Soft, marked), (PurgeMode::Hard, vec![path.clone()])] {
            let purges = Purge::of(&site, vec![path.clone(); 2], mode).unwrap();
            let records = Vec::from_iter(purges.iter().map(|it| (it.mode(), &it.targets)));
            assert_eq!(records, [(mode, &targets); 2]);
        }
    }
}
