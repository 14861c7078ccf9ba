//! Notices that a site's origin has stopped answering, as when its power or its line is gone.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

/// After this long, one visitor waits the full time again, in case the origin is only slow.
const VALID_FOR: Duration = Duration::from_mins(1);

#[derive(Default)]
pub(crate) struct Silence(Mutex<State>);

#[derive(Default)]
struct State {
    answered: Option<Instant>,
    noticed: Option<Instant>,
}

impl Silence {
    pub(crate) fn note_answer(&self) {
        *self.0.lock() = State { answered: Some(Instant::now()), noticed: None };
    }

    /// A fill that `began` then is overdue. That counts only if no other has been answered since.
    pub(crate) fn note_since(&self, began: Instant) {
        let mut state = self.0.lock();
        if state.answered < Some(began) {
            state.noticed = Some(Instant::now());
        }
    }

    pub(crate) fn is_recent(&self) -> bool {
        self.0.lock().noticed.is_some_and(|noticed| noticed.elapsed() < VALID_FOR)
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::advance;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn one_slow_page_is_no_silence_and_one_answer_ends_it() {
        let (silence, began) = (Silence::default(), Instant::now());
        advance(Duration::from_secs(1)).await;
        silence.note_answer();
        silence.note_since(began);
        assert!(!silence.is_recent());

        for end in [Some(VALID_FOR), None] {
            advance(Duration::from_secs(1)).await;
            silence.note_since(Instant::now());
            assert!(silence.is_recent());
            match end {
                Some(time) => advance(time).await,
                None => silence.note_answer(),
            }
            assert!(!silence.is_recent());
        }
    }
}
