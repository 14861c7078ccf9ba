//! What the driver is asked to get from the CA, and the outcomes that it can report.

use std::collections::BTreeSet;

use super::attempt::FailureKind;
use super::renewal::OrderReason;
use crate::context::NodeContext;
use crate::names::{NodeId, SiteName};
use crate::protocol::acme::{Account, CertificateBundle, CertificateSpec, RejectedNames};

/// When the names change, this many attempts fail rather than drop a name that the site already
/// has.
const ATTEMPTS_TO_KEEP_NAMES: u32 = 3;

#[derive(Clone, Debug, PartialEq)]
pub struct Order {
    pub site: SiteName,
    pub terms: CertificateSpec,
    pub cause: OrderReason,
    pub account: Option<Account>,
    /// The order must fail if the CA rejects any of these names.
    pub needed: BTreeSet<String>,
    /// A new certificate for exactly these names would be no better than the current certificate.
    pub held: Option<BTreeSet<String>>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum OrderOutcome {
    Issued(CertificateBundle, RejectedNames),
    /// The CA accepted only the names in [`Order::held`], so no certificate was requested.
    Unchanged(RejectedNames),
    Failed(String, FailureKind),
}

/// Why the CA must not be asked to validate the challenges.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ConfirmError {
    #[error("another node has taken the order over")]
    Superseded,
    #[error("DNS node {0} did not confirm the order; see that it runs from the same pool file")]
    By(NodeId),
}

impl Order {
    /// `attempts` counts this attempt, and those that failed in a row before it.
    pub(super) fn new(
        site: SiteName,
        reason: OrderReason,
        attempts: u32,
        wall: u64,
        cx: &NodeContext,
    ) -> Option<Self> {
        let spec = cx.roster.acme.get(&site)?.clone();
        let current = cx.ledger.certificate(&site).filter(|it| it.directory == spec.directory);
        // A short outage of a parent zone must not cost a name that still works for visitors.
        let keeps_names = reason != OrderReason::Changed || attempts <= ATTEMPTS_TO_KEEP_NAMES;
        let kept = current.filter(|it| keeps_names && !it.is_nearly_expired(wall));
        let kept = kept.into_iter().flat_map(|it| it.names.intersection(&spec.names).cloned());
        Some(Self {
            needed: kept.chain([site.to_string()]).collect(),
            held: current.filter(|_| reason != OrderReason::Expiring).map(|it| it.names.clone()),
            account: cx.ledger.account(&spec).cloned(),
            site,
            terms: spec,
            cause: reason,
        })
    }
}
