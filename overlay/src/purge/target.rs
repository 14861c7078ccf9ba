//! What a purge names, and how far a node has got with everyone's purges.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::{NodeId, SiteName, SwitchId};

/// The ledger keeps each node's latest purges in a ring of this many places. A node that finds a
/// place more than one lap on has missed a purge that no longer exists, and empties its cache.
pub(crate) const RING: u64 = 128;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Purge {
    pub site: SiteName,
    pub targets: Vec<Target>,
}

/// Copies of a site, under any of its names and either scheme. Paths include their query.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Target {
    Path(String),
    Prefix(String),
    Tag(String),
    /// All copies of a path but those that this refresh has brought.
    Refreshed {
        path: String,
        by: SwitchId,
    },
}

impl Purge {
    /// The most text that one record holds, which bounds the ledger.
    pub const MAX_BYTES: usize = 8 << 10;

    /// As few purges as name all of `targets`, or the first target that no record could hold.
    pub fn of(site: &SiteName, targets: Vec<Target>) -> Result<Vec<Self>, Target> {
        let (mut purges, mut room) = (Vec::<Self>::new(), 0);
        for target in targets {
            let (Target::Path(text)
            | Target::Prefix(text)
            | Target::Tag(text)
            | Target::Refreshed { path: text, .. }) = &target;
            let size = text.len() + size_of::<Target>();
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

/// For each node that has purged, how many of its purges have been heard of with no gap.
///
/// A node shows its mark to a peer that it asks for a copy. A peer that is behind may still hold
/// what was purged, and must catch up first.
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
        let (site, path) = ("example.org".parse().unwrap(), |size| Target::Path("x".repeat(size)));
        let purges = Purge::of(&site, vec![path(3000); 5]).unwrap();
        assert_eq!(purges.iter().map(|purge| purge.targets.len()).collect::<Vec<_>>(), [2, 2, 1]);
        assert_eq!(Purge::of(&site, vec![path(1), path(9000)]), Err(path(9000)));
    }
}
