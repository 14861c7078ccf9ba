//! What a purge names, and how far a node has got with all the purges in the pool.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::publish::SwitchId;
use crate::names::{NodeId, SiteName};

/// The ledger keeps each node's latest purges in a ring of this many slots. If a slot jumps ahead
/// by more than one lap, the node has missed a purge that no longer exists, and empties its cache.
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

impl Purge {
    /// The most text in one record. This limits the size of the ledger.
    pub const MAX_BYTES: usize = 8 << 10;

    /// Packs `targets` into as few purges as possible. Fails with the first target that is too
    /// long.
    pub fn of(site: &SiteName, targets: Vec<PurgeTarget>) -> Result<Vec<Self>, PurgeTarget> {
        let (mut purges, mut room) = (Vec::<Self>::new(), 0);
        for target in targets {
            let (PurgeTarget::Path(text)
            | PurgeTarget::Prefix(text)
            | PurgeTarget::Tag(text)
            | PurgeTarget::Refreshed { path: text, .. }) = &target;
            let size = text.len() + size_of::<PurgeTarget>();
            match purges.last_mut() {
                _ if size > Self::MAX_BYTES => return Err(target),
                Some(last) if size <= room => last.targets.push(target),
                _ => {
                    purges.push(Self { site: site.clone(), targets: vec![target] });
                    room = Self::MAX_BYTES;
                }
            }
            room -= size;
        }
        Ok(purges)
    }
}

/// For each node that has purged: how many of its purges this node has seen, with no gap.
///
/// A node sends its mark with each request to another node for a copy. If the other node is behind,
/// it may still hold what was purged, and must catch up before it answers.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PurgeMark(pub(crate) BTreeMap<NodeId, u64>);

impl PurgeMark {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn has_reached(&self, other: &Self) -> bool {
        other.0.iter().all(|(author, &count)| self.count(author) >= count)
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
        let purges = Purge::of(&site, vec![path(3000); 5]).unwrap();
        assert_eq!(purges.iter().map(|purge| purge.targets.len()).collect::<Vec<_>>(), [2, 2, 1]);
        assert_eq!(Purge::of(&site, vec![path(1), path(9000)]), Err(path(9000)));
    }
}
