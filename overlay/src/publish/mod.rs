//! Changes content on every node at one instant, by the two phases of NPS (Nishiuma et al. 2002).
//!
//! The node that is asked [`lead`]s the switch. Each live server [`follow`]s: it gets the change
//! ready, unseen, and says so. The leader then sounds their [`clock`]s, and tells each the moment.
//!
//! Every switch leaves a record in the ledger, so one that has happened anywhere happens everywhere.
//! A node's [`programme`] of [`releases`] says whether it has kept up with those.

mod clock;
mod follow;
mod lead;
mod releases;
mod schedule;

use std::collections::{BTreeMap, VecDeque};
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub(crate) use self::follow::Following;
pub(crate) use self::lead::Leading;
pub use self::releases::Releases;
pub(crate) use self::schedule::Programme;
pub use self::schedule::Showing;
use crate::{
    ContentHash, Event, Ledger, Membership, Message, NodeId, Outbox, Purge, Record, Roster,
    SiteName, Target, Time, Version,
};

/// Either side gives a switch up after this long without a word from the other.
const SILENCE: Duration = Duration::from_secs(15);
/// No switch is announced further ahead, however slow a node has been.
const LONGEST_LEAD: Duration = Duration::from_secs(3);

/// Drawn at random by a switch's leader.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SwitchId(pub u64);

/// What a switch puts in force.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Change {
    Release {
        site: SiteName,
        release: ContentHash,
        manner: Manner,
    },
    /// New copies from the origin, of these absolute URLs of each site.
    Refresh(BTreeMap<SiteName, Vec<String>>),
}

/// How a release takes the place of those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Manner {
    Usual,
    /// The releases that came after it are forgotten.
    Rollback,
    /// The release before does not stand in for missing files.
    Clean,
}

/// What a node that serves HTTP has to do. None may be lost, and their order matters.
#[derive(Clone, Debug, PartialEq)]
pub enum Cue {
    /// Get the change ready, and then call [`Member::handle_prepared`](crate::Member::handle_prepared).
    Prepare { id: SwitchId, leader: NodeId, change: Arc<Change> },
    /// It holds from `at`. Call [`Member::handle_switched`](crate::Member::handle_switched) after
    /// that, once any `record` is on the disk.
    Switch { id: SwitchId, at: Time, record: Option<(SiteName, Version)> },
    /// Let go of what was prepared.
    Forget(SwitchId),
    /// Serve these releases from now on. They are in the order of their times.
    Show { site: SiteName, showings: Vec<Showing> },
    /// Get what [`Member::lacking`](crate::Member::lacking) names, and call
    /// [`Member::handle_obtained`](crate::Member::handle_obtained).
    CatchUp(SiteName),
}

/// How a switch that was announced went. The servers that are not named have made it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Switched {
    /// How far ahead it was announced.
    pub lead: Duration,
    pub down: Vec<NodeId>,
    /// Alive, yet they did not say in time that they had switched.
    pub unconfirmed: Vec<NodeId>,
    /// Another release was published at the same time, and has won.
    pub is_outdone: bool,
}

/// Why a switch was given up before it was announced, so that nothing has changed anywhere.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Abandoned {
    #[error("node {0} {1}")]
    Failed(NodeId, String),
    #[error("node {0} is up, but does not answer; it may be cut off, or of an older version")]
    Silent(NodeId),
    #[error("no node that serves the site is up")]
    NoServer,
    #[error("it was called off")]
    CalledOff,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SwitchMessage {
    id: SwitchId,
    word: Word,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum Word {
    Prepare(Arc<Change>),
    /// Asks for an answer. It also keeps the switch alive, and sounds the follower's clock.
    Ask {
        sent: Time,
    },
    Notice(Notice),
    End,
    /// Also sent unasked, when the stage changes.
    Answer {
        echo: Option<Time>,
        clock: Time,
        stage: Stage,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Notice {
    /// On the follower's clock.
    at: Time,
    lead: Duration,
    /// Goes into each ledger at that time and no sooner, since a node obeys a record at once.
    record: Option<Box<Record>>,
}

/// How far a follower has got.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum Stage {
    Unaware,
    Preparing,
    Failed(String),
    /// With its record of the site's releases, which the leader may not have heard of.
    Ready(Option<Box<Record>>),
    Announced,
    Switched,
}

/// The rest of a member, as a switch needs it.
pub(crate) struct Parts<'a> {
    pub now: Time,
    pub me: &'a NodeId,
    pub roster: &'a Roster,
    pub membership: &'a Membership,
    pub ledger: &'a mut Ledger,
    pub programme: &'a mut Programme,
    pub out: &'a mut Outbox,
    /// What a leader that also follows says to itself.
    pub to_myself: VecDeque<SwitchMessage>,
}

impl Parts<'_> {
    fn say(&mut self, to: &NodeId, id: SwitchId, word: Word) {
        let message = SwitchMessage { id, word };
        if to == self.me {
            self.to_myself.push_back(message);
        } else {
            self.out.send(to, Message::Switch(message));
        }
    }

    /// Has the nodes that take no part in a refresh drop their copies.
    fn record_purges(&mut self, by: SwitchId, change: &Change) {
        let Change::Refresh(urls) = change else { return };
        let path = |url: &String| format!("/{}", url.splitn(4, '/').nth(3).unwrap_or_default());
        for (site, urls) in urls {
            let targets = urls.iter().map(|url| Target::Refreshed { path: path(url), by });
            let all = || Purge { site: site.clone(), targets: vec![Target::Prefix("/".into())] };
            for purge in Purge::of(site, targets.collect()).unwrap_or_else(|_too_long| vec![all()])
            {
                let fact = self.ledger.next_purge(purge);
                self.ledger.write(self.now, fact, self.membership.peers(), self.out);
            }
        }
    }

    fn cue(&mut self, cue: Cue) {
        self.out.emit(Event::Cue(cue));
    }
}

impl SwitchMessage {
    pub(crate) fn deliver(
        self,
        from: &NodeId,
        (leading, following): (&mut Leading, &mut Following),
        parts: &mut Parts<'_>,
    ) {
        let Self { id, word } = self;
        match word {
            Word::Prepare(change) => following.prepare(from, id, change, parts),
            Word::Ask { sent } => following.handle_ask(from, id, sent, parts),
            Word::Notice(notice) => following.handle_notice(id, notice, parts),
            Word::End => following.end(id, parts),
            Word::Answer { echo, clock, stage } => {
                leading.handle_answer(from, id, echo.map(|sent| (sent, clock)), stage, parts);
            }
        }
    }
}

impl Change {
    fn is_served_by(&self, node: &NodeId, roster: &Roster) -> bool {
        match self {
            Self::Release { site, .. } => roster.serves(node, site),
            Self::Refresh(urls) => urls.keys().any(|site| roster.serves(node, site)),
        }
    }
}

impl fmt::Display for SwitchId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
