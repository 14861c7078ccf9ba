//! The outcomes of the visits, and counts of what happened meanwhile.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use crate::pages::Page;

/// The share of the shareable visits that must be served.
const MIN_SHAREABLE_SERVED: f64 = 0.999;
/// The same for the visits that need the origin, which is out of reach for about a third of the
/// time.
const MIN_UNSHAREABLE_SERVED: f64 = 0.35;
/// Only a node that a fault hits in mid-body may break a body off, so that must stay as rare as a
/// failure.
pub(crate) const BROKEN_OFF: &str = "body broken off";
const WRONG_ANSWERS_SHOWN: usize = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum VisitKind {
    Shareable,
    /// Nobody has asked for it before, so like a personal page it needs the origin.
    Unique,
    Personal,
}

impl VisitKind {
    pub(crate) fn of(page: Page) -> Self {
        match page {
            Page::News(_) | Page::File(_) => Self::Shareable,
            Page::Archive(_) => Self::Unique,
            Page::Account | Page::Welcome => Self::Personal,
        }
    }
}

pub(crate) enum Outcome {
    Served,
    /// Served, but not at the first address.
    ServedElsewhere,
    Failed(String),
    /// The page was purged, and the proxy may be cut off from every node that could get it again.
    CutOff,
}

#[derive(Default)]
pub(crate) struct Results {
    visits: BTreeMap<VisitKind, Visits>,
    events: BTreeMap<&'static str, u64>,
    /// Answers that no fault excuses.
    wrong_answers: Vec<String>,
}

#[derive(Default)]
struct Visits {
    /// How long each served visit took.
    waits: Vec<Duration>,
    elsewhere: usize,
    failed: usize,
}

impl Visits {
    fn share_served(&self) -> f64 {
        self.waits.len() as f64 / (self.waits.len() + self.failed) as f64
    }
}

impl Results {
    pub(crate) fn note_visit(&mut self, kind: VisitKind, outcome: &Outcome, wait: Duration) {
        let visits = self.visits.entry(kind).or_default();
        match outcome {
            Outcome::CutOff => {
                return self.note_event("purged page missed at a proxy that was cut off");
            }
            Outcome::Failed(_) => visits.failed += 1,
            Outcome::Served | Outcome::ServedElsewhere => visits.waits.push(wait),
        }
        visits.elsewhere += usize::from(matches!(outcome, Outcome::ServedElsewhere));
    }

    pub(crate) fn note_event(&mut self, kind: &'static str) {
        *self.events.entry(kind).or_default() += 1;
    }

    pub(crate) fn note_wrong_answer(&mut self, what: String) {
        self.wrong_answers.push(what);
    }

    pub(crate) fn violations(&self) -> Vec<String> {
        let mut violations =
            Vec::from_iter(self.wrong_answers.iter().take(WRONG_ANSWERS_SHOWN).cloned());
        if self.visits[&VisitKind::Shareable].share_served() < MIN_SHAREABLE_SERVED {
            violations.push("too few shareable visits were served".into());
        }
        for kind in [VisitKind::Unique, VisitKind::Personal] {
            if self.visits[&kind].share_served() < MIN_UNSHAREABLE_SERVED {
                violations.push(format!("too few {kind:?} visits were served"));
            }
        }
        let served = self.visits[&VisitKind::Shareable].waits.len() as f64;
        if self
            .events
            .get(BROKEN_OFF)
            .is_some_and(|&it| it as f64 > served * (1.0 - MIN_SHAREABLE_SERVED))
        {
            violations.push("too many bodies were broken off".into());
        }
        if !self.events.contains_key("page purged") {
            violations.push("no purge was put to the test".into());
        }
        violations
    }
}

impl fmt::Display for Results {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.events.iter().try_for_each(|(kind, count)| writeln!(f, "{count:>6}  {kind}"))?;
        writeln!(f, "{:>6}  wrong answers\n", self.wrong_answers.len())?;
        writeln!(f, "| Visits | Served | At a later address | Failed | Share | Median | p99 |")?;
        for (kind, visits @ Visits { waits, elsewhere, failed }) in &self.visits {
            let mut waits = waits.clone();
            waits.sort_unstable();
            let wait =
                |percent| waits.get(waits.len() * percent / 100).copied().unwrap_or_default();
            let (served, share) = (waits.len(), visits.share_served() * 100.0);
            write!(f, "| {kind:?} | {served} | {elsewhere} | {failed} | {share:.3}% ")?;
            writeln!(f, "| {} ms | {} ms |", wait(50).as_millis(), wait(99).as_millis())?;
        }
        Ok(())
    }
}
