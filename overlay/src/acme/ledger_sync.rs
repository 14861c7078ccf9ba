//! Makes sure that other nodes hold the same records of a site's certificate as this one.
//!
//! The one question serves three ends. Before a claim, it shows that nobody knows of a certificate
//! or a back-off that this node has missed. After it, that no other claim has won. And once the
//! claim lists challenges, that each DNS node answers them.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::record::Key;
use crate::{Ledger, Message, NodeId, Outbox, SiteName, Time, Version};

/// The versions of a site's certificate and of its latest attempt.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Standing {
    pub(super) site: SiteName,
    versions: [Option<Version>; 2],
}

impl Standing {
    pub(super) fn of(ledger: &Ledger, site: &SiteName) -> Self {
        let keys = [Key::Certificate(site.clone()), Key::Attempt(site.clone())];
        let versions = keys.map(|key| Some(ledger.get(&key)?.version.clone()));
        Self { site: site.clone(), versions }
    }
}

pub(super) struct Accord {
    standing: Standing,
    agreed: BTreeSet<NodeId>,
    pub(super) began: Time,
}

impl Accord {
    pub(super) fn seek(now: Time, ledger: &Ledger, site: &SiteName) -> Self {
        Self { standing: Standing::of(ledger, site), agreed: BTreeSet::new(), began: now }
    }

    pub(super) fn site(&self) -> &SiteName {
        &self.standing.site
    }

    pub(super) fn handle_agreement(&mut self, from: &NodeId, standing: &Standing) {
        if *standing == self.standing {
            self.agreed.insert(from.clone());
        }
    }

    /// Asks those of `peers` that have not agreed yet, and names them.
    pub(super) fn ask<'a>(
        &mut self,
        peers: impl Iterator<Item = &'a NodeId>,
        ledger: &Ledger,
        out: &mut Outbox,
    ) -> Vec<NodeId> {
        let standing = Standing::of(ledger, self.site());
        if standing != self.standing {
            (self.standing, self.agreed) = (standing, BTreeSet::new());
        }
        let lacking: Vec<_> = peers.filter(|&peer| !self.agreed.contains(peer)).cloned().collect();
        for peer in &lacking {
            ledger.catch_up(peer, out);
            out.send(peer, Message::Agree(Box::new(self.standing.clone())));
        }
        lacking
    }
}
