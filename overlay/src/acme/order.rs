//! What the driver is asked to get from the authority, and what it may bring back.

use std::collections::BTreeSet;

use super::turn::Scene;
use super::{Account, Bundle, Cause, LeftOut, Setback, Terms};
use crate::{NodeId, SiteName};

/// Attempts at a change of names that may fail for the sake of a name that the site has already.
const INSISTENCE: u32 = 3;

#[derive(Clone, Debug, PartialEq)]
pub struct Order {
    pub site: SiteName,
    pub terms: Terms,
    pub cause: Cause,
    pub account: Option<Account>,
    /// The names that it must fail rather than leave out.
    pub needed: BTreeSet<String>,
    /// A certificate for just these names would be no better than the one that the pool has.
    pub held: Option<BTreeSet<String>>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Outcome {
    Issued(Bundle, LeftOut),
    /// Only the names of [`Order::held`] could be had, so nothing was issued.
    Unchanged(LeftOut),
    Failed(String, Setback),
}

/// Why the authority must not be asked to validate.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unconfirmed {
    #[error("another node has taken the order over")]
    Superseded,
    #[error("DNS node {0} did not confirm the order; see that it runs from the same pool file")]
    By(NodeId),
}

impl Order {
    /// `attempts` counts those that have failed in a row, and this one.
    pub(super) fn new(
        scene: Scene<'_>,
        site: SiteName,
        cause: Cause,
        attempts: u32,
    ) -> Option<Self> {
        let terms = scene.roster.acme.get(&site)?.clone();
        let present = scene.ledger.certificate(&site).filter(|it| it.directory == terms.directory);
        // One bad hour at a parent zone must not take a name from visitors who can use it still.
        let insists = cause != Cause::Changed || attempts <= INSISTENCE;
        let kept = present.filter(|it| insists && !it.is_running_out(scene.wall));
        let kept = kept.into_iter().flat_map(|it| it.names.intersection(&terms.names).cloned());
        Some(Self {
            needed: kept.chain([site.to_string()]).collect(),
            held: present.filter(|_| cause != Cause::Expiring).map(|it| it.names.clone()),
            account: scene.ledger.account(&terms).cloned(),
            site,
            terms,
            cause,
        })
    }
}
