//! Which challenges a DNS node should answer, and which its name server is known to answer.

use std::collections::{BTreeMap, BTreeSet};

use super::election::LEASE;
use crate::ledger::Ledger;
use crate::names::SiteName;
use crate::protocol::Version;
use crate::protocol::acme::Challenge;
use crate::roster::Roster;
use crate::time::Time;

/// The challenges that a DNS node should answer. Once it does, pass this to
/// `Member::handle_challenges_served`.
#[derive(Debug, Default)]
pub struct ChallengeSet {
    pub all: Vec<Challenge>,
    attempts: BTreeSet<Version>,
}

#[derive(Default)]
pub(crate) struct Responder {
    /// When this node first saw each open attempt.
    open: BTreeMap<Version, Time>,
    /// The attempts whose challenges this node's name server answers.
    served: BTreeSet<Version>,
}

impl Responder {
    /// Skips an order if this node's pool file lacks any of its names, since there is no zone for
    /// that name here.
    pub(crate) fn due(&mut self, now: Time, roster: &Roster, ledger: &Ledger) -> ChallengeSet {
        let (mut due, before) = (ChallengeSet::default(), std::mem::take(&mut self.open));
        for (site, spec) in &roster.acme {
            let Some((version, attempt)) = ledger.attempt(site) else { continue };
            let Some(challenges) = attempt.challenges() else { continue };
            let since = before.get(version).copied().unwrap_or(now);
            self.open.insert(version.clone(), since);
            let are_known = challenges.iter().all(|it| spec.names.contains(it.name.as_str()));
            if are_known && now - since < LEASE {
                due.all.extend_from_slice(challenges);
                due.attempts.insert(version.clone());
            }
        }
        due
    }

    pub(crate) fn handle_served(&mut self, challenges: ChallengeSet) {
        self.served = challenges.attempts;
    }

    /// Whether the name server answers every challenge of the site's latest attempt.
    pub(super) fn is_serving(&self, ledger: &Ledger, site: &SiteName) -> bool {
        ledger.attempt(site).is_none_or(|(version, attempt)| {
            attempt.challenges().is_none_or(<[_]>::is_empty) || self.served.contains(version)
        })
    }
}
