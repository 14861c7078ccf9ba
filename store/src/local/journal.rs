//! The keys that changed recently, so that other nodes can keep up without listing all keys.

use std::collections::VecDeque;

use crate::key::Key;
use crate::protocol::{JournalCursor, PAGE_SIZE};

const CAPACITY: usize = 4096;

pub(super) struct Journal {
    end: JournalCursor,
    keys: VecDeque<Key>,
}

impl Journal {
    /// `run` tells this journal from those of the node's earlier runs.
    pub(super) fn new(run: u64) -> Self {
        Self { end: JournalCursor { run, changes: 0 }, keys: VecDeque::new() }
    }

    pub(super) fn end(&self) -> JournalCursor {
        self.end
    }

    pub(super) fn push(&mut self, key: Key) {
        if self.keys.len() == CAPACITY {
            self.keys.pop_front();
        }
        self.keys.push_back(key);
        self.end.changes += 1;
    }

    /// Returns a page of keys and the next cursor, if the journal reaches back to `cursor`.
    pub(super) fn since(&self, cursor: JournalCursor) -> Option<(Vec<Key>, JournalCursor)> {
        let behind =
            self.end.changes.checked_sub(cursor.changes).filter(|_| cursor.run == self.end.run)?;
        let first = self.keys.len().checked_sub(behind.try_into().ok()?)?;
        let keys = Vec::from_iter(self.keys.range(first..).take(PAGE_SIZE).cloned());
        let changes = cursor.changes + keys.len() as u64;
        Some((keys, JournalCursor { changes, ..cursor }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_gives_pages_as_far_back_as_it_keeps_and_nothing_for_another_run() {
        let mut journal = Journal::new(1);
        (0..=CAPACITY).for_each(|n| journal.push(n.to_string().parse().unwrap()));
        let since = |run, changes| journal.since(JournalCursor { run, changes });
        let (keys, cursor) = since(1, 1).unwrap();
        assert_eq!(
            (keys[0].as_str(), keys.len(), cursor.changes),
            ("1", PAGE_SIZE, 1 + PAGE_SIZE as u64)
        );
        assert_eq!(journal.since(journal.end()), Some((vec![], journal.end())));
        assert_eq!([since(1, 0), since(2, 1), since(1, u64::MAX)], [None, None, None]);
    }
}
