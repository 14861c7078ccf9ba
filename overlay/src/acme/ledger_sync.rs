//! Checks that other nodes hold the same ACME records for a site as this node.
//!
//! An order uses this three times:
//!
//! 1. Before it takes the lock, to learn of any certificate or back-off that this node has missed.
//! 2. After it takes the lock, to check that no other node's attempt has won.
//! 3. After it posts challenges, to check that each DNS node answers them.

use std::collections::BTreeSet;

use crate::ledger::Ledger;
use crate::names::{NodeId, SiteName};
use crate::outbox::Outbox;
use crate::protocol::acme::AcmeVersions;
use crate::protocol::{Message, RecordKey};
use crate::time::Time;

impl AcmeVersions {
    pub(super) fn of(ledger: &Ledger, site: &SiteName) -> Self {
        let version = |key| Some(ledger.get(&key)?.version.clone());
        Self {
            site: site.clone(),
            certificate: version(RecordKey::Certificate(site.clone())),
            attempt: version(RecordKey::Attempt(site.clone())),
        }
    }
}

pub(super) struct LedgerSync {
    versions: AcmeVersions,
    confirmed: BTreeSet<NodeId>,
    pub(super) began: Time,
}

impl LedgerSync {
    pub(super) fn new(now: Time, ledger: &Ledger, site: &SiteName) -> Self {
        Self { versions: AcmeVersions::of(ledger, site), confirmed: BTreeSet::new(), began: now }
    }

    pub(super) fn site(&self) -> &SiteName {
        &self.versions.site
    }

    pub(super) fn handle_synced(&mut self, from: &NodeId, versions: &AcmeVersions) {
        if *versions == self.versions {
            self.confirmed.insert(from.clone());
        }
    }

    /// Asks each of `nodes` that has not confirmed yet, and returns those nodes.
    pub(super) fn ask<'a>(
        &mut self,
        nodes: impl Iterator<Item = &'a NodeId>,
        ledger: &Ledger,
        out: &mut Outbox,
    ) -> Vec<NodeId> {
        let versions = AcmeVersions::of(ledger, self.site());
        if versions != self.versions {
            (self.versions, self.confirmed) = (versions, BTreeSet::new());
        }
        let unconfirmed =
            Vec::from_iter(nodes.filter(|&node| !self.confirmed.contains(node)).cloned());
        for node in &unconfirmed {
            ledger.catch_up(node, out);
            out.send(node, Message::AcmeSync(Box::new(self.versions.clone())));
        }
        unconfirmed
    }
}
