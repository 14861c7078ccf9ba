//! Which challenges a DNS node should answer, and which it is known to.

use std::collections::{BTreeMap, BTreeSet};

use super::Challenge;
use super::turn::LEASE;
use crate::{Ledger, Roster, SiteName, Time, Version};

/// The challenges that a DNS node should answer. Give it back through
/// [`Member::handle_answering`](crate::Member::handle_answering) once it does.
#[derive(Debug, Default)]
pub struct Challenges {
    pub all: Vec<Challenge>,
    attempts: BTreeSet<Version>,
}

#[derive(Default)]
pub(crate) struct Answering {
    /// When this node first saw each attempt that is open.
    open: BTreeMap<Version, Time>,
    /// Those whose challenges its name server has.
    answered: BTreeSet<Version>,
}

impl Answering {
    /// Leaves out an order with a name that this node's pool file lacks, and so has no zone for.
    pub(crate) fn due(&mut self, now: Time, roster: &Roster, ledger: &Ledger) -> Challenges {
        let (mut due, before) = (Challenges::default(), std::mem::take(&mut self.open));
        for (site, terms) in &roster.acme {
            let Some((version, attempt)) = ledger.attempt(site) else { continue };
            let Some(challenges) = attempt.challenges() else { continue };
            let since = before.get(version).copied().unwrap_or(now);
            self.open.insert(version.clone(), since);
            let are_known = challenges.iter().all(|it| terms.names.contains(it.name.as_str()));
            if are_known && now - since < LEASE {
                due.all.extend_from_slice(challenges);
                due.attempts.insert(version.clone());
            }
        }
        due
    }

    pub(crate) fn handle_done(&mut self, challenges: Challenges) {
        self.answered = challenges.attempts;
    }

    /// Whether the name server answers all that the site's latest attempt asks of it.
    pub(super) fn covers(&self, ledger: &Ledger, site: &SiteName) -> bool {
        ledger.attempt(site).is_none_or(|(version, attempt)| {
            attempt.challenges().is_none_or(<[_]>::is_empty) || self.answered.contains(version)
        })
    }
}
