//! A visitor who goes through a session of pages, keeps cookies, and loses patience.

use std::time::Duration;

use rand::RngExt;
use rand_chacha::ChaCha8Rng;

use super::outcome::Visit;
use crate::arrivals::gap;

/// A visitor presses reload after this long without an answer.
pub(super) const PATIENCE: Duration = Duration::from_secs(5);
/// The pause before a visitor asks again for a page that failed.
const RELOAD_AFTER: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub(super) struct Crowd {
    /// Visitors a second, and for how long they come.
    pub(super) rate: f64,
    pub(super) span: Duration,
    /// The mean time on each page but the last.
    pub(super) reading_times: Vec<Duration>,
    /// If the first request is a form, the mean time that it takes to send it again.
    pub(super) resend_time: Option<Duration>,
    /// The mean time after which a visitor leaves the line.
    pub(super) patience_in_line: Option<Duration>,
    /// A visitor leaves after this many errors on one page.
    pub(super) tries: u32,
}

impl Default for Crowd {
    /// 600 visitors, with four pages each, who never give up.
    fn default() -> Self {
        Self {
            rate: 100.0,
            span: Duration::from_secs(6),
            reading_times: vec![Duration::from_secs(1); 3],
            resend_time: None,
            patience_in_line: None,
            tries: u32::MAX,
        }
    }
}

pub(super) enum Answer {
    Page,
    /// With the time after which the page renews itself.
    WaitingRoom(Duration),
    /// An error, or no answer in time.
    Error,
}

pub(super) struct Visitor {
    pub(super) visit: Visit,
    pub(super) page: usize,
    errors: u32,
    leaves_line: Duration,
}

impl Visitor {
    pub(super) fn new(now: Duration, crowd: &Crowd, rng: &mut ChaCha8Rng) -> Self {
        let patience = crowd.patience_in_line.map(|mean| gap(1.0 / mean.as_secs_f64(), rng));
        let leaves_line = patience.map_or(Duration::MAX, |patience| now + patience);
        Self { visit: Visit { came: now, ..Visit::default() }, page: 0, errors: 0, leaves_line }
    }

    /// Returns the pause before the next request, or `None` if the visitor has finished or left.
    pub(super) fn handle_answer(
        &mut self,
        now: Duration,
        took: Duration,
        answer: Answer,
        crowd: &Crowd,
        rng: &mut ChaCha8Rng,
    ) -> Option<Duration> {
        let visit = &mut self.visit;
        visit.was_interrupted |= visit.entered.is_some() && !matches!(answer, Answer::Page);
        match answer {
            Answer::WaitingRoom(refresh) => {
                visit.was_shown_room = true;
                (now + refresh < self.leaves_line).then_some(refresh)
            }
            Answer::Error => {
                self.errors += 1;
                (self.errors < crowd.tries).then_some(RELOAD_AFTER)
            }
            Answer::Page => {
                visit.page_times.extend(visit.entered.map(|_| took));
                visit.entered.get_or_insert(now);
                let reading = crowd.reading_times.get(self.page);
                (self.page, self.errors) = (self.page + 1, 0);
                visit.finished = reading.is_none().then_some(now);
                reading.map(|mean| mean.mul_f64(rng.random_range(0.5..1.5)))
            }
        }
    }
}
