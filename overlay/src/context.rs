//! The state that several features share.

use std::sync::Arc;

use crate::ledger::Ledger;
use crate::membership::Membership;
use crate::names::NodeId;
use crate::outbox::Outbox;
use crate::protocol::purge::Purge;
use crate::protocol::{Fact, Record};
use crate::roster::Roster;
use crate::time::Time;

/// What a feature gets if it reads or writes the ledger. Other features get only the [`Outbox`].
pub(crate) struct NodeContext {
    pub(crate) me: NodeId,
    pub(crate) roster: Arc<Roster>,
    pub(crate) membership: Membership,
    pub(crate) ledger: Ledger,
    pub(crate) out: Outbox,
}

impl NodeContext {
    /// Writes `fact` to the ledger, and sends the record to every live node.
    pub(crate) fn write(&mut self, now: Time, fact: Fact) -> Record {
        self.ledger.write(now, fact, self.membership.live_others(), &mut self.out)
    }

    /// Writes `purge` under this node's next purge number.
    pub(crate) fn write_purge(&mut self, now: Time, purge: Purge) -> Record {
        self.write(now, self.ledger.next_purge(purge))
    }
}
