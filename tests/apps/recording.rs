//! All that Chromium shows and loads for a page, to compare one visit with another.

use std::collections::{BTreeMap, BTreeSet};

use serde::Deserialize;

use crate::browser::Browser;

#[derive(Debug, Deserialize)]
pub(crate) struct Recording {
    pub(crate) text: String,
    pub(crate) links: BTreeSet<String>,
    /// The status of the page, and of each URL that the browser loaded for it.
    pub(crate) loaded: BTreeMap<String, u16>,
    /// The status and the SHA-256 of those, of the icon, of each size in a `srcset`, and of each
    /// linked PDF.
    pub(crate) files: BTreeMap<String, (u16, String)>,
}

impl Recording {
    #[track_caller]
    pub(crate) fn of(browser: &mut Browser, path: &str) -> Self {
        browser.open(path);
        serde_json::from_value(browser.resolve(include_str!("recording.js"))).expect(path)
    }

    /// Part by part, so that a failure is short enough to read.
    #[track_caller]
    pub(crate) fn assert_equals(&self, other: &Self, what: &str) {
        assert_eq!(self.loaded, other.loaded, "{what}");
        assert_eq!(self.text, other.text, "{what}");
        assert_eq!(self.files, other.files, "{what}");
    }
}
