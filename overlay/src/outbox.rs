//! What the machines put out: messages for other nodes, and events for this one.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use crate::{
    Abandoned, Answer, ByRegion, Cue, Issued, Message, NodeId, ObjectId, Pin, Purge, SearchId,
    SiteName, SiteState, SwitchId, Switched, TaskId, Turn, Unfit, Wanted,
};

/// Something that the driver should know, or do.
#[derive(Clone, Debug, PartialEq)]
pub enum Event {
    /// A node has joined. One that restarts before it is missed comes up again with no `Down`.
    Up(NodeId),
    Down(NodeId),
    /// A watched peer has stopped answering.
    Silent(NodeId),
    /// A site was diverted or released, or is now diverted for another reason.
    State {
        site: SiteName,
        state: SiteState,
        /// The node whose record diverted or released it. `None` if only the reason is new.
        flipped_by: Option<NodeId>,
    },
    /// The ledger has a new decision of a monitor, which a pin may override.
    StateHeard {
        site: SiteName,
        state: SiteState,
        author: NodeId,
    },
    PinHeard {
        site: SiteName,
        pin: Pin,
        author: NodeId,
    },
    /// The ledger should be stored again.
    LedgerChanged,
    /// On a DNS node: the site's answer is now this.
    Answer {
        site: SiteName,
        answer: Answer,
        by_region: ByRegion,
    },
    /// On a DNS node: ask the site's `direct` address for a page, and say whether it answered.
    ProbeDirect(SiteName),
    /// On a monitor: ask the site's origin for a page, unless that is still under way.
    ProbeOrigin(SiteName),
    /// On a proxy: it can no longer serve a site, or it can again.
    Fitness {
        site: SiteName,
        unfit: Option<Unfit>,
    },
    /// A search that this node began is over.
    Searched {
        id: SearchId,
        holder: Option<NodeId>,
    },
    /// On a proxy: fetch these now, since visitors are on their way.
    Fetch(Vec<Wanted>),
    /// On a proxy: a neighbour has forwarded requests that count for so much.
    Credit(Wanted, u32),
    /// On a node that serves HTTP: these have just changed at their origin.
    Outdated(Vec<ObjectId>),
    /// [`Member::ticket_keys`](crate::Member::ticket_keys) gives other keys than before.
    TicketKeysChanged,
    /// A large response need wait no longer.
    Task {
        id: TaskId,
        turn: Turn,
    },
    /// The ledger has a new purge. `after_a_gap` says that an older one was missed for good.
    PurgeHeard {
        purge: Purge,
        after_a_gap: bool,
    },
    /// A node that had lost its disk has used a number twice, so the ledger cannot vouch for this
    /// purge. The member records it again as its own.
    PurgeMisnumbered(Purge),
    /// [`Member::take_purge_work`](crate::Member::take_purge_work) has something.
    PurgeDue,
    /// A purge that this node began is over. Every node that is not named has obeyed it.
    PurgeEnded {
        stamp: u64,
        unconfirmed: Vec<NodeId>,
        down: Vec<NodeId>,
    },
    /// The ledger has a new record of a site's releases.
    ReleasesHeard(SiteName),
    Cue(Cue),
    /// A switch that this node led is over.
    SwitchEnded {
        id: SwitchId,
        ending: Result<Switched, Abandoned>,
    },
    /// The pool has a new certificate, or has tried again for the names that its present one lacks.
    Certified {
        site: SiteName,
        issued: Arc<Issued>,
        is_new: bool,
    },
    /// A node's order has failed, and none follows for `pause`.
    OrderFailed {
        site: SiteName,
        node: NodeId,
        reason: String,
        pause: Duration,
    },
}

/// A message and the node that it is for. It may be lost, late or repeated on the way.
#[derive(Clone, Debug, PartialEq)]
pub struct Transmit {
    pub to: NodeId,
    pub message: Message,
}

/// Every machine writes to one of these, and its driver empties it after each call.
#[derive(Debug, Default)]
pub struct Outbox {
    transmits: VecDeque<Transmit>,
    events: VecDeque<Event>,
}

impl Outbox {
    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        self.transmits.pop_front()
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    pub(crate) fn send(&mut self, to: &NodeId, message: Message) {
        self.transmits.push_back(Transmit { to: to.clone(), message });
    }

    pub(crate) fn emit(&mut self, event: Event) {
        self.events.push_back(event);
    }
}
