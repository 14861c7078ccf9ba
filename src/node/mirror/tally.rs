//! What a crawl has kept and what it has left out, for its report.

use std::collections::{BTreeMap, HashMap};

use floodway_http::policy::bypass::BypassReason;
use floodway_overlay::names::ObjectId;
use floodway_proxies::mirror::Exclusion;

use super::frontier::Source;
use crate::process::wall_time;
use crate::status::mirror::{CrawlReport, LeftOut, Reason};

/// Why a page stays in the mirror.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Outcome {
    Read,
    /// The origin failed for it, so it stays as it was.
    Failed,
    /// The origin did not seem to have the site, so it stays as it was.
    Doubted,
}

#[derive(Default)]
pub(super) struct Tally {
    /// With the room that each takes.
    kept: HashMap<ObjectId, (Outcome, u64)>,
    bytes: u64,
    left_out: BTreeMap<Reason, LeftOut>,
}

impl Tally {
    pub(super) fn bytes(&self) -> u64 {
        self.bytes
    }

    pub(super) fn outcome(&self, object: ObjectId) -> Option<Outcome> {
        self.kept.get(&object).map(|&(outcome, _)| outcome)
    }

    pub(super) fn count(&self, wanted: Outcome) -> usize {
        self.kept.values().filter(|(outcome, _)| *outcome == wanted).count()
    }

    pub(super) fn keep(&mut self, object: ObjectId, outcome: Outcome, bytes: u64) {
        self.forget(object);
        self.kept.insert(object, (outcome, bytes));
        self.bytes += bytes;
    }

    pub(super) fn forget(&mut self, object: ObjectId) {
        self.bytes -= self.kept.remove(&object).map_or(0, |(_, bytes)| bytes);
    }

    /// Only what the site itself names counts as missing.
    pub(super) fn leave_out(&mut self, url: &str, source: Source, reason: Reason) {
        if matches!(source, Source::List | Source::Page) {
            let first = LeftOut {
                reason: reason.clone(),
                urls: 0,
                example: url.chars().take(200).collect(),
            };
            self.left_out.entry(reason).or_insert(first).urls += 1;
        }
    }

    pub(super) fn report(&self, has_front_page: bool) -> CrawlReport {
        CrawlReport {
            number: 0,
            ended: wall_time().as_secs(),
            has_front_page,
            failed: self.count(Outcome::Failed),
            doubted: self.count(Outcome::Doubted),
            left_out: self.left_out.values().cloned().collect(),
        }
    }
}

pub(super) fn reason(why: Exclusion) -> Reason {
    match why {
        Exclusion::Unshared(BypassReason::Rule) | Exclusion::LowPriority | Exclusion::Published => {
            Reason::Rule
        }
        Exclusion::Unshared(why) => Reason::Uncached(why.as_str().into()),
        Exclusion::StaleForbidden => Reason::MustRevalidate,
        Exclusion::Status(_) => Reason::Broken,
    }
}
