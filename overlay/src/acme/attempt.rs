//! The record of a site's latest order: a claim while it is open, and the back-off once it fails.

use std::time::Duration;

use crate::protocol::acme::{AttemptStage, CertificateSpec, Challenge, OrderAttempt};
use crate::protocol::checksum;

const MINUTE: u64 = 60;
const HOUR: u64 = 60 * MINUTE;

/// Seconds to wait after each failure in a row. No hour holds more than four attempts, and Let's
/// Encrypt allows a name five failed validations in one.
const BACKOFFS: [u64; 6] = [5, MINUTE, 10 * MINUTE, HOUR, 3 * HOUR, 6 * HOUR];
const MAX_HARMLESS_BACKOFF: u64 = 10 * MINUTE;
/// Let's Encrypt's longest limits are by the week. More than that is taken for a mistake.
const MAX_RETRY_AFTER: u64 = 7 * 24 * HOUR;

/// Pool files that can differ at once, with each still held to the back-off.
const MAX_SPECS: usize = 8;

/// What a failure has cost with the authority.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FailureKind {
    /// Nothing that its limits count: it was out of reach, or was never asked to validate.
    Harmless,
    Counted,
    /// It has said how long to stay away.
    RetryAfter(Duration),
}

impl OrderAttempt {
    /// New terms start the count afresh: whoever changed them may have mended the fault.
    pub(super) fn open(last: Option<&Self>, spec: &CertificateSpec, wall: u64) -> Self {
        let mut tried = last.map(|last| last.terms.clone()).unwrap_or_default();
        let failures = match last {
            Some(last) if last.failed_for(spec) => last.failures.saturating_add(1),
            _ => {
                tried.insert(0, checksum(spec));
                tried.truncate(MAX_SPECS);
                1
            }
        };
        let stage = AttemptStage::Open(Vec::new());
        Self { stage, failures, terms: tried, at: wall, pause: backoff_after(failures) }
    }

    pub(super) fn done(wall: u64) -> Self {
        Self { stage: AttemptStage::Done, failures: 0, terms: Vec::new(), at: wall, pause: 0 }
    }

    pub(super) fn failed(&self, reason: String, kind: FailureKind, wall: u64) -> Self {
        let usual = backoff_after(self.failures);
        let pause = match kind {
            FailureKind::Harmless => usual.min(MAX_HARMLESS_BACKOFF),
            FailureKind::Counted => usual,
            // Rounded up, and `at` is rounded down.
            FailureKind::RetryAfter(asked) => usual.max(asked.as_secs().min(MAX_RETRY_AFTER) + 2),
        };
        Self { stage: AttemptStage::Failed(reason), at: wall, pause, ..self.clone() }
    }

    pub(super) fn failed_for(&self, spec: &CertificateSpec) -> bool {
        self.terms.contains(&checksum(spec))
    }

    /// An author whose clock is ahead holds nobody up for longer than the pause itself.
    pub(super) fn is_in_backoff(&self, wall: u64, known_for: Duration) -> bool {
        wall < self.at.saturating_add(self.pause) && known_for.as_secs() < self.pause
    }

    pub(super) fn challenges(&self) -> Option<&[Challenge]> {
        if let AttemptStage::Open(challenges) = &self.stage { Some(challenges) } else { None }
    }
}

fn backoff_after(failures: u32) -> u64 {
    BACKOFFS[(failures as usize).clamp(1, BACKOFFS.len()) - 1]
}
