//! The record of a site's latest order: a claim while it is open, and the back-off once it fails.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Terms;
use crate::SiteName;
use crate::ledger::checksum;

const MINUTE: u64 = 60;
const HOUR: u64 = 60 * MINUTE;

/// Seconds to wait after each failure in a row. No hour holds more than four attempts, and Let's
/// Encrypt allows a name five failed validations in one.
const PAUSES: [u64; 6] = [5, MINUTE, 10 * MINUTE, HOUR, 3 * HOUR, 6 * HOUR];
const LONGEST_HARMLESS_PAUSE: u64 = 10 * MINUTE;
/// Let's Encrypt's longest limits are by the week. More than that is taken for a mistake.
const LONGEST_ASKED_PAUSE: u64 = 7 * 24 * HOUR;

/// Pool files that can differ at once, with each still held to the back-off.
const MAX_TERMS: usize = 8;

/// A value that `_acme-challenge.<name>` must have among its TXT records (RFC 8555 §8.4).
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Challenge {
    pub name: SiteName,
    pub value: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attempt {
    pub stage: Stage,
    /// In a row. An open attempt counts already, since its node may not live to say how it ended.
    pub failures: u32,
    /// The checksums of the terms that those failures were on.
    pub terms: Vec<u64>,
    /// Seconds since 1970 by its author's clock, and the seconds to wait from then.
    pub at: u64,
    pub pause: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Stage {
    Open(Vec<Challenge>),
    Failed(String),
    Done,
}

/// What a failure has cost with the authority.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Setback {
    /// Nothing that its limits count: it was out of reach, or was never asked to validate.
    Harmless,
    Counted,
    /// It has said how long to stay away.
    RetryAfter(Duration),
}

impl Attempt {
    /// New terms start the count afresh: whoever changed them may have mended the fault.
    pub(super) fn open(last: Option<&Self>, terms: &Terms, wall: u64) -> Self {
        let mut tried = last.map(|last| last.terms.clone()).unwrap_or_default();
        let failures = match last {
            Some(last) if last.failed_on(terms) => last.failures.saturating_add(1),
            _ => {
                tried.insert(0, checksum(terms));
                tried.truncate(MAX_TERMS);
                1
            }
        };
        let stage = Stage::Open(Vec::new());
        Self { stage, failures, terms: tried, at: wall, pause: pause_after(failures) }
    }

    pub(super) fn done(wall: u64) -> Self {
        Self { stage: Stage::Done, failures: 0, terms: Vec::new(), at: wall, pause: 0 }
    }

    pub(super) fn failed(&self, reason: String, setback: Setback, wall: u64) -> Self {
        let usual = pause_after(self.failures);
        let pause = match setback {
            Setback::Harmless => usual.min(LONGEST_HARMLESS_PAUSE),
            Setback::Counted => usual,
            // Rounded up, and `at` is rounded down.
            Setback::RetryAfter(asked) => usual.max(asked.as_secs().min(LONGEST_ASKED_PAUSE) + 2),
        };
        Self { stage: Stage::Failed(reason), at: wall, pause, ..self.clone() }
    }

    pub(super) fn failed_on(&self, terms: &Terms) -> bool {
        self.terms.contains(&checksum(terms))
    }

    /// An author whose clock is ahead holds nobody up for longer than the pause itself.
    pub(super) fn is_paused(&self, wall: u64, known_for: Duration) -> bool {
        wall < self.at.saturating_add(self.pause) && known_for.as_secs() < self.pause
    }

    pub(super) fn challenges(&self) -> Option<&[Challenge]> {
        if let Stage::Open(challenges) = &self.stage { Some(challenges) } else { None }
    }
}

fn pause_after(failures: u32) -> u64 {
    PAUSES[(failures as usize).clamp(1, PAUSES.len()) - 1]
}
