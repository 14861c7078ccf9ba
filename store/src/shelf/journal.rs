//! The keys that have changed of late, so that other nodes need not list them all to keep up.

use std::collections::VecDeque;

use crate::Key;
use crate::wire::{Mark, PAGE};

const KEPT: usize = 4096;

pub(super) struct Journal {
    end: Mark,
    keys: VecDeque<Key>,
}

impl Journal {
    /// `run` tells this journal from those of the node's earlier runs.
    pub(super) fn new(run: u64) -> Self {
        Self { end: Mark { run, changes: 0 }, keys: VecDeque::new() }
    }

    pub(super) fn end(&self) -> Mark {
        self.end
    }

    pub(super) fn note(&mut self, key: Key) {
        if self.keys.len() == KEPT {
            self.keys.pop_front();
        }
        self.keys.push_back(key);
        self.end.changes += 1;
    }

    /// A page of keys and the mark after it, if the journal reaches back to `mark`.
    pub(super) fn since(&self, mark: Mark) -> Option<(Vec<Key>, Mark)> {
        let behind =
            self.end.changes.checked_sub(mark.changes).filter(|_| mark.run == self.end.run)?;
        let first = self.keys.len().checked_sub(behind.try_into().ok()?)?;
        let keys = Vec::from_iter(self.keys.range(first..).take(PAGE).cloned());
        let changes = mark.changes + keys.len() as u64;
        Some((keys, Mark { changes, ..mark }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_gives_pages_as_far_back_as_it_keeps_and_nothing_for_another_run() {
        let mut journal = Journal::new(1);
        (0..=KEPT).for_each(|n| journal.note(n.to_string().parse().unwrap()));
        let since = |run, changes| journal.since(Mark { run, changes });
        let (keys, mark) = since(1, 1).unwrap();
        assert_eq!((keys[0].as_str(), keys.len(), mark.changes), ("1", PAGE, 1 + PAGE as u64));
        assert_eq!(journal.since(journal.end()), Some((vec![], journal.end())));
        assert_eq!([since(1, 0), since(2, 1), since(1, u64::MAX)], [None, None, None]);
    }
}
