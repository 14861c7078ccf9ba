//! The changes that came while a fill was in progress, and which its response may not show.

use std::sync::OnceLock;

use http::HeaderMap;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::MAX_TAG_PURGES;
use crate::cache::{Tags, has_tag};

pub(super) struct Outdated {
    /// When the first change takes effect.
    from: OnceLock<Instant>,
    /// As long as all changes were by tag, their tags.
    only_tags: Mutex<Option<Vec<Tags>>>,
}

impl Outdated {
    pub(super) fn new() -> Self {
        Self { from: OnceLock::new(), only_tags: Mutex::new(Some(Vec::new())) }
    }

    /// With `tags`, the change is only to a response that turns out to have one of them.
    pub(super) fn note(&self, tags: Option<Tags>, from: impl FnOnce() -> Instant) {
        match (&mut *self.only_tags.lock(), tags) {
            (Some(earlier), Some(tags)) if earlier.len() < MAX_TAG_PURGES => earlier.push(tags),
            (only_tags, _) => *only_tags = None,
        }
        self.from.get_or_init(from);
    }

    pub(super) fn has_taken_effect(&self) -> bool {
        self.from.get().is_some_and(|&from| from <= Instant::now())
    }

    /// When this response becomes stale, if it may lack a change.
    pub(super) fn stale_from(&self, response: &HeaderMap) -> Option<Instant> {
        let from = *self.from.get()?;
        let is_named = |all: &Vec<Tags>| all.iter().any(|tags| has_tag(response, tags));
        self.only_tags.lock().as_ref().is_none_or(is_named).then_some(from)
    }
}
