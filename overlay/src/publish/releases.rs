//! How a new release changes the record of a site's releases.

use crate::content::ContentHash;
use crate::protocol::publish::{ReleaseMode, Releases};

/// Including the current release.
const KEPT_RELEASES: usize = 5;

impl Releases {
    pub(super) fn after(before: Option<&Self>, current: ContentHash, mode: ReleaseMode) -> Self {
        let mut earlier = before.map_or(Vec::new(), |before| before.kept().collect());
        match earlier.iter().position(|release| *release == current) {
            Some(index) if mode == ReleaseMode::Rollback => drop(earlier.drain(..=index)),
            Some(index) => drop(earlier.remove(index)),
            None => {}
        }
        earlier.truncate(KEPT_RELEASES - 1);
        let replaced = before.map(|before| before.current).filter(|_| mode != ReleaseMode::Clean);
        Self { current, earlier, replaced }
    }

    /// The releases that a node keeps on disk, the most important first.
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
            let mode =
                if letter.is_uppercase() { ReleaseMode::Rollback } else { ReleaseMode::Usual };
            Some(Releases::after(before.as_ref(), hash(letter), mode))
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
