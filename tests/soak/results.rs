//! The outcomes of the visits, and counts of what happened meanwhile.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use crate::pages::{Page, Url};
use crate::visitor::Refusal;

/// Only a node that a fault hits in mid-body may break a body off.
const MAX_BROKEN_OFF: f64 = 0.001;
const FAILURES_SHOWN: usize = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum VisitKind {
    Popular,
    /// Most nodes have it only because of the mirror.
    Unpopular,
    Stored,
    /// Nothing links to it and nobody has asked for it, so like a personal page it needs the origin.
    Unlisted,
    Personal,
}

impl VisitKind {
    const ALL: [Self; 5] =
        [Self::Popular, Self::Unpopular, Self::Stored, Self::Unlisted, Self::Personal];

    pub(crate) fn of(page: Page) -> Self {
        match page {
            Page::Front | Page::News(_) | Page::File(_) => Self::Popular,
            Page::Article(_) => Self::Unpopular,
            Page::Stored(_) => Self::Stored,
            Page::Unlisted(_) => Self::Unlisted,
            Page::Account | Page::Welcome => Self::Personal,
        }
    }

    pub(crate) fn needs_origin(self) -> bool {
        matches!(self, Self::Unlisted | Self::Personal)
    }

    /// The share that must be served. The origin is out of reach for about a third of the time, and
    /// full for the rest.
    fn required(self) -> f64 {
        match self {
            Self::Popular | Self::Unpopular => 0.9999,
            Self::Stored => 0.999,
            Self::Unlisted | Self::Personal => 0.35,
        }
    }
}

pub(crate) enum Outcome {
    /// With what went wrong at the addresses before.
    Served {
        errors: Vec<String>,
    },
    Refused(Refusal),
    /// What went wrong at each address. There is none if no name server answered.
    Unanswered(Vec<String>),
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Served { errors } => write!(f, "served after {errors:?}"),
            Self::Refused(Refusal { at, status, cache_status, .. }) => {
                write!(f, "{status} from {at}, {cache_status}")
            }
            Self::Unanswered(errors) => write!(f, "no answer: {errors:?}"),
        }
    }
}

/// In the order of the report.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Event {
    /// A fault, by its name.
    Fault(&'static str),
    Restarted,
    AllCrashed,
    AllRestarted,
    Purged,
    SoftPurged,
    PurgeFailed,
    Reloaded,
    OverHttp,
    OverHttps,
    OverHttp2,
    Range,
    StoredRange,
    HandedOver,
    LetIn,
    NeverLetIn,
    BrokenOff,
    CameAgain,
    TakenDown,
    PurgedAndCutOff,
    PurgedAndWaiting,
    StoreOutOfReach,
}

impl Event {
    /// A run without one of these has not tested all that it claims to.
    const REQUIRED: [Self; 13] = [
        Self::Restarted,
        Self::AllCrashed,
        Self::AllRestarted,
        Self::Purged,
        Self::SoftPurged,
        Self::Reloaded,
        Self::OverHttp,
        Self::OverHttps,
        Self::OverHttp2,
        Self::Range,
        Self::StoredRange,
        Self::LetIn,
        Self::TakenDown,
    ];
    /// These are reported even if they never happen.
    const UNWANTED: [Self; 6] = [
        Self::CameAgain,
        Self::NeverLetIn,
        Self::BrokenOff,
        Self::PurgedAndCutOff,
        Self::PurgedAndWaiting,
        Self::StoreOutOfReach,
    ];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Fault(name) => name,
            Self::Restarted => "node restarted gracefully",
            Self::AllCrashed => "every node killed with the origin away",
            Self::AllRestarted => "every node restarted gracefully with the origin away",
            Self::Purged => "hard purge",
            Self::SoftPurged => "soft purge",
            Self::PurgeFailed => "purge that said it failed",
            Self::Reloaded => "pool reloaded",
            Self::OverHttp => "answer over plain HTTP/1.1",
            Self::OverHttps => "answer over HTTP/1.1 with TLS",
            Self::OverHttp2 => "answer over HTTP/2",
            Self::Range => "range of a cached file",
            Self::StoredRange => "range of a stored file",
            Self::HandedOver => "visitor handed over",
            Self::LetIn => "visitor let in from the waiting room",
            Self::NeverLetIn => "visitor in a rush who never got in",
            Self::BrokenOff => "body broken off",
            Self::CameAgain => "visit made again after all nodes were down",
            Self::TakenDown => "counted apart: page purged while the origin was away",
            Self::PurgedAndCutOff => "counted apart: purged page at a proxy that was cut off",
            Self::PurgedAndWaiting => "counted apart: purged page behind the waiting room",
            Self::StoreOutOfReach => "counted apart: stored file while the pool was split",
        }
    }
}

#[derive(Default)]
pub(crate) struct Results {
    visits: [Visits; VisitKind::ALL.len()],
    events: BTreeMap<Event, usize>,
    /// Answers that no fault excuses.
    wrong_answers: Vec<String>,
    visits_in_restarts: usize,
    lost_in_restarts: Vec<String>,
}

#[derive(Default)]
struct Visits {
    /// How long each served visit took.
    waits: Vec<Duration>,
    elsewhere: usize,
    failed: usize,
}

impl Visits {
    fn count(&self) -> usize {
        self.waits.len() + self.failed
    }

    /// It is 0 if there were none.
    fn share_served(&self) -> f64 {
        self.waits.len() as f64 / self.count().max(1) as f64
    }
}

impl Results {
    pub(crate) fn note_visit(&mut self, kind: VisitKind, outcome: &Outcome, wait: Duration) {
        let visits = &mut self.visits[kind as usize];
        match outcome {
            Outcome::Served { errors } => {
                visits.waits.push(wait);
                visits.elsewhere += usize::from(!errors.is_empty());
            }
            Outcome::Refused(_) | Outcome::Unanswered(_) => visits.failed += 1,
        }
    }

    /// A request that had to be sent to another address is lost too, since a form would have been.
    pub(crate) fn note_visit_in_restart(&mut self, url: Url, outcome: &Outcome) {
        self.visits_in_restarts += 1;
        if !matches!(outcome, Outcome::Served { errors } if errors.is_empty()) {
            self.lost_in_restarts.push(format!("a graceful restart lost {url}: {outcome}"));
        }
    }

    pub(crate) fn note_event(&mut self, event: Event) {
        *self.events.entry(event).or_default() += 1;
    }

    pub(crate) fn note_wrong_answer(&mut self, what: String) {
        self.wrong_answers.push(what);
    }

    pub(crate) fn violations(&self) -> Vec<String> {
        let failures = [&self.wrong_answers, &self.lost_in_restarts];
        let mut violations =
            Vec::from_iter(failures.iter().flat_map(|it| it.iter().take(FAILURES_SHOWN).cloned()));
        for (kind, visits) in VisitKind::ALL.into_iter().zip(&self.visits) {
            if visits.share_served() < kind.required() {
                violations.push(format!("too few {kind:?} visits were served"));
            }
        }
        let visits: usize = self.visits.iter().map(Visits::count).sum();
        if self.times(Event::BrokenOff) as f64 > visits as f64 * MAX_BROKEN_OFF {
            violations.push("too many bodies were broken off".into());
        }
        if self.times(Event::NeverLetIn) > 0 {
            violations.push("not all of a rush got in".into());
        }
        let missing = Event::REQUIRED.into_iter().filter(|&event| self.times(event) == 0);
        violations.extend(missing.map(|event| format!("never happened: {}", event.name())));
        violations
    }

    fn times(&self, event: Event) -> usize {
        self.events.get(&event).copied().unwrap_or(0)
    }
}

impl fmt::Display for Results {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut events = BTreeMap::from(Event::UNWANTED.map(|event| (event, 0)));
        events.extend(&self.events);
        events.iter().try_for_each(|(event, count)| writeln!(f, "{count:>6}  {}", event.name()))?;
        writeln!(f, "{:>6}  wrong answers", self.wrong_answers.len())?;
        let (lost, of) = (self.lost_in_restarts.len(), self.visits_in_restarts);
        writeln!(f, "{lost:>6}  requests lost in graceful restarts, of {of}\n")?;

        writeln!(f, "| Kind | Visits | Failed | Served | At a later address | Median | p99 |")?;
        for (kind, visits) in VisitKind::ALL.into_iter().zip(&self.visits) {
            let Visits { waits, elsewhere, failed } = visits;
            let mut waits = waits.clone();
            waits.sort_unstable();
            let wait =
                |percent| waits.get(waits.len() * percent / 100).copied().unwrap_or_default();
            let (count, share) = (visits.count(), visits.share_served() * 100.0);
            write!(f, "| {kind:?} | {count} | {failed} | {share:.3}% | {elsewhere} ")?;
            writeln!(f, "| {} ms | {} ms |", wait(50).as_millis(), wait(99).as_millis())?;
        }
        Ok(())
    }
}
