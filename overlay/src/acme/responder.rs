//! Which challenges a DNS node should answer, and which it is known to.

use std::collections::{BTreeMap, BTreeSet};

use super::election::LEASE;
use crate::ledger::Ledger;
use crate::names::SiteName;
use crate::protocol::Version;
use crate::protocol::acme::Challenge;
use crate::roster::Roster;
use crate::time::Time;

/// The challenges that a DNS node should answer. Give it back through
/// `Member::handle_challenges_served` once it does.
#[derive(Debug, Default)]
pub struct ChallengeSet {
    pub all: Vec<Challenge>,
    attempts: BTreeSet<Version>,
}

#[derive(Default)]
pub(crate) struct Responder {
    /// When this node first saw each attempt that is open.
    open: BTreeMap<Version, Time>,
    /// Those whose challenges its name server has.
    served: BTreeSet<Version>,
}

impl Responder {
    /// Leaves out an order with a name that this node's pool file lacks, and so has no zone for.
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

    /// Whether the name server answers all that the site's latest attempt asks of it.
    pub(super) fn is_serving(&self, ledger: &Ledger, site: &SiteName) -> bool {
        ledger.attempt(site).is_none_or(|(version, attempt)| {
            attempt.challenges().is_none_or(<[_]>::is_empty) || self.served.contains(version)
        })
    }
}
