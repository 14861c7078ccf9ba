//! The pool's record of what a site has published.

use serde::{Deserialize, Serialize};

use super::Manner;
use crate::ContentHash;

/// With the current one.
const KEPT: usize = 5;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Releases {
    pub current: ContentHash,
    /// What a rollback goes back to, the latest first.
    pub earlier: Vec<ContentHash>,
    /// What was served until the switch, if it may stand in for missing files. After a rollback it is not among the others.
    pub replaced: Option<ContentHash>,
}

impl Releases {
    pub(super) fn after(before: Option<&Self>, current: ContentHash, manner: Manner) -> Self {
        let mut earlier = before.map_or(Vec::new(), |before| before.kept().collect());
        match earlier.iter().position(|release| *release == current) {
            Some(place) if manner == Manner::Rollback => drop(earlier.drain(..=place)),
            Some(place) => drop(earlier.remove(place)),
            None => {}
        }
        earlier.truncate(KEPT - 1);
        let replaced = before.map(|before| before.current).filter(|_| manner != Manner::Clean);
        Self { current, earlier, replaced }
    }

    /// All that a node keeps on its disk, the most needed first.
    pub fn needed(&self) -> impl Iterator<Item = ContentHash> {
        [self.current].into_iter().chain(self.replaced).chain(self.earlier.iter().copied())
    }

    fn kept(&self) -> impl Iterator<Item = ContentHash> {
        [self.current].into_iter().chain(self.earlier.iter().copied())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A small letter publishes, and a capital rolls back to that letter.
    fn kept_after(steps: &str) -> String {
        let hash = |letter: char| ContentHash::of(&[letter.to_ascii_lowercase() as u8]);
        let step = |before: Option<Releases>, letter: char| {
            let manner = if letter.is_uppercase() { Manner::Rollback } else { Manner::Usual };
            Some(Releases::after(before.as_ref(), hash(letter), manner))
        };
        let releases = steps.chars().fold(None, step).unwrap();
        releases.kept().filter_map(|kept| ('a'..='z').find(|&it| hash(it) == kept)).collect()
    }

    #[test]
    fn the_last_five_are_kept_each_once_and_a_rollback_forgets_what_it_undoes() {
        for (steps, kept) in
            [("abcdefg", "gfedc"), ("abca", "acb"), ("abcB", "ba"), ("abcBd", "dba"), ("aZ", "za")]
        {
            assert_eq!(kept_after(steps), kept, "{steps}");
        }
    }
}
