//! The rules of one file, in order. Those for a single path are found by that path, so a request's
//! cost depends only on how many have a placeholder or a splat.

use std::sync::Arc;

use foldhash::HashMap;

use super::pattern::Pattern;
use super::{Rejection, unsupported};

/// The most rules with captures, and also the most rules for any one path.
pub(super) const MAX_TRIED: usize = 1000;

pub(super) struct Table<T> {
    entries: Vec<Entry<T>>,
    /// Positions in `entries`, by the path without its trailing slash.
    literal: HashMap<String, Vec<usize>>,
    dynamic: Vec<usize>,
}

pub(super) struct Entry<T> {
    pub line: usize,
    pub pattern: Arc<Pattern>,
    pub rule: T,
}

impl<T> Default for Table<T> {
    fn default() -> Self {
        Self { entries: Vec::new(), literal: HashMap::default(), dynamic: Vec::new() }
    }
}

impl<T> Table<T> {
    pub(super) fn push(
        &mut self,
        line: usize,
        pattern: Arc<Pattern>,
        rule: T,
    ) -> Result<(), Rejection> {
        let (positions, kind) = match pattern.literal() {
            Some(path) => (self.literal.entry(key(path).into()).or_default(), "for this path"),
            None => (&mut self.dynamic, "for paths with a placeholder or `*`"),
        };
        if positions.len() == MAX_TRIED {
            return unsupported(format!("the file has more than {MAX_TRIED} lines {kind}"));
        }
        positions.push(self.entries.len());
        self.entries.push(Entry { line, pattern, rule });
        Ok(())
    }

    pub(super) fn entries(&self) -> &[Entry<T>] {
        &self.entries
    }

    /// Returns, in the file's order, the rules for exactly this path (with or without a trailing
    /// slash) and the rules for which `capture` returns captures.
    pub(super) fn matches<'a>(
        &self,
        path: &str,
        capture: impl Fn(&Pattern) -> Option<Vec<&'a str>>,
    ) -> impl Iterator<Item = (&Entry<T>, Vec<&'a str>)> {
        let mut literal = self.literal.get(key(path)).into_iter().flatten().peekable();
        let mut dynamic = self.dynamic.iter().peekable();
        std::iter::from_fn(move || {
            loop {
                let is_next = |at: &&usize| dynamic.peek().is_none_or(|other| at < other);
                if let Some(&at) = literal.next_if(is_next) {
                    return Some((&self.entries[at], Vec::new()));
                }
                let entry = &self.entries[*dynamic.next()?];
                if let Some(captures) = capture(&entry.pattern) {
                    return Some((entry, captures));
                }
            }
        })
    }
}

fn key(path: &str) -> &str {
    path.strip_suffix('/').unwrap_or(path)
}
