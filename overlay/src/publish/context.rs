//! What the leader and the follower of a switch share.

use std::collections::VecDeque;
use std::time::Duration;

use super::schedule::Schedule;
use crate::event::{Event, PublishAction};
use crate::ledger::Ledger;
use crate::membership::Membership;
use crate::names::NodeId;
use crate::outbox::Outbox;
use crate::protocol::Message;
use crate::protocol::publish::{ContentChange, SwitchId, SwitchMessage, SwitchStep};
use crate::protocol::purge::{Purge, PurgeMode, PurgeTarget};
use crate::roster::Roster;
use crate::time::Time;

/// Either side gives a switch up after this long without a message from the other.
pub(super) const IDLE_TIMEOUT: Duration = Duration::from_secs(15);
/// No switch is announced further ahead than this, however slow a node has been.
pub(super) const MAX_LEAD_TIME: Duration = Duration::from_secs(3);

pub(super) struct SwitchContext<'a> {
    pub(super) now: Time,
    pub(super) me: &'a NodeId,
    pub(super) roster: &'a Roster,
    pub(super) membership: &'a Membership,
    pub(super) ledger: &'a mut Ledger,
    pub(super) schedule: &'a mut Schedule,
    pub(super) out: &'a mut Outbox,
    /// Messages from this node to itself, since a leader may also be a follower.
    pub(super) loopback: VecDeque<SwitchMessage>,
}

impl SwitchContext<'_> {
    pub(super) fn send(&mut self, to: &NodeId, id: SwitchId, step: SwitchStep) {
        let message = SwitchMessage { id, step };
        if to == self.me {
            self.loopback.push_back(message);
        } else {
            self.out.send(to, Message::Switch(message));
        }
    }

    pub(super) fn emit(&mut self, action: PublishAction) {
        self.out.emit(Event::Publish(action));
    }

    /// For a refresh, writes the purges that make the nodes that missed it drop their old copies.
    pub(super) fn write_purges(&mut self, by: SwitchId, change: &ContentChange) {
        let ContentChange::Refresh(urls) = change else { return };
        let path = |url: &String| format!("/{}", url.splitn(4, '/').nth(3).unwrap_or_default());
        for (site, urls) in urls {
            let targets = urls.iter().map(|url| PurgeTarget::Refreshed { path: path(url), by });
            let purges =
                Purge::of(site, targets.collect(), PurgeMode::Hard).unwrap_or_else(|_too_long| {
                    vec![Purge {
                        site: site.clone(),
                        targets: vec![PurgeTarget::Prefix("/".into())],
                    }]
                });
            for purge in purges {
                let fact = self.ledger.next_purge(purge);
                self.ledger.write(self.now, fact, self.membership.live_others(), self.out);
            }
        }
    }
}

impl ContentChange {
    /// Whether `node` serves any site that this changes.
    pub(super) fn is_served_by(&self, node: &NodeId, roster: &Roster) -> bool {
        match self {
            Self::Release { site, .. } => roster.serves(node, site),
            Self::Refresh(urls) => urls.keys().any(|site| roster.serves(node, site)),
        }
    }
}
