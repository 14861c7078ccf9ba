//! How the record of a site's latest order changes, and the back-off after a failure.

use std::time::Duration;

use crate::protocol::acme::{AttemptStage, CertificateSpec, Challenge, OrderAttempt};
use crate::protocol::checksum;

const MINUTE: u64 = 60;
const HOUR: u64 = 60 * MINUTE;

/// The seconds to wait after each failure in a row. These allow at most four attempts in any hour.
/// Let's Encrypt allows five failed validations an hour for each name.
const BACKOFFS: [u64; 6] = [5, MINUTE, 10 * MINUTE, HOUR, 3 * HOUR, 6 * HOUR];
const MAX_HARMLESS_BACKOFF: u64 = 10 * MINUTE;
/// Let's Encrypt's longest limits last a week, so a longer `Retry-After` must be a mistake.
const MAX_RETRY_AFTER: u64 = 7 * 24 * HOUR;

/// The back-off holds for up to this many different pool files at once.
const MAX_SPECS: usize = 8;

/// How a failure counts against the CA's rate limits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FailureKind {
    /// It does not count: the CA could not be reached, or was never asked to validate.
    Harmless,
    Counted,
    /// The CA has said how long to wait.
    RetryAfter(Duration),
}

impl OrderAttempt {
    /// A new `spec` resets the count of failures, since the change may have fixed their cause.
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
            // The 2 s make up for `asked` and `at` both being rounded down.
            FailureKind::RetryAfter(asked) => usual.max(asked.as_secs().min(MAX_RETRY_AFTER) + 2),
        };
        Self { stage: AttemptStage::Failed(reason), at: wall, pause, ..self.clone() }
    }

    pub(super) fn failed_for(&self, spec: &CertificateSpec) -> bool {
        self.terms.contains(&checksum(spec))
    }

    /// `known_for` is how long ago this node first saw the attempt. It limits the back-off to
    /// `pause`, even if the author's clock is ahead.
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
