//! The record of a site's releases, and the messages of a switch to new content.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::record::Record;
use crate::content::ContentHash;
use crate::names::{NodeId, SiteName};
use crate::time::Time;

/// What a site has published.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Releases {
    pub current: ContentHash,
    /// The releases that a rollback can return to, the latest first.
    pub earlier: Vec<ContentHash>,
    /// The release that was served before the switch, if it may supply files that `current` lacks.
    /// After a rollback it is not in `earlier`.
    pub replaced: Option<ContentHash>,
}

/// Chosen by a switch's leader, which counts up from a random number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SwitchId(pub u64);

impl fmt::Display for SwitchId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The new content of a switch.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ContentChange {
    Release {
        site: SiteName,
        release: ContentHash,
        mode: ReleaseMode,
    },
    /// New copies from the origin, of these absolute URLs of each site.
    Refresh(BTreeMap<SiteName, Vec<String>>),
}

/// How a release replaces the earlier releases.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ReleaseMode {
    Usual,
    /// The releases that came after this one are forgotten.
    Rollback,
    /// The previous release does not supply missing files.
    Clean,
}

/// The result of a switch that was announced, as sent to the command that asked for it. Every
/// server that is not named here has switched.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SwitchReport {
    /// How far ahead the switch was announced.
    pub lead: Duration,
    pub down: Vec<NodeId>,
    /// The servers that are up, but did not confirm in time.
    pub unconfirmed: Vec<NodeId>,
    /// Another release was published at the same time, and has won.
    #[serde(rename = "is_outdone")]
    pub is_superseded: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SwitchMessage {
    pub(crate) id: SwitchId,
    pub(crate) step: SwitchStep,
}

/// A follower sends `Status`, and the leader sends all the others.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum SwitchStep {
    Prepare(Arc<ContentChange>),
    /// Asks for a `Status`. It also keeps the switch alive, and samples the follower's clock.
    Poll {
        sent: Time,
    },
    Announce(Announcement),
    End,
    /// The reply to a `Poll`. It is also sent when the stage changes, with no `echo`.
    Status {
        echo: Option<Time>,
        clock: Time,
        stage: FollowerStage,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Announcement {
    /// When to switch, on the receiver's clock.
    pub(crate) at: Time,
    /// How far ahead of `at` the leader announced the switch.
    pub(crate) lead: Duration,
    /// Goes into each ledger at `at` and no sooner, since a node acts on a record at once.
    pub(crate) record: Option<Box<Record>>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum FollowerStage {
    /// The follower does not know of this switch.
    Unaware,
    Preparing,
    Failed(String),
    /// With the follower's record of the site's releases, which the leader may have missed.
    Ready(Option<Box<Record>>),
    Announced,
    Switched,
}
