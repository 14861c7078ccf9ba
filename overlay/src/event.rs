//! What the state machines tell their own node's driver, and each other.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use crate::content::ContentHash;
use crate::names::{NodeId, ObjectId, ObjectRef, Region, SiteName};
use crate::protocol::Version;
use crate::protocol::acme::IssuedCertificate;
use crate::protocol::divert::{Pin, SiteState};
use crate::protocol::overwritten::Missed;
use crate::protocol::publish::{ContentChange, SwitchId, SwitchReport};
use crate::protocol::purge::Purge;
use crate::protocol::reports::UnfitReason;
use crate::protocol::search::SearchId;
use crate::time::Time;

/// Something that the driver should know, or do.
#[derive(Clone, Debug, PartialEq)]
pub enum Event {
    // Membership.
    /// A node has joined. If a node restarts before anyone notices, it is `Up` again with no
    /// `Down`.
    Up(NodeId),
    Down(NodeId),
    /// A watched node has stopped answering.
    Unresponsive(NodeId),

    // The ledger.
    /// The ledger has changed, and should be stored again.
    LedgerChanged,
    /// The ledger has a new decision of a monitor. A pin may override it.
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
    /// The ledger has a new purge. Older ones may have been `missed`, and be gone.
    PurgeHeard {
        purge: Purge,
        missed: Missed,
    },
    /// A node that lost its disk has used a purge number twice, so this purge may not reach every
    /// node. The member writes it again under its own name.
    PurgeMisnumbered(Purge),
    /// The ledger has a new record of a site's releases.
    ReleasesHeard(SiteName),
    /// The pool has a new certificate, or has tried again for the names that its certificate lacks.
    Certified {
        site: SiteName,
        issued: Arc<IssuedCertificate>,
        is_new: bool,
    },
    /// A node's order has failed. No node will order again before `pause` has passed.
    OrderFailed {
        site: SiteName,
        node: NodeId,
        reason: String,
        pause: Duration,
    },

    // Diverting and steering.
    /// A site was diverted, has returned to direct, or is now diverted for another reason.
    State {
        site: SiteName,
        state: SiteState,
        /// The node whose record changed the state. `None` if only the reason is new, or if the
        /// pool file made the change.
        changed_by: Option<NodeId>,
    },
    /// On a DNS node: give this answer for the site from now on.
    Answer {
        site: SiteName,
        answer: DnsAnswer,
        by_region: ProxiesByRegion,
    },
    /// On a DNS node: ask the site's `direct` address for a page, and report if it does not answer.
    ProbeDirect(SiteName),
    /// On a monitor: ask the site's origin for a page, unless the last probe is still under way.
    ProbeOrigin(SiteName),
    /// On a proxy: this node can no longer serve a site, or (with `None`) it can again.
    Fitness {
        site: SiteName,
        unfit: Option<UnfitReason>,
    },

    // Serving.
    /// A search that this node began has ended.
    Searched {
        id: SearchId,
        holder: Option<NodeId>,
    },
    /// On a proxy: fetch these objects now, since visitors will soon ask for them.
    Fetch(Vec<ObjectRef>),
    /// On a proxy: a neighbour has forwarded requests for this object, with this total weight.
    Credit(ObjectRef, u32),
    /// A large response has finished waiting.
    Task {
        id: TaskId,
        decision: TaskDecision,
    },
    /// A site's waiting room has opened or closed, as `leader` decided.
    WaitingRoom {
        site: SiteName,
        is_open: bool,
        leader: NodeId,
    },
    /// `Member::ticket_keys` now returns different keys.
    TicketKeysChanged,

    // Purging and publishing.
    /// On a node that serves HTTP: these objects have just changed at their origin.
    Invalidated(Vec<ObjectId>),
    /// `Member::take_purge_work` has work to return.
    PurgeDue,
    /// A purge that this node began has ended. Every node that is not named has carried it out.
    PurgeEnded {
        stamp: u64,
        unconfirmed: Vec<NodeId>,
        down: Vec<NodeId>,
    },
    Publish(PublishAction),
    /// A switch that this node led has ended.
    SwitchEnded {
        id: SwitchId,
        result: Result<SwitchReport, SwitchError>,
    },
}

/// Where DNS sends a site's visitors.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum DnsAnswer {
    Direct,
    /// Sorted by name, and never empty.
    Proxies(Vec<NodeId>),
}

/// The proxies for each region's visitors, sorted by name. A region that is not listed gets the
/// general [`DnsAnswer`].
pub type ProxiesByRegion = BTreeMap<Region, Vec<NodeId>>;

/// Names a large response in the hand-over queue. Tasks are numbered in the order of their arrival.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TaskId(pub(crate) u64);

/// What to do with a task. Each task gets exactly one decision, unless it is finished first.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum TaskDecision {
    Begin,
    HandOver(NodeId),
    /// Too many tasks are waiting.
    Refused,
}

/// What a node that serves HTTP has to do for a switch. Carry out every action, in order.
#[derive(Clone, Debug, PartialEq)]
pub enum PublishAction {
    /// Get the change ready, and then call `Member::handle_prepared`.
    Prepare { id: SwitchId, leader: NodeId, change: Arc<ContentChange> },
    /// The change takes effect at `at`. After that, and once any `record` is on disk, call
    /// `Member::handle_switched`.
    Switch { id: SwitchId, at: Time, record: Option<(SiteName, Version)> },
    /// Discard what was prepared.
    Forget(SwitchId),
    /// Serve the site by this schedule from now on. It is sorted by time.
    Schedule { site: SiteName, activations: Vec<Activation> },
    /// Fetch the site's `Member::missing_release`, and then call `Member::handle_release_fetched`.
    CatchUp(SiteName),
}

/// A release, and the time from which to serve it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Activation {
    pub from: Time,
    pub release: ContentHash,
    /// The previous release, and the time until which it supplies missing files.
    pub fallback: Option<(ContentHash, Time)>,
}

/// Why a switch was given up before it was announced. Nothing has changed on any node.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SwitchError {
    #[error("node {0} {1}")]
    Failed(NodeId, String),
    #[error("node {0} is up, but does not answer; it may be cut off, or of an older version")]
    Silent(NodeId),
    #[error("no node that serves the site is up")]
    NoServer,
    #[error("it was called off")]
    CalledOff,
}
